"""The one driver of the methods that climb the semi-dual: start, precision, progress and verdict."""

import math
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchot._autograd.cost import route_of
from torchot._backends.base import Backend, Limit, Sweeper
from torchot._backends.fastsum import Unserved
from torchot._backends.select import fast_summation, select, widen
from torchot._backends.sharded import ShardedBackend
from torchot._geometry.base import Geometry, Survey
from torchot._geometry.sharded import ShardedGeometry
from torchot._numerics import total, wide_dtype
from torchot._problem import Solution, Term
from torchot._program.code import Program
from torchot._spec import Spec
from torchot.solvers._base import Solver, solver_from_plain
from torchot.solvers._loops import record, run_in_torch
from torchot.solvers._multiscale import coarse_start
from torchot.solvers._objectives import QUADRATIC, Family, Measures, Relaxed
from torchot.solvers._progress import report_failure, watching
from torchot.solvers._recurrence import COOLING, MOST_STAGES, Givens, Memory, Method, Position, Recurrence, State
from torchot.solvers._sparse import solve_sparse

# A caller who allows no more iterations than this wants to see those of the method itself.
_LEAST_MULTISCALE_ITER = 20


class SemiDualSolver(Solver):
    """A method supplies ``_step``, and ``_begin`` if it has a memory."""

    _default_max_iter: ClassVar[int] = 10_000
    _recordable: ClassVar[bool] = True

    dual = False

    def _refuse(self, spec: Spec) -> None:
        if spec.reg_type == "none":
            raise ValueError(
                f"method {self._name!r} needs a positive reg, or accuracy; without them use 'exact' or 'admm'"
            )
        if self.dual and spec.entropic:
            raise ValueError("method has dual=True, which applies only to reg_type='L2' or a GroupLasso")

    def _begin(self, g: Tensor, zero: Tensor) -> Memory:
        return ()

    def _step(self, at: Position, memory: Memory) -> tuple[Tensor, Memory]:
        raise NotImplementedError

    def _anneals(self) -> bool:
        return True

    def _cold_start(self, b: Tensor, reg: Tensor) -> Tensor:
        return torch.zeros_like(b)

    def _engine(self, term: Term, backend: Backend, geometry: Geometry, measures: Measures) -> tuple[Method, Sweeper]:
        return self, backend.sweeper(geometry, measures.a, measures.b, term.spec.penalties[0].kind)

    def _solve(self, term: Term, backend: Backend, geometry: Geometry) -> Solution:
        spec, start = term.spec, None
        if not spec.entropic:
            has_semi_dual = spec.balanced and not spec.classes and not self.dual
            program = partial(self._program, spec) if has_semi_dual else None
            return solve_sparse(self, program, spec.max_iter or self._default_max_iter, term, backend, geometry)
        may_sync = spec.tol > 0 and (spec.max_iter or self._default_max_iter) > _LEAST_MULTISCALE_ITER
        if may_sync and self._anneals() and term.start.shape[1] == 0:
            start = coarse_start(term, geometry, self._solve_quietly)
        if spec.backend == "auto" and (fast := fast_summation(geometry, term.reg, spec.tol)) is not None:
            with suppress(Unserved):
                return self._converge(term, fast, geometry, start)
        return self._converge(term, backend, geometry, start)

    def _solve_quietly(self, term: Term, geometry: Geometry) -> Solution:
        """A coarse level only gives a start, so nothing need be said if it falls short."""
        term = term._replace(spec=replace(term.spec, quiet=True))
        return solver_from_plain(("fista",))._solve(term, select(term.spec.backend, geometry), geometry)

    def _converge(
        self, term: Term, backend: Backend, geometry: Geometry, start: tuple[Tensor, Tensor] | None
    ) -> Solution:
        spec = term.spec
        # Averaging solves a symmetric problem in a few sweeps, whatever the method.
        solver = SYMMETRIC if spec.symmetric else self
        max_iter = spec.max_iter or self._default_max_iter
        measures = _measures(term)
        may_sync = spec.tol > 0 or geometry.device.type == "cpu"
        may_widen = may_sync and geometry.dtype != wide_dtype(geometry.device)
        warm = term.start.shape[1] > 0
        g = term.start if warm else solver._cold_start(measures.b, term.reg)
        givens = solver._givens(g, term.reg, geometry.survey(term.reg), max_iter, spec.tol, geometry.dtype, may_widen)
        givens = givens._replace(warm_reg=term.reg if warm else 0, rounding=2 * backend.sum_error)
        if start is not None:
            givens = givens._replace(g=start[0], warm_reg=term.reg if spec.symmetric else start[1])
        with watching(term, partial(_true_value, term, measures), max_iter) as watch:
            soft, state = solver._run(term, backend, geometry, measures, givens, watch)
            widens = may_widen and not state.noise.max().item() <= givens.noise_limit
            if widens:
                # The last sweep is taken again in float64, and counted once.
                geometry = widen(spec.backend, backend, geometry)
                givens = givens._replace(
                    g=state.g + state.shift,
                    warm_reg=state.reg,
                    rounding=givens.rounding + givens.eps,
                    n_iter=state.n_iter - 1,
                    eps=torch.finfo(geometry.dtype).eps / 2,
                    noise_limit=math.inf,
                )
                soft, state = solver._run(term, backend, geometry, measures, givens, watch)

        converged, n_iter = state.converged.bool(), state.n_iter.long()
        if spec.tol > 0 and not spec.quiet and not converged.all():
            report_failure(term, converged, state.error, state.noise, n_iter, max_iter)
        f, shift, value = _in_true_units(term, measures, soft, state)
        route = route_of(geometry.batch, widens, backend)
        return Solution.of(f, state.g, shift, value, state.error, converged, n_iter, route)

    def _givens(
        self, g: Any, reg: Any, survey: Survey, max_iter: int, tol: float, dtype: torch.dtype, may_widen: bool
    ) -> Givens:
        """For a cold start on an exact backend."""
        most_cooling = COOLING**-MOST_STAGES if self._anneals() and max_iter > 1 else 1
        eps, noise_limit = torch.finfo(dtype).eps / 2, (tol or 1e-3) / 3 if may_widen else math.inf
        return Givens(
            g, reg, survey.spread, warm_reg=0, most_cooling=most_cooling, n_iter=0, max_iter=max_iter, tol=tol,
            eps=eps, rounding=0, cancellation=survey.cancellation, noise_limit=noise_limit,
        )  # fmt: skip

    def _program(self, spec: Spec) -> Program:
        return _program(self._plain(), (spec.penalties[0].kind, spec.penalties[1].kind) if spec.entropic else QUADRATIC)

    def _run(
        self, term: Term, backend: Backend, geometry: Geometry, measures: Measures, givens: Givens, watch: Any
    ) -> tuple[Tensor, State]:
        kinds = (term.spec.penalties[0].kind, term.spec.penalties[1].kind)
        limit = Limit(givens.max_iter, givens.tol > 0)
        if watch is None and self._recordable and backend.runs(geometry, program := self._program(term.spec)):
            soft, *state = backend.run(geometry, program, (*measures, *givens), limit)
            return soft, State(*state)
        if isinstance(backend, ShardedBackend) and self._recordable and not term.spec.symmetric:
            # These methods need only totals over the rows, so f never crosses the network.
            assert isinstance(geometry, ShardedGeometry)
            sweep = backend.local_sweeper(geometry, measures.a, measures.b, kinds[0])
            recurrence = Recurrence(self, kinds, measures._replace(a=measures.a[:, geometry.own]), givens)
            return run_in_torch(recurrence, sweep, limit, watch, geometry.shard)
        method, sweep = self._engine(term, backend, geometry, measures)
        return run_in_torch(Recurrence(method, kinds, measures, givens), sweep, limit, watch)


class _Symmetric(SemiDualSolver):
    """g ← (g + f) / 2, for the transport of a measure to itself, where f = g at the optimum."""

    _name = "symmetric"

    def _anneals(self) -> bool:
        return False

    def _step(self, at: Position, memory: Memory) -> tuple[Tensor, Memory]:
        f = at.soft
        if isinstance(at.objective, Relaxed):
            f = at.objective.row_potential(f, at.state.shift, at.state.reg)[0]
        return (at.slope.g + f) / 2, memory


SYMMETRIC = _Symmetric()


@lru_cache(maxsize=64)
def _program(solver: tuple[Any, ...], family: Family) -> Program:
    method: Any = solver_from_plain(solver)
    return record(method, family)


def _measures(term: Term) -> Measures:
    (a, b), (rows, columns) = (term.a, term.b) if term.spec.balanced else term.weights(), term.spec.penalties
    if term.spec.uniform and term.spec.balanced:
        return Measures(a, b, 1.0, 1.0, 0.0, 0.0)
    mass_a, mass_b = total(a), total(b)
    return Measures(a / mass_a, b / mass_b, mass_a, mass_b, rows.rho, columns.rho)


def _true_value(term: Term, measures: Measures, objective: Tensor) -> Tensor:
    """The KL-regularised value, from the objective for normalised weights."""
    mass, reg = measures.mass_a, term.reg
    if not term.spec.balanced:
        return mass * (objective + reg * measures.mass_b)
    return objective if term.spec.uniform else objective.addcmul(reg, mass - 1 - mass.log()).mul_(mass)


def _in_true_units(term: Term, measures: Measures, soft: Tensor, state: State) -> tuple[Tensor, Tensor, Tensor]:
    """The solution's f, shift and value, for the weights before they were normalised."""
    reg, mass = term.reg, measures.mass_a
    value = _true_value(term, measures, state.objective)
    if term.spec.balanced:
        return soft if term.spec.uniform else soft.addcmul(reg, mass.log(), value=-1), torch.zeros_like(reg), value
    kinds = (term.spec.penalties[0].kind, term.spec.penalties[1].kind)
    return Relaxed(measures, kinds).row_potential(soft, state.shift, reg)[0] + state.shift, state.shift, value
