"""Slow, plain, float64 answers that share no code with torchot."""

import os
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.optimize import linprog
from scipy.spatial.distance import cdist

import torchot

METRICS = ["sqeuclidean", "euclidean", "cityblock", "cosine", "spherical", 1.5]


def data_folder():
    if not os.path.isdir(folder := os.environ.get("TORCHOT_DATA", "")):
        pytest.skip("TORCHOT_DATA does not name the data folder")
    return Path(folder)


def linear_program(M, a, b):
    """The unregularised cost, by SciPy."""
    (n, m), costs = M.shape, array(M).ravel()
    constraints = np.concatenate([np.kron(np.eye(n), np.ones(m)), np.kron(np.ones(n), np.eye(m))])[:, costs < 1e25]
    options = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    return linprog(
        costs[costs < 1e25], A_eq=constraints, b_eq=np.concatenate([array(a), array(b)]), options=options
    ).fun


def metric_argument(metric):
    return torchot.costs.Power(metric) if isinstance(metric, float) else metric


def array(tensor):
    return tensor.detach().cpu().double().numpy()


def costs(x, y, metric="sqeuclidean"):
    x, y = array(x), array(y)
    if metric == "spherical":
        return torch.tensor(np.arccos(np.clip(1 - cdist(x, y, "cosine"), -1, 1)), device="cpu")
    return torch.tensor(cdist(x, y) ** metric if isinstance(metric, float) else cdist(x, y, metric), device="cpu")


def weights(*shape, dtype=torch.float64):
    values = torch.rand(*shape, dtype=dtype) + 0.2
    return values / values.sum(-1, keepdim=True)


def clouds(n=7, m=9, dim=2, dtype=torch.float64):
    return torch.rand(n, dim, dtype=dtype), torch.rand(m, dim, dtype=dtype) + 0.1, weights(n), weights(m)


def sinkhorn(M, a, b, reg, iterations=2000):
    """The plan, differentiable through every iteration."""
    g = torch.zeros_like(b)
    for _ in range(iterations):
        f = -reg * torch.logsumexp((g - M) / reg + b.log(), 1)
        g, before = -reg * torch.logsumexp((f[:, None] - M) / reg + a.log()[:, None], 0), g
        if (g - before).abs().max() < 1e-15:
            break
    return a[:, None] * b * ((f[:, None] + g - M) / reg).exp()


def kl(p, q):
    return (torch.xlogy(p, p) - torch.xlogy(p, q) - p + q).sum()


def objective(plan, M, a, b, reg):
    return (plan * M).sum() + reg * kl(plan, a[:, None] * b)


def marginal_error(plan, a, b):
    plan = plan.double()
    return ((plan.sum(-1) - a).abs().sum(-1) + (plan.sum(-2) - b).abs().sum(-1)) / a.sum(-1)


def close(found, expected, tolerance=1e-6):
    """Within ``tolerance`` of the largest expected entry."""
    found, expected = (torch.as_tensor(x, dtype=torch.float64, device="cpu").detach() for x in (found, expected))
    scale = expected.abs().max().item() if expected.numel() else 0
    torch.testing.assert_close(found, expected, rtol=0, atol=tolerance * (scale or 1))
