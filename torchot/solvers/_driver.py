"""The one driver of the methods that climb the semi-dual: start, precision, progress and verdict."""

import math
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchot._backends.base import COMPENSATED_ROUNDING, Backend, Limit, Sweeper
from torchot._backends.fastsum import Unserved
from torchot._backends.select import fast_summation, select, widen
from torchot._backends.sharded import ShardedBackend
from torchot._geometry.base import Geometry, Survey
from torchot._geometry.sharded import ShardedGeometry
from torchot._numerics import wide_dtype
from torchot._problem import Solution, Term, Wanted
from torchot._program.code import Program
from torchot._sharp.light_points import settle_light_points
from torchot._spec import Spec
from torchot.solvers._ascent import Ascent, in_pairs_of_floats, measures_of, true_value
from torchot.solvers._base import Job, Solver, solver_from_plain
from torchot.solvers._loops import record, run_in_torch
from torchot.solvers._multiscale import coarse_start
from torchot.solvers._objectives import QUADRATIC, Family, Measures, Relaxed
from torchot.solvers._progress import Watch, report_failure, watching
from torchot.solvers._recurrence import COOLING, MOST_STAGES, Givens, Memory, Method, Position, Recurrence, State
from torchot.solvers._refinement import MOST_FACTORED, refine
from torchot.solvers._sparse import solve_sparse

# A caller who allows no more iterations than this wants to see those of the method itself.
_LEAST_MULTISCALE_ITER = 20
# A correction costs about as much as sweeping this many pairs, or at least as many sweeps as the lower limit.
_PATIENT_PAIRS = 50_000_000
_LEAST_PATIENCE = 400
_MOST_PATIENCE = 1500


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
        return self._solve_terms([Job(term, backend, geometry)], Wanted())[0]

    def _solve_terms(self, jobs: Sequence[Job], wanted: Wanted, baseline: Tensor | None = None) -> list[Solution]:
        spec = jobs[0].term.spec
        max_iter = spec.max_iter or self._default_max_iter
        if not spec.entropic:
            has_semi_dual = spec.balanced and not spec.classes and not self.dual
            program = partial(self._program, spec) if has_semi_dual else None
            return [solve_sparse(self, program, max_iter, *job) for job in jobs]
        is_audited = spec.has_default_tol and not spec.quiet
        with ExitStack() as watches:
            ascents = [self._ascend(job, watches, is_audited) for job in jobs[1:]]
            start = _start_from_self_term(ascents) if is_audited and ascents else None
            ascents.insert(0, self._ascend(jobs[0], watches, is_audited, start))
            verdicts = verdicts_of(ascents, wanted, baseline=baseline)
        return list(map(conclude, ascents, verdicts))

    def _ascend(self, job: Job, watches: ExitStack, is_audited: bool, self_potential: Tensor | None = None) -> Ascent:
        """Chooses the start and the backend, and runs the method until its marginals meet tol."""
        term, _, geometry = job
        spec = term.spec
        measures = measures_of(term)
        max_iter = spec.max_iter or self._default_max_iter
        watch = watches.enter_context(watching(term, partial(true_value, term, measures), max_iter))
        start = None
        if spec.tol > 0 and max_iter > _LEAST_MULTISCALE_ITER and self._anneals() and term.start.shape[1] == 0:
            start = coarse_start(term, geometry, self._solve_quietly)
            if start is None and self_potential is not None:
                start = self_potential, term.reg
        first_iter = patience(geometry, max_iter, self._default_max_iter) if is_audited else max_iter
        if spec.backend == "auto" and (fast := fast_summation(geometry, term.reg, spec.tol)) is not None:
            with suppress(Unserved):
                return self._first_run(Job(term, fast, geometry), measures, start, first_iter, watch)
        # A divergence often fails its first audit narrowly. Where sweeps reuse a stored kernel, a few more of them are
        # cheaper than another audit and a fresh start.
        has_cheap_sweeps = geometry.device.type == "cpu" and geometry.coarsens() and geometry.fits_budget()
        aim = 0.5 if self_potential is not None and has_cheap_sweeps else 1.0
        return self._first_run(job, measures, start, first_iter, watch, aim=aim)

    def _solve_quietly(self, term: Term, geometry: Geometry) -> Solution:
        """A coarse level only gives a start, so nothing need be said if it falls short."""
        term = term._replace(spec=replace(term.spec, quiet=True))
        return solver_from_plain(("fista",))._solve(term, select(term.spec.backend, geometry), geometry)

    def _first_run(
        self,
        job: Job,
        measures: Measures,
        start: tuple[Tensor, Tensor] | None,
        iterations: int,
        watch: Watch | None,
        *,
        aim: float = 1.0,
    ) -> Ascent:
        """``start`` is a first g and the reg that it suits. The run stops at ``aim`` times tol."""
        term, backend, geometry = job
        spec = term.spec
        # Averaging solves a symmetric problem in a few sweeps, whatever the method.
        solver = SYMMETRIC if spec.symmetric else self
        may_sync = spec.tol > 0 or geometry.device.type == "cpu"
        may_widen = may_sync and geometry.dtype != wide_dtype(geometry.device)
        warm = term.start.shape[1] > 0
        g = term.start if warm else solver._cold_start(measures.b, term.reg)
        survey = geometry.survey(term.reg)
        givens = solver._givens(g, term.reg, survey, iterations, spec.tol, geometry.dtype, may_widen)
        givens = givens._replace(warm_reg=term.reg if warm else 0, rounding=2 * backend.sum_error)
        givens = givens._replace(cancellation=backend.cancellation(geometry, survey), tol=aim * spec.tol)
        if start is not None:
            givens = givens._replace(g=start[0], warm_reg=term.reg if spec.symmetric else start[1])
        soft, state = solver._run(term, backend, geometry, measures, givens, watch)
        widens = may_widen and not state.noise.max().item() <= givens.noise_limit
        is_compensated = False
        if widens:
            geometry = widen(spec.backend, backend, geometry)
            givens = givens._replace(rounding=givens.rounding + givens.eps)
            compensated = backend.compensated(geometry) if givens.noise_limit > 2 * COMPENSATED_ROUNDING else None
            if compensated is not None:
                own = in_pairs_of_floats(_from_last_sweep(givens, state), compensated, geometry, survey)
                soft, state = solver._run(term, compensated, geometry, measures, own, watch)
                is_compensated = state.noise.max().item() <= givens.noise_limit
            if not is_compensated:
                givens = _from_last_sweep(givens, state)
                givens = givens._replace(eps=torch.finfo(geometry.dtype).eps / 2, noise_limit=math.inf)
                soft, state = solver._run(term, backend, geometry, measures, givens, watch)
        max_iter = spec.max_iter or self._default_max_iter
        return Ascent(
            run=solver._run,
            term=term,
            backend=backend,
            geometry=geometry,
            measures=measures,
            survey=survey,
            max_iter=max_iter,
            watch=watch,
            soft=soft,
            state=state,
            rounding=givens.rounding,
            eps=COMPENSATED_ROUNDING if is_compensated else 2 * givens.eps,
            has_widened=widens,
        )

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
        # A resumed run has a limit for each item.
        max_iter = int(givens.max_iter.max()) if isinstance(givens.max_iter, Tensor) else givens.max_iter
        is_coarse_level = term.spec.quiet and term.spec.accuracy is None
        limit = Limit(max_iter, term.spec.tol > 0, has_read_inputs=term.spec.check, is_preliminary=is_coarse_level)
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


def patience(geometry: Geometry, max_iter: int, default_max_iter: int) -> int:
    """After this many iterations, Newton's method on cells is the quicker way to the end."""
    if min(geometry.n, geometry.m) > MOST_FACTORED:
        return max_iter
    # A small problem's sweeps are cheap beside the calls that a correction makes.
    sweeps = min(max(_PATIENT_PAIRS // (geometry.n * geometry.m), _LEAST_PATIENCE), _MOST_PATIENCE)
    # A method's default max_iter says how much one of its iterations achieves.
    return min(sweeps * default_max_iter // SemiDualSolver._default_max_iter, max_iter)


def may_start_elsewhere(givens: Givens) -> bool:
    """A method that does not anneal, or that has very few iterations, is to be seen from its own cold start."""
    return givens.most_cooling > 1 and givens.max_iter > _LEAST_MULTISCALE_ITER


def _from_last_sweep(givens: Givens, state: State) -> Givens:
    """That sweep is taken again with more digits, and counted once."""
    return givens._replace(g=state.g + state.shift, warm_reg=state.reg, n_iter=state.n_iter - 1)


def _start_from_self_term(selves: Sequence[Ascent]) -> Tensor:
    """The potential of b's transport to itself, which is nearly that from a when the two measures are alike.

    The slow, smooth part of its error is then as small as their difference. Where they are not alike, the first sweep
    says so and the start is dropped.
    """
    g = selves[-1].state.g + selves[-1].state.shift
    return g if len(selves) == 2 else g[len(g) // 2 :]


def verdicts_of(
    ascents: Sequence[Ascent], wanted: Wanted, *, baseline: Tensor | None = None, rounds: int = 0
) -> list[Tensor]:
    """Which items of each term have converged. At the default tol, those that fail their audit are improved first."""
    spec = ascents[0].term.spec
    if spec.has_default_tol and not spec.quiet:
        return refine(ascents, wanted, baseline=baseline, rounds=rounds)
    return [ascent.state.converged.bool() for ascent in ascents]


def conclude(ascent: Ascent, converged: Tensor) -> Solution:
    term, state = ascent.term, ascent.state
    if term.spec.tol > 0 and not term.spec.quiet and not converged.all():
        report_failure(term, converged, state.error, state.noise, state.n_iter, ascent.max_iter)
    return settle_light_points(term, ascent.backend, ascent.geometry, ascent.solution(converged))
