"""Keeps the promise of the default tol: audits a solve, and goes on with the batch items that fail.

Most items pass at once. One that narrowly fails only needs a few more sweeps to a tighter tolerance. One that still
fails, or that lacks a bridge, is corrected by Newton's method on ever more cells, with sweeps in between to settle the
detail inside them. On a small problem the cells are single points from the start.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchot._audit import verdict
from torchot._audit.evidence import Evidence, Findings
from torchot._audit.route import audit, audit_sample, is_worth_sampling
from torchot._audit.verdict import Yardstick
from torchot._backends.select import select
from torchot._geometry.sharded import ShardedGeometry
from torchot._numerics import device_memory, has_float64, total
from torchot._penalties import EXACT, LEAST_MASS
from torchot.solvers._ascent import Ascent
from torchot.solvers._correction import Marginal, corrected_potential

# The cells of an item's first corrections. Each later one has as many as the last here, or one for each point.
_CELLS = (24, 24, 48, 96, 192, 384)
# A side with this few points is solved whole at once, and one with at most the larger number in the end.
_SMALL_SIDE = 192
MOST_FACTORED = 4096
# A correction holds a few arrays of (items, points, cells), and takes so many items at a time that each has this size.
_CHUNK_ENTRIES = 1 << 22
# Where fast summation runs, a pass over more pairs than this would take far longer than all the sweeps.
_MOST_CORRECTED_PAIRS = 4e9
# Sweeps between two audits, at first. Their number doubles once the cells no longer do.
ROUND_ITER = 100
# The rounds that are tried with a tighter tolerance alone.
PLAIN_ROUNDS = 3
_MOST_ROUNDS = 20
# The gradient in the weights is the potential. These limit its estimated error, and its change in the last round.
_DRIFT_LIMIT = 0.01
_CHANGE_LIMIT = 0.02
# Rounding alone makes a cell that is cut off from the rest seem to drift by up to this many times reg.
_IDLE_DRIFT = 2e-3
# Where a typical row has fewer partners than one over this, many points are all but cut off from the rest. Cells
# cannot see how far off their potentials are, so the whole problem is solved. That is dear on a large side.
_SHARP_IF_SMALL = 0.15
_SHARP_IF_LARGE = 0.4
_LARGE_SIDE = 512
# A displacement d changes a potential by 2d over the length of the blur. Below this share of that, for the least d
# that the inputs can hold, a potential is constant but for rounding.
_LEAST_VARIATION = 0.3
# A shift d of a uniform measure on a line of length L gives the potential a variance of d²·L² / 3.
_SLOPE_FACTOR = 3
# Below this many times reg, a divergence needs more of its self terms than they give when solved by themselves. So a
# caller that brings a baseline solves such items again, with all their terms together.
NEAR_COPY = 0.05


def refine(
    ascents: Sequence[Ascent], *, needs_potentials: bool, baseline: Tensor | None = None, rounds: int = 0
) -> list[Tensor]:
    """Takes one transport, or the terms of a divergence. Returns which items of each keep the promise.

    ``rounds`` have been taken already, on the short way.
    """
    refinements = [_Refinement(ascent, needs_potentials, rounds) for ascent in ascents]
    while True:
        if baseline is not None:
            least = NEAR_COPY * ascents[0].term.reg * ascents[0].measures.mass_a
            yardsticks = [_of_difference(ascents[0], (ascents[0].value() - baseline).clamp_min(least))]
        elif len(ascents) > 1:
            yardsticks = _of_divergence(ascents, needs_potentials)
        else:
            yardsticks = [_of_transport(ascents[0], needs_potentials)]
        have_moved = [own.advance(yardstick) for own, yardstick in zip(refinements, yardsticks, strict=True)]
        if not any(have_moved):
            return [own.has_passed for own in refinements]


def _of_transport(ascent: Ascent, needs_potentials: bool) -> Yardstick:
    term, value = ascent.term, ascent.value()
    if term.spec.reg_type == "entropy" and term.spec.balanced:
        value = value + term.reg * (total(torch.xlogy(term.a, term.a)) + total(torch.xlogy(term.b, term.b)))
    mass = ascent.measures.mass_a
    if not term.spec.balanced:
        mass = mass * total(ascent.row_masses()).clamp_min(LEAST_MASS)
    form = getattr(term.spec.form, "inner", term.spec.form)
    yardstick = verdict.yardstick_of_transport(form, value / mass, term.reg, ascent.noise)
    if not needs_potentials:
        return yardstick
    return yardstick._replace(potentials=_variation(ascent, *ascent.potentials()).clamp_min(1e-3 * term.reg))


def _variation(ascent: Ascent, f: Tensor, g: Tensor) -> Tensor:
    """How much the less varied of two potentials differs from point to point."""
    return torch.minimum(_deviation(f, ascent.measures.a > 0), _deviation(g, ascent.measures.b > 0))


def _with_own_potentials(yardstick: Yardstick, cross: Ascent, selves: Sequence[Ascent]) -> Yardstick:
    """Measures a divergence's gradients by its potentials, which are those of the cross term less the self terms'."""
    own = [torch.add(*ascent.potentials()) / 2 for ascent in selves]
    own_f, own_g = own if len(own) == 2 else own[0].chunk(2)
    f, g = cross.potentials()
    least = _of_difference(cross, torch.zeros_like(yardstick.value)).value
    size = _variation(cross, f - own_f, g - own_g)
    yardstick = yardstick._replace(potentials=size + _LEAST_VARIATION * (least * yardstick.reg).sqrt())
    if cross.term.spec.balanced:
        return yardstick
    # Mass that is made or destroyed adds to the value and moves no point. What moves them is the slope of the
    # potential, which is at least its variation over the width of the clouds.
    travel = _SLOPE_FACTOR * size.square() / (cross.survey.spread + yardstick.reg) + least
    return yardstick._replace(travel=torch.minimum(travel, yardstick.travel))


def own_terms(values: Sequence[Tensor]) -> Tensor:
    """Half the sum over the two self terms of a divergence, which may be stacked as one batch."""
    return (values[0].unflatten(0, (2, -1)).sum(0) if len(values) == 1 else values[0] + values[1]) / 2


def _of_difference(cross: Ascent, divergence: Tensor) -> Yardstick:
    term = cross.term
    return verdict.yardstick_of_divergence(
        divergence / cross.measures.mass_a,
        term.reg,
        cross.survey.spread,
        input_eps=torch.finfo(term.tensors[0].dtype).eps,
        wide_noise=cross.noise * torch.finfo(torch.float64).eps / cross.eps,
    )


def _of_divergence(ascents: Sequence[Ascent], needs_potentials: bool) -> list[Yardstick]:
    cross, *selves = ascents
    term, measures = cross.term, cross.measures
    divergence = cross.value() - own_terms([own.value() for own in selves])
    if not term.spec.balanced:
        divergence = divergence + term.reg / 2 * (measures.mass_a - measures.mass_b) ** 2
    yardstick = _of_difference(cross, divergence)
    if needs_potentials or not term.spec.balanced:
        yardstick = _with_own_potentials(yardstick, cross, selves)
    if len(selves) == 2:
        return [yardstick] * 3
    return [yardstick, _take(yardstick, torch.arange(len(divergence), device=divergence.device).repeat(2))]


def _take(yardstick: Yardstick, items: Tensor) -> Yardstick:
    return Yardstick._make(field[items] if isinstance(field, Tensor) else field for field in yardstick)


def _sizes(yardstick: Yardstick) -> Tensor:
    """(batch, 3): what the errors of the value, and of the gradients in the points and weights, are measured by."""
    return torch.cat([yardstick.value, yardstick.travel.abs(), yardstick.potentials + 0 * yardstick.value], 1)


def _deviation(values: Tensor, is_used: Tensor) -> Tensor:
    """The standard deviation over the points in use."""
    count = total(is_used)
    values = torch.where(is_used, values, 0)
    return (total(torch.where(is_used, values - total(values) / count, 0).square()) / count).sqrt()


class _Refinement:
    """The progress of one term. Each tensor is (batch, 1)."""

    def __init__(self, ascent: Ascent, needs_potentials: bool, rounds: int) -> None:
        self.ascent = ascent
        self.needs_potentials = needs_potentials
        error = ascent.state.error
        self.has_passed = torch.zeros_like(error, dtype=torch.bool)
        self.is_open = error >= 0  # neither passed nor given up
        self.judged_sizes = error.new_zeros(len(error), 3)
        self.change = torch.full_like(error, 0 if ascent.term.spec.symmetric else math.inf)
        self.rounds = rounds
        self.corrections = 0
        self.whole_solves = 0

    def advance(self, yardstick: Yardstick) -> bool:
        """One audit, and one round of work on the items that fail it. False if nothing was left to do."""
        # A divergence that turns out much smaller than it seemed needs all its terms more exactly.
        has_shrunk = (_sizes(yardstick) < self.judged_sizes / 2).any(1, keepdim=True)
        is_due = self.is_open | (self.has_passed & has_shrunk)
        items = is_due.nonzero()[:, 0]
        if not len(items):
            return False
        part = self.ascent.of_items(items)
        if part is not self.ascent:
            yardstick = _take(yardstick, items)
        state = part.state
        meets_tol = (state.reg <= part.term.reg) & (state.error + state.noise <= part.term.spec.tol)
        findings, excess = self._judge(part, yardstick, self.change[items], meets_tol)
        passes = meets_tol & (excess <= 1)
        self.has_passed[items] = passes
        self.judged_sizes[items] = _sizes(yardstick)
        goes_on = ~passes & (state.n_iter < part.max_iter) & (state.error >= 0)
        # Rounding in the widest type that hides the tolerance itself leaves nothing to try.
        goes_on &= (state.noise < part.term.spec.tol / 2) | (not part.is_wide)
        if not has_float64(part.geometry.device) and self.rounds:  # nor is there for a value that is all rounding
            goes_on &= ~verdict.is_too_noisy(part.noise, math.inf, yardstick)
        if self.rounds == _MOST_ROUNDS or self.whole_solves == 3:
            goes_on = torch.zeros_like(goes_on)
        self.is_open[items] = goes_on
        failing = goes_on.nonzero()[:, 0]
        if not len(failing):
            return False
        items = items[failing]
        part = self.ascent.of_items(items)
        excess = torch.where(meets_tol, excess, math.inf)[failing]
        change = self._improve(part, _take(yardstick, failing), Findings(*(x[failing] for x in findings)), excess)
        self.change[items] = change
        self.ascent.absorb(items, part)
        self.rounds += 1
        return True

    def _judge(self, part: Ascent, yardstick: Yardstick, change: Tensor, meets_tol: Tensor) -> tuple[Findings, Tensor]:
        """Tries ever dearer estimates until one passes."""
        state, geometry, spec = part.state, part.geometry, part.term.spec
        noise = part.noise
        is_judged = meets_tol

        def excess_of(findings: Findings) -> Tensor:
            excess = verdict.excess(findings, yardstick, noise)
            if self.needs_potentials:
                is_exact = (change == 0) & (not spec.symmetric)
                drift = findings.drift - is_exact * _IDLE_DRIFT * part.term.reg
                uncertainty = torch.maximum(drift / _DRIFT_LIMIT, change / _CHANGE_LIMIT)
                excess = torch.maximum(excess, uncertainty / yardstick.potentials)
            return torch.where(is_judged, excess.nan_to_num(math.inf, math.inf), 0)

        if spec.symmetric:
            findings = verdict.of_symmetric_solve(state.error, yardstick)
            return findings, excess_of(findings)
        row_masses = part.row_masses()
        mass: Tensor | float = 1.0
        if not spec.balanced:  # a sweep cannot resolve a lighter plan, which is finished in the log domain
            mass = total(row_masses)
            is_judged = meets_tol & (mass > LEAST_MASS)
            row_masses = torch.where(is_judged, row_masses / mass, part.measures.a)
        findings = verdict.worst_case(state.error + noise, yardstick, part.survey.spread, geometry.n, geometry.m)
        if (excess := excess_of(findings)).max() <= 1:
            return findings, excess
        evidence = _evidence(part, yardstick, row_masses, mass)
        # A plan that has failed once may have a thin bridge, whose strength a sample can overstate.
        if self.rounds == 0 and is_worth_sampling(geometry):
            findings = audit_sample(spec.backend, geometry, evidence)
            if (excess := torch.minimum(excess, excess_of(findings))).max() <= 1:
                return findings, excess
        findings = audit(part.backend, geometry, evidence)
        return findings, torch.minimum(excess, excess_of(findings))

    def _improve(self, part: Ascent, yardstick: Yardstick, findings: Findings, excess: Tensor) -> Tensor:
        """Returns how far the potential moved, or zero if it is now exact."""
        state, spec = part.state, part.term.spec
        noise = part.noise
        # An excess without a measure is an unmet tol, or potentials that have yet to be compared with tighter ones.
        tol = verdict.tighter_tol(state.error, excess.nan_to_num(posinf=5))
        is_short = state.error + state.noise > spec.tol
        tol = torch.where(is_short, (spec.tol - part.rounding) / 2, tol)
        lacks_bridge = is_short | verdict.lacks_bridge(findings, yardstick)
        cells = 0 if spec.symmetric else self._choose_cells(part, findings, bool(lacks_bridge.any()))
        if cells or verdict.is_too_noisy(noise, tol, yardstick).any():
            part.widen()

        before = g = state.g + state.shift
        is_whole = cells >= min(part.geometry.n, part.geometry.m)
        if cells:
            # A flow below this could cross the whole spread without showing in the value.
            harmless = verdict.VALUE_LIMIT * yardstick.value / (10 * part.survey.spread)
            goal = torch.zeros_like(tol) if self.needs_potentials else torch.minimum(tol / 30, harmless)
            g = _corrected(part, cells, goal)
            self.corrections += 1
            self.whole_solves += is_whole
            # Sweeps only settle the detail here. Were they asked for more, they would spend it on the bridges.
            tol = torch.where(is_short, tol, torch.maximum(tol, state.error / 4))
        compensated_noise = part.compensated_noise()
        compensates = (
            compensated_noise is not None and not verdict.is_too_noisy(compensated_noise, tol, yardstick).any()
        )
        part.resume(g, tol, ROUND_ITER << max(0, self.rounds - len(_CELLS)), compensates=compensates)
        if is_whole or spec.symmetric:
            return torch.zeros_like(tol)
        return _deviation(part.state.g + part.state.shift - before, part.measures.b > 0)

    def _choose_cells(self, part: Ascent, findings: Findings, lacks_bridge: bool) -> int:
        """How many cells the next correction has, or 0 for none."""
        geometry = part.geometry
        small, large = sorted((geometry.n, geometry.m))
        if part.backend.sum_error and small * large > _MOST_CORRECTED_PAIRS:
            return 0
        most = int(device_memory(geometry.device) / 256 / large)
        if isinstance(geometry, ShardedGeometry):  # each cell costs a pass over the pairs and an exchange
            most = min(most, _CELLS[2])
        may_solve_whole = small <= min(most, MOST_FACTORED)
        if self.needs_potentials and may_solve_whole:
            sharp = _SHARP_IF_LARGE if small > _LARGE_SIDE else _SHARP_IF_SMALL
            if (findings.sharpness > sharp).any():
                return small
        if not lacks_bridge and self.rounds < PLAIN_ROUNDS and not self.corrections:
            return 0
        cells = _CELLS[min(self.corrections, len(_CELLS) - 1)]
        is_last = self.corrections >= len(_CELLS) or small <= max(_SMALL_SIDE, 4 * cells)
        return small if may_solve_whole and is_last else min(cells, most)


def _evidence(part: Ascent, yardstick: Yardstick, row_masses: Tensor, mass: Tensor | float) -> Evidence:
    term, state, measures = part.term, part.state, part.measures
    reg = term.reg
    leak = torch.zeros_like(reg)
    for penalty, weights in zip(term.spec.penalties, (measures.a, measures.b), strict=True):
        if penalty.kind != EXACT:
            # Under KL the compliance is the mass over ρ, and under L2 it is 1 / ρ for each point.
            marginal = weights * mass * measures.mass_a
            compliance = total(torch.where(weights > 0, penalty.compliance(marginal), 0)) / total(marginal)
            leak = leak + reg * compliance
    return Evidence(
        soft=part.soft,
        row_masses=row_masses,
        g=state.g,
        weights=measures.b,
        residual=state.residual if term.spec.balanced else state.residual / mass,
        reg=reg,
        spread=part.survey.spread.to(reg.dtype),
        leak=leak,
        rounding=torch.full_like(reg, torch.finfo(term.tensors[0].dtype).eps),
        reach=yardstick.reach(state.error),
        travel=yardstick.travel,
        thinning=torch.ones_like(reg),
    )


def _corrected(part: Ascent, cells: int, tol: Tensor) -> Tensor:
    """The corrected g of each item, found for as many at a time as suits their size."""
    small, large = sorted((part.geometry.n, part.geometry.m))
    chunk = max(1, _CHUNK_ENTRIES // (large * small)) if cells >= small else 1
    potentials = []
    for items in torch.arange(part.geometry.batch, device=tol.device).split(chunk):
        own = part.of_items(items)
        term = own.term
        sides = list(map(Marginal, term.weights(), own.potentials(), term.spec.penalties))
        backend = select("auto", own.geometry) if own.backend.sum_error else own.backend
        g = corrected_potential(backend, own.geometry, sides, term.reg, own.survey.spread, cells, tol[items])
        potentials.append(torch.where(g.isfinite(), g, sides[1].potential))
    return torch.cat(potentials)
