"""A solved problem's cost, in the flat form in which autograd functions and kernels receive it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch._functorch.utils import unwrap_dead_wrappers
from torch.autograd import forward_ad

from torchot._backends.base import Backend
from torchot._backends.select import NAMES, reselect
from torchot._geometry.base import Geometry
from torchot._numerics import wide_dtype
from torchot._spec import Spec


class Cost(NamedTuple):
    """``operands`` are the route, the stored matrix (empty if there is none) and the form's tensors.

    The route is what the solver decided from the values: for each item, whether it needed float64 and
    which backend ran. It stays on the CPU, so reading it never waits for a GPU.
    """

    spec: Spec
    operands: Sequence[Tensor]

    @property
    def tensors(self) -> Sequence[Tensor]:
        return self.operands[2:]

    def widened(self) -> "Cost":
        return Cost(replace(self.spec, wide=True), self.operands)

    def with_tensors(self, tensors: Sequence[Tensor]) -> "Cost":
        return Cost(self.spec, (*self.operands[:2], *tensors))

    def wide_geometry(self) -> Geometry:
        """For formulas in differentiable operations."""
        dtype = wide_dtype(self.tensors[0].device)
        return self.spec.form.bind([tensor.to(dtype) for tensor in self.tensors])

    def open(self) -> tuple[Backend, Geometry]:
        """For kernels."""
        route, stored, *tensors = self.operands
        ((wide, backend),) = (route if len(route) <= 1 else route.amax(0, keepdim=True)).tolist() or [(0, 0)]
        if (wide or self.spec.wide) and tensors[0].dtype != wide_dtype(tensors[0].device):
            geometry = self.wide_geometry()
        else:
            geometry = self.spec.form.bind(tensors, stored if stored.numel() else None)
        return reselect(NAMES[backend], geometry, self.spec.tol), geometry

    def open_exactly(self) -> tuple[Backend, Geometry]:
        """In the widest type, and without fast summation."""
        backend, geometry = self.widened().open()
        return reselect("auto", geometry, 0) if backend.sum_error else backend, geometry


def route_of(batch: int, wide: bool, backend: Backend) -> Tensor:
    return _route(batch, wide, backend.name)


@lru_cache(maxsize=64)
@torch.inference_mode(False)
def _route(batch: int, wide: bool, name: str) -> Tensor:
    return torch.tensor([wide, NAMES.index(name)], device="cpu").expand(batch, 2)


def partial_gradients(
    function: Callable[..., Sequence[Tensor]],
    primals: Sequence[Tensor],
    wanted: Sequence[bool],
    cotangents: Sequence[Tensor],
) -> list[Any]:
    """The vector-Jacobian product of ``function``, for use in a backward pass, and itself differentiable."""
    places = [place for place, want in enumerate(wanted) if want]
    if not places:
        return [None] * len(primals)

    def of_wanted(*chosen: Tensor) -> tuple[Tensor, ...]:
        given = dict(zip(places, chosen, strict=True))
        return tuple(function(*(given.get(place, primal) for place, primal in enumerate(primals))))

    if torch._C._are_functorch_transforms_active():
        found = torch.func.vjp(of_wanted, *(primals[place] for place in places))[1](tuple(cotangents))
    else:
        keep = torch.is_grad_enabled()
        with torch.enable_grad():
            # Gradients stop at a view, so the history that the primals share is not counted twice.
            views = [primals[place].view_as(primals[place]) if keep else primals[place].detach() for place in places]
            views = [view if view.requires_grad else view.detach().requires_grad_() for view in views]
            live = [pair for pair in zip(of_wanted(*views), cotangents, strict=True) if pair[0].requires_grad]
        if not live:
            return [torch.zeros_like(x) if want else None for x, want in zip(primals, wanted, strict=True)]
        found = torch.autograd.grad(
            [x for x, _ in live], views, [x for _, x in live], create_graph=keep, materialize_grads=True
        )
    gradients = dict(zip(places, found, strict=True))
    return [gradients.get(place) for place in range(len(primals))]


def needs_derivatives(values: Sequence[Any]) -> bool:
    if forward_ad._current_level >= 0 or torch._C._are_functorch_transforms_active():
        return True
    return torch.is_grad_enabled() and any(isinstance(value, Tensor) and value.requires_grad for value in values)


class Differentiable(torch.autograd.Function):
    """Saves its tensor arguments, keeps the others as ``ctx.plain``, and works under ``torch.func``."""

    generate_vmap_rule = True

    @classmethod
    def call(cls, *inputs: Any) -> Any:
        """``apply``, without its cost when no derivative can be asked for."""
        if not needs_derivatives(inputs):
            return cls.forward(*inputs)
        if torch._C._are_functorch_transforms_active():
            return cls.apply(*inputs)
        # Past Function.apply, which inspects the signature of forward at every call.
        return super(torch.autograd.Function, cls).apply(*unwrap_dead_wrappers(inputs))  # type: ignore[misc]

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.plain = [value for value in inputs if not isinstance(value, Tensor)]
        ctx.save_for_backward(*inputs[len(ctx.plain) :])
