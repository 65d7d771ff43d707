"""Accuracy, measured in float64 by code that shares nothing with torchot."""

from typing import Any

import numpy as np
import torch

from benchmarks.datasets import squared_distances
from tests.accuracy import reference


def as_array(values: Any) -> np.ndarray:
    return np.asarray(values.detach().cpu() if isinstance(values, torch.Tensor) else values, dtype=np.float64)


def marginal_error(plan: Any, a: Any, b: Any) -> float:
    """The worst over a batch."""
    plan = as_array(plan)
    return float((np.abs(plan.sum(-1) - a).sum(-1) + np.abs(plan.sum(-2) - b).sum(-1)).max())


def sampled_error(result: Any, x: torch.Tensor, y: torch.Tensor, reg: float, count: int) -> float:
    """The marginal error between uniform clouds, from the exact sums of ``count`` rows and as many columns."""
    (x, y), (f, g) = ((side.detach().cpu().double() for side in pair) for pair in ((x, y), result.potentials))
    error = 0.0
    for points, own, others, theirs in ((x, f, y, g), (y, g, x, f)):
        places = torch.linspace(0, len(points) - 1, count).long().split(max(1, 10**7 // len(others)))
        sums = [((own[i, None] + theirs - torch.cdist(points[i], others) ** 2) / reg).exp().mean(1) for i in places]
        error += (torch.cat(sums) - 1).abs().mean().item()
    return error


def grid_error(u: np.ndarray, v: np.ndarray, a: np.ndarray, b: np.ndarray, reg: float) -> float:
    """The marginal error of the plan exp((u ⊕ v − C) / reg) between square images."""
    axis = np.arange(len(a)) / len(a)
    kernel, shift = np.exp(-((axis[:, None] - axis) ** 2) / reg), (u.max() - v.max()) / 2
    left, right = np.exp((u - shift) / reg), np.exp((v + shift) / reg)
    return float(
        np.abs(left * (kernel @ right @ kernel) - a).sum() + np.abs(right * (kernel @ left @ kernel) - b).sum()
    )


def relative_error(found: Any, true: np.ndarray) -> float:
    return float(np.linalg.norm(as_array(found) - true) / np.linalg.norm(true))


def converged_plan(x: np.ndarray, y: np.ndarray, reg: float) -> np.ndarray:
    """Sinkhorn with uniform weights to 1e-7, with the scalings absorbed now and then."""
    costs, f, g = squared_distances(x, y), np.zeros(len(x)), np.zeros(len(y))
    for stage in (64 * reg, 16 * reg, 4 * reg, *[reg] * 500):
        kernel, v = np.exp((f[:, None] + g - costs) / stage), np.ones(len(y))
        kernel[kernel < 1e-100] = 0
        for _ in range(50):
            u = 1 / (len(x) * (kernel @ v))
            v = np.sqrt(u * v) if x is y else 1 / (len(y) * (u @ kernel))
        plan = u[:, None] * kernel * v
        if stage == reg and marginal_error(plan, 1 / len(x), 1 / len(y)) < 1e-7:
            return plan
        f, g = f + stage * np.log(u), g + stage * np.log(v)
    raise RuntimeError("the reference did not converge")


def divergence_gradient(x: np.ndarray, y: np.ndarray, reg: float) -> np.ndarray:
    return 2 * (converged_plan(x, x, reg) @ x - converged_plan(x, y, reg) @ y)


def divergence_by_newton(x: np.ndarray, y: np.ndarray, reg: float) -> tuple[float, np.ndarray]:
    """The divergence between uniform clouds and its gradient in x, where Sinkhorn's iteration would take too long."""
    regulariser = reference.Entropic(reg)

    def transport(first: np.ndarray, second: np.ndarray) -> tuple[float, np.ndarray]:
        costs = squared_distances(first, second)
        rows, columns = (reference.Marginal(np.full(size, 1 / size)) for size in costs.shape)
        if first is second:
            f = g = reference.solve_symmetric(regulariser, costs, rows)
        else:
            f, g = reference.solve_regularised(regulariser, costs, rows, columns)
        return f.mean() + g.mean(), np.exp((f[:, None] + g - costs) / reg) / costs.size

    (cross, cross_plan), (own_x, own_plan), (own_y, _) = transport(x, y), transport(x, x), transport(y, y)
    return cross - (own_x + own_y) / 2, 2 * (own_plan @ x - cross_plan @ y)
