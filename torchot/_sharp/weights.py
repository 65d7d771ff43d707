"""Weights in the log domain, where a zero weight must keep its one-sided gradient."""

import torch
from torch import Tensor

# Only an entry whose factor is zero can have a larger logarithm, and the product must not be NaN.
LARGEST_EXPONENT = 300


def split_weights(weights: Tensor) -> tuple[Tensor, Tensor]:
    """Returns (logs, factors) with weights = exp(logs) · factors. The factor is 1 unless the weight is zero."""
    is_zero = weights == 0
    return torch.where(is_zero, 1, weights).log(), torch.where(is_zero, weights, 1)
