"""Holds the findings of an audit to what ``converged`` promises: the value to 1 %, gradients and maps to 3 %.

These formulas use arithmetic alone, so that they serve numbers on the short way and NumPy arrays on the general one.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch

from torchot._audit.evidence import Findings
from torchot._audit.graph import LEAST_TRAVEL
from torchot._geometry.base import Form
from torchot._geometry.clouds import Clouds
from torchot._geometry.grid import Grid
from torchot._geometry.matrix import Matrix

# Each limit is about half of the promise, since the findings are estimates. tests/accuracy checks that this is enough.
VALUE_LIMIT = 0.004
_GRADIENT_LIMIT = 0.015
_PLAN_LIMIT = 0.02
_JUMP_LIMIT = 0.025
# The solver's allowance for rounding bounds one exponent. In the objective they average out to below this share.
_OBJECTIVE_NOISE = 0.1
# An error in the points of 1.5 % of this many roundings is below one rounding.
_INPUT_ROUNDINGS = 30
# No gap that costs less than this many times reg can hide a flow, since its ends lie in cells that are that small.
_LEAST_REACH = 100


class Yardstick(NamedTuple):
    """The true sizes that errors are measured against, for a plan of mass 1 and in the units of the cost."""

    value: Any
    travel: Any  # as in ``Evidence``
    reg: Any
    judges_plan: bool  # whether the gradient in the costs is read, which is the plan itself
    judges_map: bool  # whether the gradient in the points is
    potentials: Any = math.inf  # how much the gradient in the weights varies, if that may be read

    def of_items(self, items: np.ndarray) -> "Yardstick":
        return Yardstick._make(field[items] if isinstance(field, np.ndarray) else field for field in self)

    def reach(self, error: Any) -> Any:
        """At most half the marginal error hides inside cells. This holds its cost to 2 % of the value."""
        return _LEAST_REACH * self.reg + 0.04 * self.value / (error + 1e-30)


def yardstick_of_transport(form: Form, value: Any, reg: Any, noise: Any) -> Yardstick:
    """For a value that is read by itself. ``noise`` is the solver's allowance for rounding."""
    # Costs of both signs can cancel in the value, down to their rounding.
    size = abs(value) + 100 * noise * reg
    if isinstance(form, Clouds):
        return Yardstick(size, -size, reg, judges_plan=False, judges_map=True)
    if isinstance(form, Matrix) and form.name == "M":
        return Yardstick(size, 100 * reg, reg, judges_plan=True, judges_map=False)
    if isinstance(form, Grid):
        return Yardstick(size, 100 * reg, reg, judges_plan=False, judges_map=False)
    # A metric function hides how far its points travel, so they are taken to move by no more than the blur.
    return Yardstick(size, size * reg / (2 * size + reg), reg, judges_plan=True, judges_map=True)


def yardstick_of_divergence(divergence: Any, reg: Any, spread: Any, *, input_eps: float, wide_noise: Any) -> Yardstick:
    """For each term of a debiased value. ``wide_noise`` is the allowance for rounding in the widest type.

    A cloud that is displaced by d has the divergence d² and the gradient 2d. So the divergence is also the squared size
    of its gradient, and says how much more finely than usual all three terms must be solved for their difference.
    """
    floor = (_INPUT_ROUNDINGS * input_eps) ** 2 * spread + 2 * _least_value(wide_noise, reg)
    size = abs(divergence) + floor
    return Yardstick(size, size, reg, judges_plan=False, judges_map=True)


def is_negative_by_rounding(divergence: Any, cross_value: Any, dtype: torch.dtype) -> Any:
    """Whether a divergence should read 0, so that its root or logarithm is no NaN. Some costs give a true minus."""
    return (divergence < 0) & (divergence > -value_rounding(dtype) * abs(cross_value))


def value_rounding(dtype: torch.dtype) -> float:
    """The share of the cross term's value by which rounding may move a divergence."""
    return torch.finfo(dtype).eps + 1e-13


def _least_value(noise: Any, reg: Any) -> Any:
    """The value of which rounding at this ``noise`` takes half the limit."""
    return 2 * _OBJECTIVE_NOISE * noise * reg / VALUE_LIMIT


def excess(findings: Findings, yardstick: Yardstick, noise: Any) -> Any:
    """About the largest ratio of an estimated error to its limit. The solve is done when this is at most 1."""
    travel, reg = findings.travel, yardstick.reg
    value_gap = findings.value_gap + reg * (findings.jump**2 / 2 + _OBJECTIVE_NOISE * noise)
    # A relative error in the plan's entries moves a point's image by that share of the blur, √(reg / 2).
    of_entries = (findings.jump / _JUMP_LIMIT) ** 2 * (travel + reg / 2) / travel
    of_value = (value_gap / (VALUE_LIMIT * yardstick.value)) ** 2
    of_map = yardstick.judges_map * findings.displacement / (_GRADIENT_LIMIT**2 * travel)
    of_plan = yardstick.judges_plan * (findings.plan_error / _PLAN_LIMIT) ** 2
    return (of_entries * of_entries + of_value * of_value + of_map * of_map + of_plan * of_plan) ** 0.25


def worst_case(error: Any, yardstick: Yardstick, spread: Any, n: int, m: int) -> Findings:
    """What an audit would find if all of the marginal error had to cross the whole spread through one pair.

    Where even that passes, as it mostly does in float64 and on a few dozen points, no audit is needed.
    """
    flow, travel = error / 2, yardstick.travel
    is_unknown = travel < 0
    least_travel = LEAST_TRAVEL * yardstick.reg
    travel = is_unknown * (-travel * least_travel / (abs(travel) + least_travel)) + (travel + abs(travel)) / 2
    displacement = flow * flow * max(n, m) * spread
    return Findings(error, flow * (n * m) ** 0.5, displacement, flow * spread, travel, spread, 0 * error)


def of_symmetric_solve(error: Any, yardstick: Yardstick) -> Findings:
    """The findings for a measure's transport to itself, which needs no audit.

    Its potentials are equal, so no mass has to cross any gap. Its Hessian in that one potential is within a factor of
    two of the identity, so the entries' relative error is that of the marginals.
    """
    none = 0 * error
    travel = abs(yardstick.travel)
    return Findings(3 * error, none, none, error * error * yardstick.reg, travel, error * yardstick.reg, none)


def tighter_tol(error: Any, excess: Any) -> Any:
    """The marginal error at which a plan that failed should pass with room to spare, at most 300 times smaller.

    The room grows with the excess, which is above 1: the longer the way, the less the slow errors keep pace.
    """
    return error * (1 / (2.5 * excess - 1) + 1 / 300) + 1e-16


def lacks_bridge(findings: Findings, yardstick: Yardstick) -> Any:
    """Whether mass has yet to cross a gap, which more sweeps would take very long to achieve."""
    return findings.value_gap > VALUE_LIMIT * yardstick.value


def is_too_noisy(noise: Any, tol: Any, yardstick: Yardstick) -> Any:
    """Whether the costs must be computed in a wider type."""
    return (noise > tol / 3) | (_least_value(noise, yardstick.reg) > yardstick.value)
