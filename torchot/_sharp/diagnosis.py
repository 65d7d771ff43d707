"""Tells a sharp plan from an ordinary one, with products by the plan alone.

The marginals fix the potentials to within their error over the spectral gap of the Schur system in ``_linear``.
Conjugate gradients on a few random vectors estimate that gap. Newton's step is solved alongside them: it shows how
far the entries are from their true values, and corrects them where the gap is wide enough to trust it.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from torchot._autograd.cost import Cost
from torchot._backends.base import Gibbs
from torchot._linear import Products, conjugate_gradient, inverse, matrix_products, plan_products, schur
from torchot._numerics import total

_PROBES = 3
# A probe is solved until its squared residual is this small, where each mode began with about 1. All three
# probes then overlook a given slow mode about once in 60,000 plans.
_PROBE_GOAL = 1e-3
_STEP_GOAL = 1e-4  # for the squared residual of Newton's step, relative to its start
_MAX_ITER = 200
_SCREENING_ITER = 24
_DAMPING = 1e-5  # above the rounding of a float32 plan, so that the system stays definite
_LEAST_GAP = 1e-3
_LEAST_SCREENED_GAP = 1e-4
# A point is saturated if nearly all its mass has one partner, as measured by its squared shares.
_SATURATION = 0.998
_MOST_SATURATED = 0.25
_MOST_STEPS = 5


class Potentials(NamedTuple):
    """As in a ``Solution``, the true potentials are (f − shift, g + shift)."""

    f: Tensor
    g: Tensor
    shift: Tensor


class Accuracy(NamedTuple):
    """Bounds on the largest change that Newton's step makes to an entry of log P."""

    ignored: float  # a smaller step is not taken
    final: float  # no other step follows a smaller one


class _System(NamedTuple):
    """The plan at some potentials. The vectors are (batch, 1, n) or (batch, 1, m)."""

    products: Products
    row_diagonal: Tensor
    column_diagonal: Tensor
    row_residual: Tensor
    column_residual: Tensor
    is_saturated: Tensor


@lru_cache(maxsize=8)
@torch.inference_mode(False)
def _noise(size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    generator = torch.Generator().manual_seed(0)
    return torch.randn(_PROBES, size, generator=generator, dtype=dtype, device="cpu").to(device)


def _system(cost: Cost, at: Potentials, reg: Tensor, a: Tensor, b: Tensor, *, tests_saturation: bool) -> _System:
    backend, geometry = cost.open()
    gibbs = Gibbs(at.f + reg * a.log(), at.g + reg * b.log(), reg)
    plan = backend.plan(geometry, gibbs) if backend.stores_plan(geometry) else None
    products = plan_products(backend, geometry, gibbs, may_store=False) if plan is None else matrix_products(plan)
    marginals = products.rows(torch.ones_like(b)), products.columns(torch.ones_like(a))
    is_saturated = torch.zeros_like(reg, dtype=torch.bool)
    if tests_saturation:
        if plan is None:
            squared = plan_products(backend, geometry, gibbs._replace(reg=reg / 2), may_store=False)
            squares = [squared.rows(torch.ones_like(b)), squared.columns(torch.ones_like(a))]
        else:
            squares = [plan.amax(axis).to(a.dtype).square() for axis in (2, 1)]
        for square, mass, others in zip(squares, marginals, (b, a), strict=True):
            is_common = total(square > _SATURATION * mass.square()) > _MOST_SATURATED * total(mass > 0)
            is_saturated |= is_common & (total(others > 0) > 1)
    diagonals, residuals = [], []
    potentials = at.f - at.shift, at.g + at.shift
    for penalty, potential, weights, mass in zip(cost.spec.penalties, potentials, (a, b), marginals, strict=True):
        diagonals.append((mass + reg * penalty.compliance(mass) * (weights > 0))[:, None])
        residuals.append(torch.where(weights > 0, penalty.marginal(potential, weights) - mass, 0)[:, None])
    # Below this, the plan's entries have begun to underflow.
    floor = torch.finfo(geometry.dtype).tiny ** 0.5
    row_diagonal, column_diagonal = (torch.where(diagonal < floor, 0, diagonal) for diagonal in diagonals)
    return _System(products, row_diagonal, column_diagonal, residuals[0], residuals[1], is_saturated[:, 0])


def _centred(rhs: Tensor, diagonal: Tensor) -> Tensor:
    """Without the constant mode, which moves f and g in opposite ways and leaves the plan alone."""
    return rhs - diagonal * total(rhs) * inverse(total(diagonal))


def _probes(system: _System) -> Tensor:
    diagonal = system.column_diagonal
    return _centred(diagonal.sqrt() * _noise(diagonal.shape[2], diagonal.dtype, diagonal.device), diagonal)


def _solve(system: _System, rhs: Tensor, goal: Tensor, max_iter: int) -> tuple[Tensor, Tensor]:
    """Returns the solutions, and which items met the goal for all of them."""
    apply = schur(system.products, system.row_diagonal, system.column_diagonal * (1 + _DAMPING))
    solution, size = conjugate_gradient(apply, rhs, inverse(system.column_diagonal), goal, max_iter, may_sync=True)
    return solution, (size <= goal).flatten(1).all(1)


def _has_small_gap(system: _System, probes: Tensor, solutions: Tensor, least_gap: float) -> Tensor:
    """Compares the Rayleigh quotients of the solutions, in which the slowest modes prevail."""
    norms = total(system.column_diagonal * solutions.square())
    return (total(probes * solutions) < least_gap * norms).flatten(1).any(1)


def _extent(steps: Tensor, diagonal: Tensor) -> Tensor:
    """The highest and the lowest step among the points that take part, (batch, 2)."""
    highest = steps.masked_fill(diagonal == 0, -math.inf).amax(2)
    lowest = steps.masked_fill(diagonal == 0, math.inf).amin(2)
    return torch.cat([highest, lowest], 1).nan_to_num(math.nan, 0, 0)


def screen(cost: Cost, at: Potentials, reg: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """The items that a few passes show to be sharp, for problems on which each pass is dear."""
    system = _system(cost, at, reg, a, b, tests_saturation=False)
    probes = _probes(system)
    solutions, _ = _solve(system, probes, reg.new_tensor(_PROBE_GOAL), _SCREENING_ITER)
    return _has_small_gap(system, probes, solutions, _LEAST_SCREENED_GAP)


def diagnose(
    cost: Cost, at: Potentials, reg: Tensor, a: Tensor, b: Tensor, items: Tensor, accuracy: Accuracy, *, strict: bool
) -> tuple[Potentials, Tensor]:
    """Looks at the items of a mask. Returns corrected potentials, and a mask of the items that are sharp.

    With ``strict``, a plan with many saturated points counts as sharp whatever its gap. Its entries are right, but
    their gradients are differences of nearly equal terms.
    """
    is_sharp = torch.zeros_like(items)
    running = items
    for count in range(_MOST_STEPS):
        system = _system(cost, at, reg, a, b, tests_saturation=strict and count == 0)
        is_sharp = is_sharp | (running & system.is_saturated)
        running = running & ~is_sharp
        if not running.any():
            break
        row_inverse = inverse(system.row_diagonal)
        rhs = system.column_residual - system.products.columns(system.row_residual * row_inverse)
        if cost.spec.balanced:
            rhs = _centred(rhs, system.column_diagonal)
        goal = _STEP_GOAL * total(rhs.square() * inverse(system.column_diagonal))
        if count == 0:
            rhs = torch.cat([rhs, _probes(system)], 1)
            goal = torch.nn.functional.pad(goal, (0, 0, 0, _PROBES), value=_PROBE_GOAL)
        rhs = torch.where(running[:, None, None], rhs, 0)
        solutions, is_solved = _solve(system, rhs, goal, _MAX_ITER)
        has_small_gap = _has_small_gap(system, rhs[:, 1:], solutions[:, 1:], _LEAST_GAP)
        is_sharp = is_sharp | (running & (has_small_gap | ~is_solved))
        running = running & ~is_sharp

        column_steps = solutions[:, :1]
        row_steps = (system.row_residual - system.products.rows(column_steps)) * row_inverse
        extent = _extent(row_steps, system.row_diagonal) + _extent(column_steps, system.column_diagonal)
        length = extent.abs().amax(1)
        # The solve weighs each column by its mass, so it may leave a light one far from its weight.
        mismatch = (system.column_residual * inverse(system.column_diagonal)).abs().amax((1, 2))
        moves = running & (length > accuracy.ignored)
        if moves.any():
            # Far from the optimum, the linear model asks for a factor where its logarithm is due.
            scale = reg * (length.log1p() / length)[:, None]
            f = torch.where(moves[:, None], at.f + scale * row_steps[:, 0], at.f)
            g = torch.where(moves[:, None], at.g + scale * column_steps[:, 0], at.g)
            at = Potentials(f, g, at.shift)
        running = running & ~(length.maximum(mismatch) <= accuracy.final)
        if not running.any():
            break
    return at, is_sharp | running
