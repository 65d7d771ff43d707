"""Solves transport problems in float64 NumPy, with no code from torchot.

A regularised problem is solved through its dual, Σ φ_a(f) + Σ φ_b(g) − Σ Ω*(f ⊕ g − C), by a damped Newton method
with a dense factorisation, while reg is lowered in stages. An unregularised one goes to POT's network simplex.
Nothing rests on either solver: ``optimality_error`` checks the conditions for an optimum from the answer alone.

Throughout, ``surplus`` is the matrix f ⊕ g − C, and all weights are positive.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.special import wrightomega

FORBIDDEN = 1e9  # Costs from here up are masks.
_TINY = 1e-120  # Smaller numbers are raised to this, since subnormal ones slow the linear algebra a hundredfold.


@dataclass
class Marginal:
    """The weights of one side, and the penalty for missing them: "exact", "KL" or "L2"."""

    weights: np.ndarray
    penalty: str = "exact"
    rho: float = np.inf

    def demand(self, f):
        """Returns φ′(f), the mass that the potential asks for."""
        if self.penalty == "KL":
            return self.weights * np.exp(-f / self.rho)
        return self.weights - f / self.rho

    def curvature(self, f):
        """Returns −φ″(f)."""
        return (self.demand(f) if self.penalty == "KL" else np.ones_like(f)) / self.rho

    def gain(self, f, step):
        """Returns Σ φ(f + step) − φ(f), without cancellation."""
        if self.penalty == "KL":
            return -self.rho * self.demand(f) @ np.expm1(-step / self.rho)
        return self.demand(f + step / 2) @ step

    def weight_gradient(self, f):
        """Returns the derivative of φ(f) in the weights."""
        return -self.rho * np.expm1(-f / self.rho) if self.penalty == "KL" else f


@dataclass
class Entropic:
    reg: float

    def unit(self, side):
        """Returns the change of a potential that changes its point's mass by about that mass."""
        return self.reg

    def plan(self, surplus, rows, columns):
        return np.exp(surplus / self.reg) * rows.weights[:, None] * columns.weights

    def conjugate(self, plan):
        """Returns Σ Ω*(surplus), up to a constant."""
        return self.reg * plan.sum()

    def curvature(self, plan):
        return plan / self.reg

    def balance_rows(self, surplus, f, rows, columns):
        """Returns the step in f that gives each row the mass that it asks for, and the plan after that step."""
        kernel = surplus / self.reg
        kernel += np.log(columns.weights)
        top = kernel.max(1)
        kernel -= top[:, None]
        np.exp(np.maximum(kernel, np.log(_TINY), out=kernel), out=kernel)
        sums = kernel.sum(1)
        log_density = top + np.log(sums)
        if rows.penalty == "L2":
            # The mass p solves p·ρ/reg + log p = constant, whose root is Wright's omega function.
            room = rows.rho * rows.weights - f
            scaled_mass = wrightomega(np.log(rows.weights * rows.rho / self.reg) + log_density + room / self.reg)
            step = room - self.reg * scaled_mass
            mass = scaled_mass * self.reg / rows.rho
        else:
            step = -(log_density + f / rows.rho) / (1 / self.reg + 1 / rows.rho)
            mass = rows.demand(f + step)
        kernel *= (np.maximum(mass, _TINY) / sums)[:, None]
        return step, kernel


@dataclass
class Quadratic:
    """Has the methods of ``Entropic``, for ½‖P‖². Its marginals are exact or have the L2 penalty."""

    reg: float

    def unit(self, side):
        return self.reg * side.weights.mean()

    def plan(self, surplus, rows, columns):
        return np.maximum(surplus, 0) / self.reg

    def conjugate(self, plan):
        return self.reg * (plan**2).sum() / 2

    def curvature(self, plan):
        return (plan > 0) / self.reg

    def balance_rows(self, surplus, f, rows, columns):
        # Supposing that the k best partners are the support gives a step that is never too small.
        totals = np.sort(-surplus, axis=1).cumsum(1)
        counts = np.arange(1, surplus.shape[1] + 1)
        step = ((self.reg * rows.demand(f)[:, None] + totals) / (counts + self.reg / rows.rho)).min(1)
        if rows.penalty == "L2":
            step = np.minimum(step, rows.rho * rows.demand(f))
        return step, self.plan(surplus + step[:, None], rows, columns)


def _newton_direction(regulariser, plan, f, g, rows, columns, damping):
    """Returns the step in g, with f eliminated, and the dual's slope along it."""
    curvature = regulariser.curvature(plan)
    least = 1 / regulariser.reg if isinstance(regulariser, Quadratic) else 1e20 * _TINY / regulariser.reg
    row_scale = np.maximum(curvature.sum(1) + rows.curvature(f), least) ** -0.5
    column_scale = np.maximum(curvature.sum(0) + columns.curvature(g), least) ** -0.5
    curvature *= row_scale[:, None]
    curvature *= column_scale
    curvature += _TINY
    hessian = -(curvature.T @ curvature) - _TINY
    hessian[np.diag_indices(len(g))] += 1 + damping
    gradient = columns.demand(g) - plan.sum(0)
    factor = cho_factor(hessian.T, overwrite_a=True, check_finite=False)
    direction = column_scale * cho_solve(factor, column_scale * gradient, check_finite=False)
    return direction, gradient @ direction


def _maximise_dual(regulariser, costs, rows, columns, f, g, tolerance):
    """Alternates a sweep of exact block updates with a Newton step, until no column is off by ``tolerance``."""
    unit = regulariser.unit(columns)
    # Updating the surplus by steps keeps it accurate on the support, however large the potentials are.
    surplus = f[:, None] + g - costs
    step, _ = regulariser.balance_rows(surplus, f, rows, columns)
    f = f + step
    surplus += step[:, None]
    radius = 100.0
    errors = []
    for _ in range(200):
        step, _ = regulariser.balance_rows(surplus.T, g, columns, rows)
        errors.append(np.abs(step).max() / unit)
        has_stalled = len(errors) > 4 and errors[-5] / 2 < errors[-1] < 1e-10
        if errors[-1] < tolerance or has_stalled:
            break
        g = g + step
        surplus += step
        step, plan = regulariser.balance_rows(surplus, f, rows, columns)
        f = f + step
        surplus += step[:, None]

        # With this damping no potential moves by much more than ``radius`` units.
        damping = max(errors[-1] / radius, 1e-13)
        direction, slope = _newton_direction(regulariser, plan, f, g, rows, columns, damping)
        conjugate = regulariser.conjugate(plan)
        for length in 0.25 ** np.arange(12):
            step_g = length * direction
            trial = surplus + step_g
            with np.errstate(over="ignore", invalid="ignore"):
                step_f, trial_plan = regulariser.balance_rows(trial, f, rows, columns)
                gain = rows.gain(f, step_f) + columns.gain(g, step_g) + conjugate - regulariser.conjugate(trial_plan)
            rounding = 1e-14 * (conjugate + plan.sum(0) @ np.abs(step_g))
            if gain >= 0.1 * length * slope - rounding:
                f = f + step_f
                g = g + step_g
                surplus = trial + step_f[:, None]
                break
        radius = min(radius * 4, 1e12) if length == 1 else max(radius * length, 1)
    if rows.penalty == columns.penalty == "exact":
        shift = (rows.weights @ f - columns.weights @ g) / (2 * rows.weights.sum())
        return f - shift, g + shift
    return f, g


def solve_regularised(regulariser, costs, rows, columns, start=None, start_error=None):
    """Returns the potentials. A ``start`` comes with a bound on how far it is from them."""
    if len(rows.weights) < len(columns.weights):
        return solve_regularised(regulariser, costs.T.copy(), columns, rows, start and start[::-1], start_error)[::-1]
    if start is None:
        start = np.zeros(costs.shape[0]), np.zeros(costs.shape[1])
        start_error = np.ptp(costs[costs < FORBIDDEN]) / 10
    f, g = start
    stages = int(np.log(max(start_error / regulariser.unit(columns), 1)) / np.log(3))
    previous_g = None
    for stage in range(stages, -1, -1):
        hotter = replace(regulariser, reg=regulariser.reg * 3.0**stage)
        f, solved_g = _maximise_dual(hotter, costs, rows, columns, f, g, tolerance=1e-4 if stage else 1e-12)
        # The potentials are nearly linear in reg.
        g = solved_g if previous_g is None else solved_g + (solved_g - previous_g) / 3
        previous_g = solved_g
    return f, solved_g


def solve_symmetric(regulariser, costs, side, start=None):
    """Returns the potential of an entropic problem from a measure to itself, by the averaged fixed point."""
    f = np.zeros(len(costs)) if start is None else start
    for _ in range(200):
        step, _ = regulariser.balance_rows(f[:, None] + f - costs, f, side, side)
        f = f + step / 2
        if np.abs(step).max() < 1e-13 * regulariser.reg:
            break
    return f


def optimality_error(regulariser, costs, rows, columns, f, g):
    """Returns the worst relative error of any point's mass, beyond what rounding the potentials explains.

    The plan is a function of the potentials, so they are optimal exactly when this is zero.
    """
    surplus = f[:, None] + g - costs
    row_step, _ = regulariser.balance_rows(surplus, f, rows, columns)
    column_step, _ = regulariser.balance_rows(surplus.T, g, columns, rows)
    rounding = 4e-15 * (np.abs(f).max() + np.abs(g).max())
    return (np.abs(np.concatenate([row_step, column_step])).max() - rounding) / regulariser.unit(columns)


def solve_exact(costs, a, b):
    """Returns the potentials, the plan, and the worst relative violation of the conditions for an optimum."""
    import ot

    allowed = costs < FORBIDDEN
    # POT needs costs that are finite and not negative, and loses digits to a huge one.
    least = costs.min()
    span = costs[allowed].max() - least
    plan, log = ot.emd(a, b, np.where(allowed, costs - least, 1e3 * span), numItermax=10**8, log=True)
    shift = (a @ log["u"] - b @ log["v"]) / (2 * a.sum())
    f = log["u"] - shift + least
    g = log["v"] + shift
    surplus = f[:, None] + g - costs
    missing_mass = np.abs(plan.sum(1) - a).sum() + np.abs(plan.sum(0) - b).sum() + plan[~allowed].sum()
    gap = -(plan[allowed] * surplus[allowed]).sum() / a.sum()
    return f, g, plan, max(missing_mass / a.sum(), surplus.max() / span, gap / span)
