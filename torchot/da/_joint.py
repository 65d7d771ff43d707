"""A loss on features and labels together."""

from typing import Any

import torch
from torch import Tensor

from torchot._api import Reg, solve
from torchot._arguments import choice, number
from torchot._data import common_device, common_dtype, read, to_tensor
from torchot._module import REDUCTIONS, Transport, reduced
from torchot._numerics import matmul, no_autocast
from torchot._options import Options
from torchot._transforms import is_transformed


class JointOTLoss(Transport):
    """OT between two minibatches for the cost ``feature_weight`` · ‖zₛ − zₜ‖² + ``label_weight`` · H(yₛ, ŷₜ).

    H is the cross-entropy of a target's prediction under a source's label. This is the DeepJDOT loss and, with
    ``unbalanced``, the JUMBOT one; add it to the source's own classification loss. It is called on the source's
    features (..., n, d) and labels, as classes (..., n) or probabilities (..., n, c), and the target's features
    (..., m, d) and logits (..., m, c). It takes the ``options`` of ``solve``, and ``reduction`` as ``OTLoss`` does.

    >>> loss = torchot.da.JointOTLoss()
    >>> features, labels = torch.tensor([[0.0], [1.0]]), torch.tensor([0, 1])
    >>> round(loss(features, labels, features + 1, torch.zeros(2, 2)).item(), 3)
    1.693
    """

    def __init__(
        self,
        reg: Reg = None,
        *,
        feature_weight: float = 1.0,
        label_weight: float = 1.0,
        reduction: str = "mean",
        **options: Any,
    ) -> None:
        super().__init__(reg, Options.of_keywords(options))
        self.feature_weight = number("feature_weight", feature_weight, "a finite number, zero or above", zero=True)
        self.label_weight = number("label_weight", label_weight, "a finite number, zero or above", zero=True)
        self.reduction = choice("reduction", reduction, REDUCTIONS)

    def forward(self, features_s: Tensor, labels_s: Tensor, features_t: Tensor, logits_t: Tensor) -> Tensor:
        x, y, logits = (
            read(name, value, 2)
            for name, value in (("features_s", features_s), ("features_t", features_t), ("logits_t", logits_t))
        )
        dtype, labels = common_dtype([x, y, logits]), to_tensor("labels_s", labels_s)
        if x.size(1) != y.size(1) or y.size(0) != logits.size(0):
            shapes = ", ".join(f"{argument.name} {tuple(argument.values.shape)}" for argument in (x, y, logits))
            raise ValueError(f"the shapes are {shapes}; they must be (..., n, d), (..., m, d) and (..., m, classes)")
        with no_autocast(common_device([x, y, logits])):
            chances = self._chances(labels, x.size(0), logits.size(1)).to(dtype)
            centre = x.values.detach().to(dtype).mean(-2, keepdim=True)
            first, second = x.values.to(dtype) - centre, y.values.to(dtype) - centre
            norms = first.square().sum(-1)[..., None] + second.square().sum(-1)[..., None, :]
            # A class that is masked out by −inf counts as all but impossible.
            surprise = -logits.values.to(dtype).log_softmax(-1).nan_to_num(torch.nan, neginf=-1e4)
            costs = self.feature_weight * (norms - 2 * matmul(first, second.mT))
            costs = costs + self.label_weight * matmul(chances, surprise.mT)
        return reduced(solve(costs, None, None, self.reg, **self._options()).value, self.reduction)

    def _chances(self, labels: Tensor, size: int, classes: int) -> Tensor:
        expected = (size, classes) if labels.is_floating_point() else (size,)
        if labels.shape[-len(expected) :] != expected:
            raise ValueError(
                f"labels_s is {labels.dtype} of shape {tuple(labels.shape)}; it must be integers (..., {size}) or "
                f"probabilities (..., {size}, {classes})"
            )
        if labels.is_floating_point():
            return labels
        chances = labels[..., None] == torch.arange(classes, device=labels.device)
        if self.check_inputs and not is_transformed() and not chances.any(-1).all():
            raise ValueError(f"labels_s holds {labels[~chances.any(-1)][0]}; classes must lie from 0 to {classes - 1}")
        return chances
