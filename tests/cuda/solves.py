"""Small solves on the simulated GPU, and their answers in float64 by code that shares nothing with torchot."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

import torchot
from tests.accuracy.reference import Entropic, Marginal, Quadratic, solve_regularised
from tests.reference import array, close, kl, weights
from tests.standin import SimulatedGpu, simulated_gpu

_ITERATIONS = 50


class Answer(NamedTuple):
    """``gradients`` are those of the sum of the values, in the costs or in each cloud."""

    value: Tensor
    plan: Tensor
    gradients: tuple[Tensor, ...]


class Solve(NamedTuple):
    """A batch of random problems: between clouds, or with a stored cost if ``dim`` is 0."""

    n: int
    m: int
    dim: int = 0
    batch: int = 1
    metric: str = "sqeuclidean"
    reg: float = 0.1
    reg_type: str = "KL"
    unbalanced: float | None = None
    unbalanced_type: str = "KL"
    debias: bool = False
    dtype: torch.dtype = torch.float32

    def inputs(self) -> tuple[list[Tensor], Tensor, Tensor]:
        """The costs or the clouds, whose distances are about 1 in any dimension, and the weights."""
        batch = () if self.batch == 1 else (self.batch,)
        if self.dim:
            data = [torch.randn(*batch, size, self.dim) / (2 * self.dim) ** 0.5 for size in (self.n, self.m)]
            data[1] += 0.3 / self.dim**0.5
        else:
            data = [torch.rand(*batch, self.n, self.m)]
        a, b = (weights(*batch, size, dtype=self.dtype) for size in (self.n, self.m))
        return [tensor.to(self.dtype).requires_grad_() for tensor in data], a, b

    def result(self, data: list[Tensor], a: Tensor, b: Tensor, **options: Any) -> torchot.OTResult:
        options |= {"reg": self.reg, "reg_type": self.reg_type, "unbalanced": self.unbalanced}
        options |= {"unbalanced_type": self.unbalanced_type}
        if self.dim:
            return torchot.solve_sample(*data, a, b, self.metric, debias=self.debias, **options)
        return torchot.solve(*data, a, b, **options)

    def found(self, data: list[Tensor], a: Tensor, b: Tensor, **options: Any) -> Answer:
        result = self.result(data, a, b, **options)
        assert result.backend == "native"
        assert result.value.is_cuda
        return Answer(result.value, result.plan, torch.autograd.grad(result.value.sum(), data))

    def costs(self, x: Tensor, y: Tensor) -> Tensor:
        if self.metric == "cosine":
            return 1 - torch.cosine_similarity(x[..., None, :], y[..., None, :, :], dim=-1)
        distances = torch.cdist(x, y, 1 if self.metric == "cityblock" else 2, "donot_use_mm_for_euclid_dist")
        return distances**2 if self.metric == "sqeuclidean" else distances

    def expected(self, data: list[Tensor], a: Tensor, b: Tensor) -> Answer:
        data = [tensor.detach().double().requires_grad_() for tensor in data]
        a, b = a.double(), b.double()
        value, plan = self.optimum(self.costs(*data) if self.dim else data[0], a, b)
        if self.debias:
            for points, masses in zip(data, (a, b), strict=True):
                value = value - self.optimum(self.costs(points, points), masses, masses)[0] / 2
        return Answer(value, plan, torch.autograd.grad(value.sum(), data))

    def optimum(self, costs: Tensor, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
        """The objective at the optimal plan, and that plan. By the envelope theorem it can be held fixed."""
        if costs.ndim == 3:
            values, plans = zip(*map(self.optimum, costs, a, b), strict=True)
            return torch.stack(values), torch.stack(plans)
        regulariser = (Quadratic if self.reg_type == "L2" else Entropic)(self.reg)
        penalty = () if self.unbalanced is None else (self.unbalanced_type, self.unbalanced)
        rows, columns = (Marginal(array(side / side.sum()), *penalty) for side in (a, b))
        f, g = solve_regularised(regulariser, array(costs), rows, columns)
        plan = torch.tensor(regulariser.plan(f[:, None] + g - array(costs), rows, columns))
        value = (plan * costs).sum() + self.reg * _divergence(
            self.reg_type, plan, a[:, None] * b * (self.reg_type == "KL")
        )
        if self.unbalanced is not None:
            for marginal, masses in ((plan.sum(1), a), (plan.sum(0), b)):
                value = value + self.unbalanced * _divergence(self.unbalanced_type, marginal, masses)
        return value, plan

    @property
    def tol(self) -> float:
        return 1e-5 if self.dtype == torch.float32 else 1e-10


def _divergence(kind: str, p: Tensor, q: Tensor) -> Tensor:
    return kl(p, q) if kind == "KL" else (p - q).square().sum() / 2


def assert_agree(found: Answer, expected: Answer, tol: float) -> None:
    """``tol`` bounds the marginals' mean relative error, and the worst point's is many times that."""
    close(found.value, expected.value, 10 * tol)
    close(found.plan, expected.plan, 50 * tol)
    for one, other in zip(found.gradients, expected.gradients, strict=True):
        close(one, other, 50 * tol)


def check(
    solve: Solve, architecture: int = 80, prepare: Callable[[SimulatedGpu], Any] = lambda gpu: None, **device: Any
) -> SimulatedGpu:
    """Asserts that the kernels give the right answer, on a GPU that is first handed to ``prepare``.

    An entropic solve that stalls goes on in float64, which would hide a fault in a float32 kernel. So it is given a
    fixed number of iterations, under which it cannot look at its progress.
    """
    options = {"tol": 0, "max_iter": _ITERATIONS} if solve.reg_type == "KL" else {"tol": solve.tol}
    inputs = solve.inputs()
    with simulated_gpu(architecture, **device) as gpu, gpu.counting() as counts:
        prepare(gpu)
        found = solve.found(*inputs, backend="native", **options)
    assert counts.launches
    assert_agree(found, solve.expected(*inputs), solve.tol)
    return gpu
