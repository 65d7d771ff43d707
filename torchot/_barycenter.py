"""Debiased entropic barycenters of histograms on one support.

The barycenter minimises Σ wₖ OT(aₖ, β) − ½OT(β, β). With S the softmin, its potentials solve

    hₖ = Sᵀ(S(gₖ) + reg log aₖ),   reg log β = d − Σ wₖ hₖ,   gₖ = reg log β + hₖ,   d = reg log β + S(d).

That map is iterated with restarted momentum while reg is annealed, and differentiated at its fixed point.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchot._backends.lines import AxisSoftmin
from torchot._backends.select import select
from torchot._checks import check_weights
from torchot._data import Argument, Data, common_device, common_dtype, read
from torchot._geometry.grid import Grid
from torchot._geometry.matrix import MatrixGeometry
from torchot._grid_api import read_axes, read_grid
from torchot._linear import gmres
from torchot._numerics import SYNC_PERIOD, no_autocast, total, wide_dtype
from torchot._options import count, flag, number
from torchot._warnings import warn

# An empty bin gets this share of the mass, which keeps every logarithm finite.
_FLOOR = 1e-30
_STAGE_TOL, _COOLING, _MOST_STAGES = 0.05, 4, 10
_MOST_ADJOINT_STEPS = 1500


def barycenter(
    A: Data,
    M: Data,
    reg: float,
    weights: Data | None = None,
    *,
    debias: bool = True,
    tol: float = 1e-4,
    max_iter: int = 10_000,
) -> Tensor:
    """The histogram β that minimises Σₖ weightsₖ · OT(Aₖ, β) − ½OT(β, β), with the entropy as regulariser.

    Without ``debias`` the last term is dropped, and β is blurred. With it, detail finer than √reg is barely
    determined, and goes on changing as ``tol`` falls. β is differentiable once in A, M and the weights.

    Args:
        A: histograms (k, n). Each is scaled to mass 1, and β to the weighted mean of their masses.
        M: the costs (n, n), finite and, with ``debias``, symmetric.
        weights: (k,), scaled to sum to 1 and uniform by default; (..., k) gives barycenters (..., n).
        tol: stop when the plans' marginals are within this of β in the 1-norm; a ``ConvergenceWarning`` otherwise.

    >>> M = torch.arange(5.0).sub(torch.arange(5.0)[:, None]).square()
    >>> torchot.barycenter(torch.eye(5)[[0, 4]], M, reg=0.2).round(decimals=2)
    tensor([0., 0., 1., 0., 0.])
    """
    histograms, costs = read("A", A, 1), read("M", M, 2)
    size = histograms.size(0)
    if costs.values.shape != (size, size) or histograms.counts(0) not in (None, (size,) * len(histograms.values)):
        raise ValueError(
            f"M has shape {tuple(costs.values.shape)}; for histograms of {size} bins it must be square in that"
        )
    device = common_device([histograms, costs])
    matrix = costs.values.to(device, wide_dtype(device))
    if not matrix.isfinite().all():
        raise ValueError("M holds a NaN or an infinity; a barycenter needs finite costs")
    spread = (matrix.max() - matrix.min()).item()
    if flag("debias", debias) and (matrix - matrix.T).abs().max() > 1e-4 * spread:
        raise ValueError("M is not symmetric, which debias needs; pass debias=False")
    settings = _settings(reg, spread, debias, tol, max_iter)
    return _barycenters(
        histograms, [matrix - matrix.min().detach()], weights, settings, common_dtype([histograms, costs])
    )


def barycenter_grid(
    A: Data,
    reg: float,
    weights: Data | None = None,
    *,
    spacing: float | Sequence[float] | None = None,
    debias: bool = True,
    tol: float = 1e-4,
    max_iter: int = 10_000,
) -> Tensor:
    """``barycenter`` of signals, images or volumes A, (k, *grid), for the squared distance of ``solve_grid``.

    >>> A = torch.zeros(2, 3, 3)
    >>> A[0, 0, 0], A[1, 2, 2] = 1, 1
    >>> round(torchot.barycenter_grid(A, reg=0.01)[1, 1].item(), 2)
    1.0
    """
    is_list = isinstance(A, (list, tuple)) and len(A) > 0
    ndim = read("A", A[0], 0).values.ndim if is_list else read("A", A, 2).values.ndim - 1
    histograms, shape = read_grid("A", A, max(ndim, 1))
    axes = read_axes(shape, spacing)
    costs = Grid(axes, axes).bind([histograms.values]).axis_costs
    settings = _settings(reg, sum(((axis.size - 1) * axis.step) ** 2 for axis in axes), debias, tol, max_iter)
    return _barycenters(histograms, costs, weights, settings, common_dtype([histograms])).unflatten(-1, shape)


class _Settings(NamedTuple):
    reg: float
    spread: float
    debias: bool
    tol: float
    max_iter: int


def _settings(reg: Any, spread: float, debias: Any, tol: Any, max_iter: Any) -> _Settings:
    reg, tol = number("reg", reg, "a positive, finite number"), number("tol", tol, "a positive, finite number")
    return _Settings(reg, spread, flag("debias", debias), tol, count("max_iter", max_iter))


def _barycenters(given: Argument, costs: list[Tensor], weights: Any, settings: _Settings, dtype: torch.dtype) -> Tensor:
    if len(given.batch_shape) != 1 or not len(given.values):
        raise ValueError(f"A has the shape {tuple(given.values.shape)}; it must hold k histograms along its first axis")
    histograms, k = given.values.to(costs[0]), len(given.values)
    shares = read("weights", [1.0] * k if weights is None else weights, 1)
    if shares.size(0) != k:
        raise ValueError(f"weights has length {shares.size(0)}, but A holds {k} histograms; they must match")
    rows = shares.values.to(histograms).reshape(-1, k)
    check_weights("A", histograms)
    if len(rows):
        check_weights("weights", rows)
    rows, masses = rows / total(rows), total(histograms)
    with no_autocast(histograms.device):
        found = [_Barycenter.apply(settings, histograms / masses + _FLOOR, row[:, None], *costs) for row in rows]
    stacked = torch.stack(found) if found else histograms[:0]
    return (stacked * total(rows * masses.T)).reshape(*shares.batch_shape, given.size(0)).to(dtype)


class _Softmin(torch.autograd.Function):
    """``there`` of v, where ``back`` is the softmin of the transposed cost. Only a single matrix takes a gradient."""

    @staticmethod
    def forward(ctx: Any, there: AxisSoftmin, back: AxisSoftmin, v: Tensor, matrix: Tensor) -> Tensor:
        soft = there(v)
        ctx.back = back
        ctx.save_for_backward(v, soft, matrix)
        return soft

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        (v, soft, matrix), reg = ctx.saved_tensors, ctx.back.reg
        parts = torch.stack([upstream, -upstream]).clamp_min_(0).log_().mul_(reg).add_(soft)
        rising, falling = ((v - ctx.back(parts.flatten(0, 1)).view_as(parts)) / reg).exp_()
        in_matrix = None
        if ctx.needs_input_grad[3]:
            plans = (((s[:, None] + w - matrix) / reg).exp_() for s, w in zip(soft, v, strict=True))
            in_matrix = sum(plan.mul_(u[:, None]) for plan, u in zip(plans, upstream, strict=True))
        return None, None, falling - rising, in_matrix  # type: ignore[return-value]


class _Map:
    """The state is every gₖ, then d."""

    def __init__(self, costs: Sequence[Tensor], reg: float, debias: bool) -> None:
        exact, scale = select("auto", MatrixGeometry(costs[0][None])), costs[0].new_full((1, 1), reg)
        self.reg, self.debias, self.rows = reg, debias, AxisSoftmin(exact, costs, scale)
        is_symmetric = len(costs) > 1 or torch.equal(costs[0], costs[0].T)
        self.columns = self.rows if is_symmetric else AxisSoftmin(exact, [costs[0].T.contiguous()], scale)

    def __call__(self, state: Tensor, logs: Tensor, weights: Tensor, matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The next state, β, and the marginals that should equal β."""
        reg, d = self.reg, state[-1:]
        soft = _Softmin.apply(self.rows, self.columns, state if self.debias else state[:-1], matrix)
        h = _Softmin.apply(self.columns, self.rows, soft[: len(logs)].add(logs, alpha=reg), matrix.T)
        level = d - (weights * h).sum(0)
        move = (level + soft[-1:] - d) / 2 if self.debias else 0 * d
        exponents = (state - torch.cat([h, soft[-1:] if self.debias else -level])).detach()
        return torch.cat([h + level, d]) + move, (level[0] / reg).exp(), exponents.div_(reg).exp_()


def _fixed_point(settings: _Settings, logs: Tensor, weights: Tensor, costs: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    reg, spread, debias, tol, max_iter = settings
    stages = min(int(math.log(max(spread / 16 / reg, 1), _COOLING)), _MOST_STAGES)
    state, shares = logs.new_zeros(len(logs) + 1, logs.shape[1]), torch.cat([weights, weights.new_ones(1, 1)])
    n_iter, period = 0, 1 if logs.is_cpu else SYNC_PERIOD
    for stage in range(stages, -1, -1):
        step, last, age = _Map(costs, reg * _COOLING**stage, debias), state, logs.new_zeros(())
        best, limit = age + math.inf, max_iter // 2 if stage else max_iter
        while n_iter < limit:
            plain, beta, marginals = step(state, logs, weights, costs[0])
            error, n_iter = (shares * (marginals - beta).abs()).sum(), n_iter + 1
            if n_iter % period == 0 and not error > (max(_STAGE_TOL, tol) if stage else tol):
                break
            # The momentum starts again when it turns against the step, or the error has grown.
            move = plain - last
            restarts = ((shares * (marginals + beta) * (plain - state) * move).sum() < 0) | (error > 3 * best)
            age, best = torch.where(restarts, 0, age + 1), torch.where(restarts, error, torch.minimum(error, best))
            state, last = plain + (age - 1).clamp_min(0) / (age + 2) * move, plain
    if not error <= tol:
        warn(
            f"the barycenter did not converge: marginal error {error.item():.2e} after {n_iter} iterations, against "
            f"tol={tol:g}. Raise max_iter or tol; with debias, a smaller reg may also help."
        )
    return state, beta


class _Barycenter(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, settings: _Settings, histograms: Tensor, weights: Tensor, *costs: Tensor) -> Tensor:
        state, beta = _fixed_point(settings, histograms.log(), weights, costs)
        ctx.settings = settings
        ctx.save_for_backward(state, histograms, weights, *costs)
        return beta / beta.sum()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        (state, histograms, weights, *costs), settings = ctx.saved_tensors, ctx.settings
        step = _Map([own.detach() for own in costs], settings.reg, settings.debias)

        def pull_back(*wanted: bool) -> Callable[..., Sequence[Tensor]]:
            given = zip((state, histograms, weights, costs[0]), wanted, strict=True)
            leaves = [tensor.detach().requires_grad_(want) for tensor, want in given]
            with torch.enable_grad():
                moved, beta, _ = step(leaves[0], leaves[1].log(), *leaves[2:])
                # Without debias d is a constant, and so no unknown.
                outputs = moved if settings.debias else moved[:-1], beta / beta.sum()
            inputs = [leaf for leaf in leaves if leaf.requires_grad]
            return lambda adjoint, own: torch.autograd.grad(outputs, inputs, (adjoint, own), retain_graph=True)

        in_state, size, nothing = pull_back(True, False, False, False), len(state) - (not settings.debias), 0 * upstream
        rhs = in_state(0 * state[:size], upstream)[0][:size]
        goal = min(10 * settings.tol, 1e-3)
        adjoint, missed = gmres(lambda x: x - in_state(x, nothing)[0][:size], rhs, goal, _MOST_ADJOINT_STEPS)
        if not missed <= goal:
            warn(
                f"the linear solve behind this gradient stopped at a relative residual of {missed:.1e}, not "
                f"{goal:.0e}, so the gradient is inexact"
            )
        found = pull_back(False, True, True, ctx.needs_input_grad[3])(adjoint, upstream)
        return None, *found, *[None] * (len(costs) + 2 - len(found))
