"""Solves one term, with NumPy arrays for its vectors."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, from_numpy

from torchot._autograd.cost import route_of
from torchot._backends.base import Gibbs
from torchot._backends.cpu import CpuBackend
from torchot._backends.native import Layout, lay_out
from torchot._geometry.base import Geometry
from torchot._geometry.clouds import LOW_DIMENSION
from torchot._geometry.matrix import FORBIDDING
from torchot._numerics import no_autocast
from torchot._problem import Solution, Term
from torchot._program.code import Program
from torchot._spec import Spec
from torchot.solvers._exact import GUESSED_PAIRS, guessing_reg
from torchot.solvers._line import is_sortable
from torchot.solvers._networks import Networks
from torchot.solvers._recurrence import Givens, State
from torchot.solvers._sparse import complete

KINDS = {torch.float32: "f", torch.float64: "d"}
# Far enough from overflow that nothing made from such costs, or such a reg, reaches it.
LARGEST = {torch.float32: 1e30, torch.float64: 1e150}

# From a geometry, which gradients are wanted and the tensors that it asked for, to the value's gradients.
Pull = Callable[..., Sequence[Tensor | None]]


class Method(NamedTuple):
    """An entropic solver, recorded. For the network simplex, it is the one that makes the first guess."""

    spec: Spec
    program: Program
    givens: Givens


class Measure(NamedTuple):
    weights: np.ndarray  # (1, size)
    mass: float


class Outcome(NamedTuple):
    """All but the value is made on demand. Without ``pull``, the gradient is left to the general way."""

    value: float
    solution: Callable[[Term], Solution]
    plan: Callable[[], Tensor]
    pull: Callable[[], tuple[Pull, list[Tensor]]] | None


def _run(
    method: Method, backend: CpuBackend, layout: Layout, rows: Measure, columns: Measure, **known: float
) -> tuple[np.ndarray, Any]:
    measures = rows.weights / rows.mass, columns.weights / columns.mass, rows.mass, columns.mass, 0, 0
    soft, *state = backend.run_on_arrays(layout, method.program, [*measures, *method.givens._replace(**known)])  # type: ignore[arg-type]
    return soft, State._make(state)


def solve_entropic(
    method: Method, backend: CpuBackend, geometry: Geometry, rows: Measure, columns: Measure, reg: float
) -> Outcome | None:
    stored, cancellation, mass = None, 0.0, rows.mass
    if geometry.stored is None and geometry.tensors[0].shape[2] > LOW_DIMENSION:
        with no_autocast(geometry.device):
            stored = geometry.stored = backend.costs(geometry)
            spread, cancellation = map(float, geometry.survey(stored.new_tensor([[reg]])))
    layout = lay_out(geometry)
    if stored is None:
        spread = backend.module.spread(layout.fields)
    if not spread <= min(FORBIDDING * reg, LARGEST[geometry.dtype]):
        return None
    soft, found = _run(method, backend, layout, rows, columns, reg=reg, spread=spread, cancellation=cancellation)
    if not (found.converged.item() and found.noise.item() <= method.givens.noise_limit):
        return None
    value, lift = mass * (found.objective.item() + reg * (mass - 1 - math.log(mass))), reg * math.log(mass)

    def solution(term: Term) -> Solution:
        arrays = soft - lift, found.g, np.zeros((1, 1)), np.array([[value]]), found.error
        verdict = found.converged > 0, found.n_iter.astype(np.int64)
        own = Solution.of(*map(from_numpy, (*arrays, *verdict)), route_of(1, False, backend))
        return own if stored is None else own._replace(stored=stored)

    def gibbs() -> list[Tensor]:
        with np.errstate(divide="ignore"):
            u, v = np.log(rows.weights), np.log(columns.weights * (mass / columns.mass))
        return [from_numpy(x) for x in (soft - lift + reg * u, found.g + reg * v, np.array([[reg]], "d"))]

    def pull() -> tuple[Pull, list[Tensor]]:
        return partial(_pull_entropic, backend), gibbs() if stored is None else [*gibbs(), stored]

    return Outcome(value, solution, lambda: backend.plan(geometry, Gibbs(*gibbs()))[0], pull)


def _pull_entropic(
    backend: CpuBackend, geometry: Geometry, wanted: Sequence[bool], u: Tensor, v: Tensor, reg: Tensor, *stored: Tensor
) -> Sequence[Tensor | None]:
    if len(geometry.tensors) == 1:
        return [backend.plan(geometry, Gibbs(u, v, reg))]
    geometry.stored = stored[0] if stored else None
    left, right = (from_numpy(np.ones((1, size, 1), KINDS[geometry.dtype])) for size in (geometry.n, geometry.m))
    return backend.pull_back(geometry, Gibbs(u, v, reg), left, right, 0, wanted)


def solve_exact(
    method: Method, backend: CpuBackend, geometry: Geometry, rows: Measure, columns: Measure
) -> Outcome | None:
    wide, n, m = geometry if geometry.dtype == torch.float64 else geometry.widened(), geometry.n, geometry.m
    if wide.stored is None:
        if is_sortable(wide):
            return None
        wide.stored = backend.costs(wide)
    layout, scaled = lay_out(wide), columns.weights * (rows.mass / columns.mass)
    if not (spread := backend.module.spread(layout.fields)) <= LARGEST[geometry.dtype]:
        return None
    networks = Networks(backend, method.spec, rows.weights, scaled, np.array([spread]))
    found = networks.found
    if n * m >= GUESSED_PAIRS and spread > 0:
        found.g[:] = _run(method, backend, layout, rows, columns, reg=guessing_reg(spread, wide), spread=spread)[1].g
    networks.solve(layout.tensors[0].contiguous())
    found.error[0, 0] = reached = found.error.item() + torch.finfo(geometry.dtype).eps / 2
    if not (found.optimal.item() and reached <= method.spec.tol):
        return None

    def solution(term: Term) -> Solution:
        f, g, pairs, masses, value, error, n_iter, optimal = map(from_numpy, found)
        if min(found.f.min(), found.g.min()) == -math.inf:
            f, g = complete(term, backend, wide, f, g)
        own = Solution.of(f, g, from_numpy(np.zeros((1, 1))), value, error, optimal, n_iter, route_of(1, True, backend))
        return own._replace(pairs=pairs, masses=masses)

    def plan() -> Tensor:
        flat = np.zeros(n * m + 1, KINDS[geometry.dtype])  # the last entry takes the padding
        flat[found.pairs] = found.masses
        return from_numpy(flat[:-1].reshape(n, m))

    def pull() -> tuple[Pull, list[Tensor]]:
        return _pull_exact, [plan()]

    return Outcome(found.value.item(), solution, plan, pull if len(geometry.tensors) == 1 else None)


def _pull_exact(geometry: Geometry, wanted: Sequence[bool], plan: Tensor) -> Sequence[Tensor]:
    return [plan.unsqueeze(0)]
