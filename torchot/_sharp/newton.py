"""Polishes the potentials until every cut balances, however little crosses it.

Newton's method runs on the logarithms of the flows, in which a cut that is e¹⁰⁰ out of balance is nearly linear.
Where it does not converge from the solver's potentials, it follows the solution down from a larger reg.
"""

import math

import torch
from torch import Tensor

from torchot._sharp.cuts import DenseProblem, linearise

# Convergence is quadratic, so a step of this size leaves an error near rounding.
_LAST_STEP = 1e-6
_LAST_STEP_OF_STAGE = 0.1
_DIRECT_STEPS = 20
_STAGE_STEPS = 6
_MOST_STAGES = 60
_LONGEST_MOVE = 2.0


def _newton(problem: DenseProblem, y: Tensor, last_step: float, max_iter: int) -> tuple[Tensor, Tensor]:
    """Returns the last iterate, and which items converged."""
    y = y.clone()
    converged = torch.zeros(len(y), dtype=torch.bool, device=y.device)
    items = torch.arange(len(y), device=y.device)
    for _ in range(max_iter):
        _, imbalance, jacobian, *_ = linearise(problem, y[items])
        step = torch.linalg.solve_ex(jacobian, -imbalance).result
        length = step.abs().amax(1)
        worst = imbalance.abs().amax(1)
        rounding = 16 * torch.finfo(y.dtype).eps * (1 + y[items].abs().amax(1))
        is_rounding = worst <= rounding
        done = (length <= last_step) | is_rounding
        # A nearly singular system asks for a move out of all proportion to the imbalance.
        damping = (_LONGEST_MOVE * (1 + worst) / length).clamp_max(1)
        y[items] += torch.where(is_rounding[:, None], 0, damping[:, None] * step)
        converged[items] = done
        running = ~done & length.isfinite()
        if not running.any():
            break
        if not running.all():
            items = items[running]
            problem = problem.select(running)
    return y, converged


def _anneal(problem: DenseProblem, y: Tensor) -> tuple[Tensor, Tensor]:
    """Solves at temperature · reg, for temperatures that fall to 1, each item at its own pace.

    In a sharp plan g is nearly linear in reg, so the last two stages predict the next.
    """
    start = linearise(problem, y)
    log_scales = start.tree.log_scales
    depths = torch.where(log_scales.isfinite(), problem.b.amax(1, keepdim=True).log() - log_scales, 0)
    attempt = ((depths + start.imbalance.abs()).amax(1, keepdim=True) / 2).clamp_min(2)
    reached = torch.full_like(attempt, math.inf)
    ratio = torch.full_like(attempt, 2)
    potential = y.clone()  # g over the final reg, at the temperature reached
    slope = torch.zeros_like(y)
    for _ in range(_MOST_STAGES):
        items = (reached[:, 0] > 1).nonzero()[:, 0]
        if not len(items):
            break
        stage = problem.select(items)
        temperature = attempt[items]
        has_begun = reached[items].isfinite()
        change = torch.where(has_begun, temperature - reached[items], 0)
        guess = (potential[items] + change * slope[items]) / temperature
        found, converged = _newton(
            stage._replace(reg=stage.reg * temperature), guess, _LAST_STEP_OF_STAGE, _STAGE_STEPS
        )
        found *= temperature
        converged = converged[:, None]
        slope[items] = torch.where(converged & (change < 0), (found - potential[items]) / change, slope[items])
        potential[items] = torch.where(converged, found, potential[items])
        reached[items] = torch.where(converged, temperature, reached[items])
        ratio[items] = torch.where(converged, ratio[items] ** 1.5, ratio[items].sqrt()).clamp(1.05, 8)
        attempt = torch.where(reached.isfinite(), (reached / ratio).clamp_min(1), 4 * attempt)
    return _newton(problem, potential, _LAST_STEP, _DIRECT_STEPS)


def polish(problem: DenseProblem, y: Tensor) -> tuple[Tensor, Tensor]:
    """Returns y = g / reg at the optimum, and which items reached it. The others keep the y that they came with."""
    problem = problem._replace(b=problem.b * problem.live_columns())
    y = torch.where(problem.b > 0, y, 0)
    polished, converged = _newton(problem, y, _LAST_STEP, _DIRECT_STEPS)
    if not converged.all():
        failed = ~converged
        polished[failed], converged[failed] = _anneal(problem.select(failed), y[failed])
    return torch.where(converged[:, None], polished, y), converged
