"""Drives a first-order method on the L2 and group-lasso problems (Blondel et al.), in the widest type.

The recurrence anneals a temperature in the units of the cost: reg times a typical point's mass.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchot._autograd.cost import route_of
from torchot._backends.base import Backend, Iterate, Limit, Sweeper
from torchot._backends.select import widen
from torchot._geometry.base import Geometry
from torchot._numerics import total
from torchot._problem import Solution, Term
from torchot._program.code import Program
from torchot.solvers._loops import run_in_torch
from torchot.solvers._objectives import DUAL, QUADRATIC, Measures
from torchot.solvers._progress import report_failure, watching
from torchot.solvers._recurrence import COOLING, MOST_STAGES, Givens, Method, Recurrence, State


def complete(term: Term, backend: Backend, geometry: Geometry, f: Tensor, g: Tensor) -> tuple[Tensor, Tensor]:
    """Gives each point whose potential is −inf the largest one that keeps its pairs empty."""
    potentials = [f, g]
    for side, weights in ((1, term.b), (0, term.a)):
        if not (f.is_cpu and potentials[side].min().item() > -math.inf):
            idle = potentials[side].isneginf()
            least = backend.hardmin(geometry.transposed() if side else geometry, potentials[1 - side])
            potentials[side] = torch.where(
                idle, term.spec.penalties[side].limit(least, weights, term.reg), potentials[side]
            )
    return potentials[0], potentials[1]


def solve_sparse(
    method: Method,
    program: Callable[[], Program] | None,
    max_iter: int,
    term: Term,
    backend: Backend,
    geometry: Geometry,
) -> Solution:
    """With a ``program`` it climbs the semi-dual, and without one the dual."""
    spec, (a, b) = term.spec, term.weights()
    rounding, geometry = torch.finfo(geometry.dtype).eps / 2, widen(spec.backend, backend, geometry)
    (rows, columns), mass = spec.taking_part(a, b), total(a)
    points = (total(rows) + total(columns)).to(a.dtype) / 2
    temperature = term.reg * mass / points
    spread, cancellation = geometry.survey(temperature)
    warm = term.start.shape[1] > 0
    givens = Givens(
        term.start if warm else torch.zeros_like(b), temperature, spread, temperature if warm else 0,
        COOLING**-MOST_STAGES if max_iter > 1 else 1, 0, max_iter, spec.tol, 2 * torch.finfo(geometry.dtype).eps,
        rounding, cancellation, math.inf,
    )  # fmt: skip
    limit = Limit(max_iter, spec.tol > 0)

    def best_f(g: Tensor) -> Tensor:
        return backend.project(geometry, torch.where(columns, g, -torch.inf), term.reg * a)

    with watching(term, lambda objective: mass * objective, max_iter) as watch:
        if program is None:
            live = torch.cat([rows, columns], 1)
            measures = Measures(torch.ones_like(mass), live.to(a.dtype), mass, mass, points, 0)
            givens = givens._replace(g=torch.cat([best_f(givens.g).nan_to_num(math.nan, 0, 0), givens.g], 1))
            sweep = _DualSweep(term, backend, geometry, a, b)
            state = run_in_torch(Recurrence(method, DUAL, measures, givens), sweep, limit, watch)[1]
            f, g = state.g.split([geometry.n, geometry.m], 1)
        else:
            measures = Measures(a / mass, b / mass, mass, mass, points, 0)
            if watch is None and backend.runs(geometry, program()):
                state = State(*backend.run(geometry, program(), (*measures, *givens), limit)[1:])
            else:
                semi_dual = _semi_dual_sweep(backend, geometry, measures)
                state = run_in_torch(Recurrence(method, QUADRATIC, measures, givens), semi_dual, limit, watch)[1]
            f, g = best_f(state.g), state.g

    converged, n_iter = state.converged.bool(), state.n_iter.long()
    if spec.tol > 0 and not converged.all():
        report_failure(term, converged, state.error, state.noise, n_iter, max_iter)
    f, g = complete(term, backend, geometry, torch.where(rows, f, -torch.inf), torch.where(columns, g, -torch.inf))
    route = route_of(geometry.batch, True, backend)
    return Solution.of(f, g, torch.zeros_like(mass), mass * state.objective, state.error, converged, n_iter, route)


def _semi_dual_sweep(backend: Backend, geometry: Geometry, measures: Measures) -> Sweeper:
    """What ``Swept`` of csrc/cpu/sweeper.h holds, from the reductions of any backend."""
    a, b, transposed = measures.a, measures.b, geometry.transposed()

    def sweep(at: Iterate) -> tuple[Tensor, ...]:
        reg, g = at.reg * at.rho, torch.where(b == 0, -torch.inf, at.g)
        f = torch.where(a == 0, -torch.inf, backend.project(geometry, g, reg * a))
        soft = torch.where(a == 0, 0, f - backend.excess(geometry, f, g).squares / (2 * reg * a))
        return soft, backend.excess(transposed, g, f).sums / reg, backend.project(transposed, f, reg * b)

    return sweep


class _DualSweep:
    """The dual at (f, g), per unit of mass: its value, the plan's marginals, its gradient and a step.

    The step is the mean of one in f and one in g. Each is exact for the L2 dual; the group lasso curves less, so
    the same step still raises it.
    """

    def __init__(self, term: Term, backend: Backend, geometry: Geometry, a: Tensor, b: Tensor) -> None:
        self.spec, self.backend, self.weights, self.mass = term.spec, backend, (a, b), total(a)
        self.sides, self.live = (geometry, geometry.transposed()), term.spec.taking_part(a, b)
        members: dict[int, list[int]] = {}
        for row, label in enumerate(term.spec.classes):
            members.setdefault(label, []).append(row)
        indices = [torch.tensor(rows, device=a.device) for rows in members.values()]
        self.classes = [(rows, geometry.of_rows(rows)) for rows in indices]

    def _marginals(self, f: Tensor, g: Tensor, reg: Tensor) -> tuple[Tensor, list[Tensor], list[Tensor]]:
        """The conjugate of the regulariser; reg times the plan's marginals; and the same before groups shrink."""
        excess, plain = self.backend.excess, self.backend.excess(self.sides[0], f, g)
        if not self.classes:
            sums = [plain.sums, excess(self.sides[1], g, f).sums]
            return total(plain.squares) / (2 * reg), sums, sums
        conjugate, rows, columns, plain_columns = 0 * reg, torch.zeros_like(f), torch.zeros_like(g), torch.zeros_like(g)
        for members, part in self.classes:
            own = f[:, members]
            groups = excess(part.transposed(), g, own)
            norms = groups.squares.sqrt()
            kept = (norms - reg * self.spec.strength).clamp_min(0)
            shares = torch.where(kept == 0, 0, kept / norms)
            rows[:, members] = excess(part, own, g, shares).sums
            conjugate += total(kept.square()) / (2 * reg)
            columns.addcmul_(shares, groups.sums), plain_columns.add_(groups.sums)
        return conjugate, [rows, columns], [plain.sums, plain_columns]

    def __call__(self, at: Iterate) -> tuple[Tensor, ...]:
        reg, potentials = at.reg * at.rho / self.mass, at.g.split([side.n for side in self.sides], 1)
        masked = [torch.where(live, own, -torch.inf) for live, own in zip(self.live, potentials, strict=True)]
        conjugate, sums, plain = self._marginals(masked[0], masked[1], reg)
        objective, gradients, steps = -conjugate, [], []
        for side, penalty in enumerate(self.spec.penalties):
            own, marginal = potentials[side], sums[side] / reg
            wanted = penalty.marginal(own, self.weights[side])
            objective, gradient = objective + penalty.dual(own, self.weights[side]), wanted - marginal
            goal = (plain[side] + reg * gradient).clamp_min(0)
            reach = self.backend.project(self.sides[side], masked[1 - side], goal) - own
            curvature = ((goal - plain[side]) / (reg * reach)).nan_to_num(0, 0, 0).clamp_min(0)
            curvature = curvature + penalty.compliance(torch.maximum(wanted, marginal))
            step = gradient / curvature if penalty.kind else reach
            gradients.append(gradient), steps.append(step.nan_to_num(0, 0, 0) / 2)  # type: ignore[func-returns-value]
        marginals = torch.cat(sums, 1) / (reg * self.mass)
        return objective / self.mass, marginals, torch.cat(gradients, 1) / self.mass, torch.cat(steps, 1)
