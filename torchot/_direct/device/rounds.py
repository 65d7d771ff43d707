"""The rounds of solvers/_refinement.py that need only more sweeps or more digits, judged on the host."""

from typing import NamedTuple

import numpy as np
import torch

from torchot._audit import verdict
from torchot._audit.device import audit_on_device, audit_sample_on_device
from torchot._audit.evidence import Findings
from torchot._audit.route import is_worth_sampling
from torchot._backends.base import COMPENSATED_EPS, COMPENSATED_ROUNDING
from torchot._backends.cuda.solve.arguments import Source
from torchot._backends.cuda.solve.audit import Plan, can_audit
from torchot._direct.device.gradient import MeasuredGradient
from torchot._direct.device.solve import DeviceSolve
from torchot._direct.device.term import DeviceTerm, upload
from torchot.solvers._refinement import PLAIN_ROUNDS, ROUND_ITER


class _Failure(NamedTuple):
    """Which ``items`` of a term failed their audit, and the ``tol`` at which they should pass."""

    items: np.ndarray
    tol: np.ndarray
    is_noisy: bool


def passes_audit(solve: DeviceSolve, gradient: MeasuredGradient | None) -> bool:
    """Whether every item of every term keeps the promise of the default tol, now or after a few more sweeps."""
    while all(term.meets_tol() for term in solve.terms):
        if gradient is not None and not solve.is_small:
            gradient.launch(solve)
            solve.read()
        yardstick = _yardstick(solve, gradient)
        failures = {}
        for term in solve.terms:
            if not yardstick.has_shrunk_since(term.passed_by).any():
                continue
            findings, excess = _judge(solve, term, yardstick)
            fails = ~(excess <= 1)
            if not fails.any():
                term.passed_by = yardstick
                continue
            if findings is None or solve.rounds == PLAIN_ROUNDS:
                return False
            tol = verdict.tighter_tol(term.state.error, excess)
            is_noisy = fails & verdict.is_too_noisy(term.noise, tol, yardstick)
            # A round of sweeps is a few launches, and a correction thousands. Between near copies, whose value is so
            # small that any flow looks like a missing bridge, sweeps are all it takes. So they go on until they stall.
            has_stalled = term.state.error > term.asked_tol
            lacks_bridge = has_stalled & verdict.lacks_bridge(findings, yardstick)
            needs_more = lacks_bridge | (is_noisy & (not term.may_widen))
            is_spent = term.state.n_iter >= term.method.givens.max_iter
            if (fails & (needs_more | is_spent | np.isnan(tol))).any():
                return False
            failures[term] = _Failure(fails, tol, bool(is_noisy.any()))
        if not failures:
            return True
        _take_round(solve, failures, yardstick)
    return False


def _take_round(solve: DeviceSolve, failures: dict[DeviceTerm, _Failure], yardstick: verdict.Yardstick) -> None:
    if noisy := [term for term, failure in failures.items() if failure.is_noisy]:
        needs_float64 = any(_needs_float64(term, failure, yardstick) for term, failure in failures.items())
        no_failure = _Failure(np.zeros(solve.geometry.batch, bool), np.zeros(solve.geometry.batch), is_noisy=False)
        for term in solve.widen(noisy, may_compensate=not needs_float64):
            failures.setdefault(term, no_failure)
    for term, failure in failures.items():
        _tighten(term, failure.items, failure.tol)
    solve.run([term for term in solve.terms if term in failures], ROUND_ITER)
    solve.rounds += 1


def _needs_float64(term: DeviceTerm, failure: _Failure, yardstick: verdict.Yardstick) -> bool:
    """Whether even pairs of floats would be too noisy."""
    noise = 2 * COMPENSATED_ROUNDING + term.noise * COMPENSATED_EPS / term.givens.eps
    return failure.is_noisy and bool((failure.items & verdict.is_too_noisy(noise, failure.tol, yardstick)).any())


def _tighten(term: DeviceTerm, fails: np.ndarray, tol: np.ndarray) -> None:
    """The items that passed repeat their last sweep, and so stay as they are."""
    device = term.geometry.device
    max_iter = np.minimum(term.state.n_iter + fails * ROUND_ITER, term.method.givens.max_iter)
    term.asked_tol = tol = np.where(fails, tol, term.method.spec.tol)
    term.go_on(repeats=~fails, most_cooling=1, max_iter=upload(max_iter, device), tol=upload(tol, device))


def _yardstick(solve: DeviceSolve, gradient: MeasuredGradient | None) -> verdict.Yardstick:
    cross, *selves = solve.terms
    rounding = verdict.rounding_of(solve.geometry.dtype, cross.noise, cross.eps)
    if selves:
        divergence = (cross.value() - (selves[0].value() + selves[1].value()) / 2) / cross.mass
        yardstick = verdict.yardstick_of_divergence(divergence, solve.reg, solve.spread, rounding)
    else:
        yardstick = verdict.yardstick_of_transport(solve.form, cross.value() / cross.mass, solve.reg, cross.noise)
    if gradient is None:
        return yardstick
    return verdict.with_gradient(yardstick, gradient.squared_slope(solve), solve.geometry, solve.spread, rounding)


def _judge(solve: DeviceSolve, term: DeviceTerm, yardstick: verdict.Yardstick) -> tuple[Findings | None, np.ndarray]:
    """Tries ever dearer estimates until one passes. There are no findings if the last is beyond the kernels."""
    geometry, error = term.geometry, term.state.error
    if term.method.spec.symmetric:
        findings = verdict.of_symmetric_solve(error, yardstick)
        return findings, verdict.excess(findings, yardstick, error, term.noise)
    findings = verdict.worst_case(error + term.noise, yardstick, solve.spread, geometry.n, geometry.m)
    excess = verdict.excess(findings, yardstick, error, term.noise)
    if (excess <= 1).all():
        return findings, excess

    a, b, _, *_, soft, _ = map(term.machine.address, term.method.program.ports)
    plan = Plan(soft, a, term.address("g"), b, term.address("residual"))
    reach, travel = (upload(own, geometry.device) for own in (yardstick.reach(error), yardstick.travel))
    input_eps = torch.finfo(solve.geometry.dtype).eps
    numbers: list[Source] = [solve.reg, term.givens.spread, 0, input_eps, reach, travel, 1]
    # A plan that has failed once may have a thin bridge, whose strength a sample can overstate.
    audits = [audit_sample_on_device] if solve.rounds == 0 and is_worth_sampling(geometry) else []
    if can_audit(geometry):
        audits.append(audit_on_device)
    for audit in audits:
        findings = Findings(*audit(term.backend, geometry, plan, numbers).cpu().numpy())
        excess = np.fmin(excess, verdict.excess(findings, yardstick, error, term.noise))
        if (excess <= 1).all():
            break
    return findings if can_audit(geometry) else None, excess
