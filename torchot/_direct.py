"""A short way for one small, ordinary problem on the CPU, where torch's calls would cost more than the solve.

It runs the same compiled solvers, and keeps its books in NumPy. It has no messages of its own: for anything unusual,
be it bad input or a solve that falls short, it gives None, and the problem goes the general way.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, from_numpy
from torch.autograd import forward_ad

from torchot._autograd.cost import route_of
from torchot._backends.base import Gibbs
from torchot._backends.cpu import CpuBackend
from torchot._backends.native import Layout as CostLayout
from torchot._backends.native import lay_out
from torchot._backends.select import host_kernels
from torchot._checks import MASS_TOLERANCE
from torchot._data import Argument
from torchot._geometry.base import Form, Geometry, Survey
from torchot._geometry.clouds import LOW_DIMENSION, Clouds
from torchot._geometry.matrix import FORBIDDING, Matrix
from torchot._numerics import memory_budget, no_autocast
from torchot._options import Options
from torchot._problem import Layout, Problem, Solution, Term
from torchot._program.code import Program
from torchot._result import OTResult
from torchot._spec import Spec
from torchot._transforms import is_transformed
from torchot.solvers._driver import SemiDualSolver
from torchot.solvers._exact import GUESS_ITER, GUESS_TOL, GUESSED_PAIRS, Exact, guessing_reg
from torchot.solvers._fista import FISTA
from torchot.solvers._line import is_sortable
from torchot.solvers._networks import Networks
from torchot.solvers._recurrence import Givens, State
from torchot.solvers._sparse import complete

MOST_PAIRS = 1 << 18
_PLAIN = {type(None), bool, int, float, str}
_KINDS = {torch.float32: "f", torch.float64: "d"}
_LAYOUTS = {dtype: Layout((), dtype) for dtype in _KINDS}
# Far enough from overflow that nothing made from such costs, or such a reg, reaches it.
_LARGEST = {torch.float32: 1e30, torch.float64: 1e150}


class _Method(NamedTuple):
    """An entropic solver, recorded. For the network simplex, it is the one that makes the first guess."""

    spec: Spec
    program: Program
    givens: Givens


class _Measure(NamedTuple):
    weights: np.ndarray  # (1, size)
    mass: float


class _Outcome(NamedTuple):
    value: float
    solution: Callable[[Term], Solution]
    plan: Callable[[], Tensor]


def solve_directly(
    form: Matrix | Clouds, sources: Sequence[Argument], a: Any, b: Any, reg: Any, options: Options
) -> OTResult | None:
    """``sources`` is the cost matrix, or two clouds under a metric that takes them as they are."""
    if is_transformed() or forward_ad._current_level >= 0 or not _PLAIN.issuperset(map(type, (reg, *options))):
        return None
    first, last, is_matrix = sources[0].values, sources[-1].values, len(sources) == 1
    dtype, backend = first.dtype, host_kernels()
    if not (first.ndim == last.ndim == 2 and first.is_cpu and last.is_cpu and dtype == last.dtype in _LAYOUTS):
        return None
    n, m = first.shape if is_matrix else (first.shape[0], last.shape[0])
    if backend is None or not sources[0].has_dtype or n * m > MOST_PAIRS or 8 * n * m > memory_budget():
        return None
    if reg is not None and (type(reg) in (bool, str) or not 0 <= reg < _LARGEST[dtype]):
        return None
    method = _resolve(form, dtype, a is None and b is None, bool(reg), *options)
    rows, columns = _measure(backend, a, n), _measure(backend, b, m)
    if not (method and rows and columns and abs(rows.mass - columns.mass) <= MASS_TOLERANCE * rows.mass):
        return None

    # As in the general way, the result keeps its own points, and watches a matrix for changes.
    tracked = (first.requires_grad or last.requires_grad) and torch.is_grad_enabled()
    tensors = [first.clone(), last.clone()] if not is_matrix else [first.clone() if first.is_inference() else first]
    tensors = [(x.detach() if x.requires_grad and not tracked else x).unsqueeze(0) for x in tensors]
    if not type(tensors[0]) is type(tensors[-1]) is Tensor:
        return None
    geometry = form.bind([x.detach() for x in tensors] if tracked else tensors)
    if reg:
        outcome = _entropic(method, backend, geometry, rows, columns, reg)
    else:
        outcome = _exact(method, backend, geometry, rows, columns)
    if outcome is None:
        return None

    def assemble() -> tuple[Problem, Solution]:
        arrays = rows.weights, columns.weights, np.full((1, 1), reg or 0, np.float64), np.empty((1, 0))
        term = Term._make((method.spec, *map(from_numpy, arrays), tuple(tensors)))
        return Problem((term,), _LAYOUTS[dtype], () if is_matrix else term.tensors), outcome.solution(term)

    if tracked:
        problem, solution = assemble()
        return OTResult(problem, [solution])
    value = from_numpy(np.array(outcome.value, _KINDS[dtype]))
    return OTResult._deferred(value, _LAYOUTS[dtype], tensors[0], assemble, outcome.plan)


@lru_cache(maxsize=64, typed=True)
def _resolve(form: Form, dtype: torch.dtype, uniform: bool, has_reg: bool, *fields: Any) -> _Method | None:
    options = Options(*fields)
    solver, spec = options.resolve(form, dtype, uniform, has_reg)
    if options.potentials_init is not None or spec.accuracy is not None or spec.backend not in ("auto", "native"):
        return None
    if not spec.balanced or spec.tol == 0 or spec.verbose:
        return None
    if isinstance(solver, Exact) and spec.reg_type == "none":
        guesser = FISTA()
        givens = guesser._givens(0, None, Survey(None), GUESS_ITER, GUESS_TOL, torch.float64, False)
        return _Method(spec, guesser._program(replace(spec, reg_type="KL")), givens)
    if not (isinstance(solver, SemiDualSolver) and solver._recordable and spec.reg_type == "KL"):
        return None
    max_iter = spec.max_iter or solver._default_max_iter
    givens = solver._givens(0, None, Survey(None), max_iter, spec.tol, dtype, dtype != torch.float64)
    return _Method(spec, solver._program(spec), givens)


def _measure(backend: CpuBackend, given: Any, size: int) -> _Measure | None:
    """A copy of the weights, if they are plain and sound."""
    if given is None:
        return _Measure(np.full((1, size), 1 / size), 1.0)
    if type(given) is np.ndarray and given.dtype.kind == "f":
        given = from_numpy(given.astype("d"))
    if type(given) is not Tensor or given.requires_grad or given.dtype not in _LAYOUTS or not given.is_cpu:
        return None
    if given.layout != torch.strided or given.is_nested or given.shape != (size,) or given.is_neg():
        return None
    weights = np.empty((1, size))
    mass = backend.module.copy_weights(given.data_ptr(), given.dtype == torch.float64, size, given.stride(0), weights)
    return _Measure(weights, mass) if 1e-8 < mass < 1e8 else None


def _run(
    method: _Method, backend: CpuBackend, layout: CostLayout, rows: _Measure, columns: _Measure, **known: float
) -> tuple[np.ndarray, Any]:
    measures = rows.weights / rows.mass, columns.weights / columns.mass, rows.mass, columns.mass, 0, 0
    soft, *state = backend.run_on_arrays(layout, method.program, [*measures, *method.givens._replace(**known)])  # type: ignore[arg-type]
    return soft, State._make(state)


def _entropic(
    method: _Method, backend: CpuBackend, geometry: Geometry, rows: _Measure, columns: _Measure, reg: float
) -> _Outcome | None:
    stored, cancellation, mass = None, 0.0, rows.mass
    if geometry.stored is None and geometry.tensors[0].shape[2] > LOW_DIMENSION:
        with no_autocast(geometry.device):
            stored = geometry.stored = backend.costs(geometry)
            spread, cancellation = map(float, geometry.survey(stored.new_tensor([[reg]])))
    layout = lay_out(geometry)
    if stored is None:
        spread = backend.module.spread(layout.fields)
    if not spread <= min(FORBIDDING * reg, _LARGEST[geometry.dtype]):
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

    def plan() -> Tensor:
        with np.errstate(divide="ignore"):
            u, v = np.log(rows.weights), np.log(columns.weights * (mass / columns.mass))
        arrays = soft - lift + reg * u, found.g + reg * v, np.array([[reg]], "d")
        return backend.plan(geometry, Gibbs(*map(from_numpy, arrays)))[0]

    return _Outcome(value, solution, plan)


def _exact(
    method: _Method, backend: CpuBackend, geometry: Geometry, rows: _Measure, columns: _Measure
) -> _Outcome | None:
    wide, n, m = geometry if geometry.dtype == torch.float64 else geometry.widened(), geometry.n, geometry.m
    if wide.stored is None:
        if is_sortable(wide):
            return None
        wide.stored = backend.costs(wide)
    layout, scaled = lay_out(wide), columns.weights * (rows.mass / columns.mass)
    if not (spread := backend.module.spread(layout.fields)) <= _LARGEST[geometry.dtype]:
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
        flat = np.zeros(n * m + 1, _KINDS[geometry.dtype])  # the last entry takes the padding
        flat[found.pairs] = found.masses
        return from_numpy(flat[:-1].reshape(n, m))

    return _Outcome(found.value.item(), solution, plan)
