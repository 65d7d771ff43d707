"""Costs between points, and their gradients, in NumPy."""

import numpy as np
from scipy.spatial.distance import cdist

_EXPONENTS = {"sqeuclidean": 2.0, "euclidean": 1.0}


def _lengths(points):
    return np.linalg.norm(points, axis=1, keepdims=True)


def cost_matrix(x, y, metric):
    if metric == "cosine":
        # This form of 1 − cos does not cancel at small angles.
        return cdist(x / _lengths(x), y / _lengths(y), "sqeuclidean") / 2
    return cdist(x, y, metric) if isinstance(metric, str) else cdist(x, y) ** metric


def point_gradient(x, y, metric, plan):
    """Returns the gradient of ⟨plan, C(x, y)⟩ in x. It is zero at a kink of the cost."""
    if metric == "cityblock":
        return np.stack([(plan * np.sign(x[:, [k]] - y[:, k])).sum(1) for k in range(x.shape[1])], axis=1)
    if metric == "cosine":
        directions = x / _lengths(x)
        pull = plan @ (y / _lengths(y))
        return (directions * (directions * pull).sum(1, keepdims=True) - pull) / _lengths(x)
    exponent = _EXPONENTS.get(metric, metric)
    if exponent != 2:
        distances = cdist(x, y)
        plan = plan * np.where(distances > 0, distances, np.inf) ** (exponent - 2)
    centre = y.mean(0)
    return exponent * (plan.sum(1, keepdims=True) * (x - centre) - plan @ (y - centre))
