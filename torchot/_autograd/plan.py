"""The dense plan a ⊗ b · exp((f ⊕ g − C) / reg), differentiable in all of them."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchot._autograd.cost import Cost
from torchot._autograd.function import Differentiable, partial_gradients
from torchot._autograd.kernel import kernel
from torchot._backends.base import Gibbs
from torchot._geometry.matrix import Matrix
from torchot._numerics import total, wide_dtype
from torchot._spec import Spec


def _plan_like(spec: Spec, u: Tensor, v: Tensor, reg: Tensor, *operands: Tensor) -> list[Tensor]:
    dtype = wide_dtype(u.device) if spec.wide else operands[2].dtype
    return [u.new_empty(*u.shape, v.shape[1], dtype=dtype)]


@kernel(_plan_like)
def _plan(spec: Spec, u: Tensor, v: Tensor, reg: Tensor, *operands: Tensor) -> list[Tensor]:
    backend, geometry = Cost(spec, operands).open()
    plan = backend.plan(geometry, Gibbs(u, v, reg))
    return [plan if spec.wide else plan.to(operands[2].dtype)]


def dense_plan(cost: Cost, f: Tensor, g: Tensor, reg: Tensor, a: Tensor, b: Tensor) -> Tensor:
    return _Plan.call(cost.spec, f, g, reg, a, b, *cost.operands)


def _costs_like(spec: Spec, rows: Tensor, columns: Tensor, *operands: Tensor) -> list[Tensor]:
    return [rows.new_empty(*rows.shape, columns.shape[1])]


@kernel(_costs_like)
def _costs(spec: Spec, rows: Tensor, columns: Tensor, *operands: Tensor) -> list[Tensor]:
    geometry = Cost(spec, operands).wide_geometry()
    return [geometry.matrix().clone()]


def dense_costs(cost: Cost, a: Tensor, b: Tensor) -> Tensor:
    """The whole matrix in the widest type. The weights give only its shape."""
    return _Costs.call(cost.spec, a.detach(), b.detach(), *cost.operands)


def log_kernel(costs: Tensor, f: Tensor, g: Tensor, reg: Tensor) -> Tensor:
    """(f ⊕ g − C) / reg. A forbidden pair has −inf, and passes no gradient on."""
    allowed = ~costs.isposinf()
    exponents = (f[:, :, None] + g[:, None] - torch.where(allowed, costs, 0)) / reg[..., None]
    return torch.where(allowed, exponents, -torch.inf)


def cost_gradients(cost: Cost, weights: Tensor, wanted: Sequence[bool]) -> list[Tensor | None]:
    """The gradients of Σ weights · C in the cost's tensors."""
    sums: list[Any] = [None] * len(wanted)
    for tile in cost.spec.form.bind(cost.tensors).tiles(1 if len(wanted) == 1 else None):
        found = partial_gradients(
            lambda *tensors, tile=tile: [cost.with_tensors(tensors).wide_geometry().compute(tile)],
            cost.tensors,
            wanted,
            [weights[tile]],
        )
        sums = [new if old is None else old + new for old, new in zip(sums, found, strict=True)]
    return sums


class _Costs(Differentiable):
    @staticmethod
    def forward(spec: Spec, *tensors: Tensor) -> Tensor:
        return _costs(spec, (), *tensors)[0]

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        cost = Cost(ctx.plain[0], ctx.saved_tensors[2:])
        wanted = list(ctx.needs_input_grad[5:])
        is_matrix = isinstance(cost.spec.form, Matrix)
        in_cost = [upstream.to(cost.tensors[0].dtype)] if is_matrix else cost_gradients(cost, upstream, wanted)
        return None, None, None, None, None, *in_cost


class _Plan(Differentiable):
    @staticmethod
    def forward(spec: Spec, f: Tensor, g: Tensor, reg: Tensor, a: Tensor, b: Tensor, *operands: Tensor) -> Tensor:
        return _plan(spec, (), f + reg * a.log(), g + reg * b.log(), reg, *operands)[0]

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        f, g, reg, a, b, *operands = ctx.saved_tensors
        _, _, _, want_reg, want_a, want_b, _, _, *wanted = ctx.needs_input_grad
        cost = Cost(ctx.plain[0], operands).widened()
        plan = dense_plan(cost, f, g, reg, a, b)
        pulls = upstream * plan / reg[..., None]
        in_reg = in_a = in_b = None
        if want_reg:
            reference = a[:, :, None] * b[:, None]
            exponents = (torch.where(plan == 0, 1, plan) / torch.where(plan == 0, 1, reference)).log()
            in_reg = -total((pulls * exponents).flatten(1))
        if want_a:
            in_a = (upstream * dense_plan(cost, f, g, reg, torch.ones_like(a), b)).sum(2)
        if want_b:
            in_b = (upstream * dense_plan(cost, f, g, reg, a, torch.ones_like(b))).sum(1)
        in_cost = [-pulls.to(operands[2].dtype)] if wanted == [True] else cost_gradients(cost, -pulls, wanted)
        return None, pulls.sum(2), pulls.sum(1), in_reg, in_a, in_b, None, None, *in_cost
