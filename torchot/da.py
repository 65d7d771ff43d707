"""Domain adaptation: a map between two samples, and a loss on features and labels together."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchot._api import Reg, solve, solve_sample
from torchot._data import Data, common_device, common_dtype, read, to_tensor
from torchot._geometry.clouds import Clouds, check_points
from torchot._geometry.function import CostFunction
from torchot._neighbours import nearest
from torchot._numerics import matmul, no_autocast
from torchot._options import Options, choice, number, read_metric
from torchot._regularisers import GroupLasso
from torchot._result import OTResult
from torchot._transforms import is_transformed
from torchot.nn import _Transport

__all__ = ["JointOTLoss", "OTMapping"]

_UNKNOWN = -1


def _read_options(options: dict[str, Any]) -> Options:
    if unknown := set(options) - (set(Options._fields) - {"potentials_init", "process_group"}):
        raise TypeError(f"{min(unknown)} is not an option here; see the keyword arguments of solve")
    return Options(**options)


def _read_samples(*named: tuple[str, Data]) -> list[Tensor]:
    arguments = [read(name, value, 2, points=True) for name, value in named]
    for argument in arguments:
        if argument.batch_shape or argument.size(1) != arguments[0].size(1):
            shape = tuple(argument.values.shape)
            raise ValueError(f"{argument.name} has shape {shape}; it must be (samples, {arguments[0].size(1)})")
    samples = [
        argument.values.to(common_device(arguments), common_dtype(arguments), copy=True) for argument in arguments
    ]
    for argument, points in zip(arguments, samples, strict=True):
        check_points(argument.name, points[None])
    return samples


def _read_labels(name: str, labels: Any, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The labels, and which of them are known."""
    array = np.array(labels.detach().cpu().numpy() if isinstance(labels, Tensor) else labels)
    array = array[:, 0] if array.shape == (size, 1) else array
    if array.shape != (size,) or (array != array).any():
        raise ValueError(
            f"{name} has shape {array.shape}; it must hold {size} labels, with −1 and no NaN for an unknown one"
        )
    return array, array != (str(_UNKNOWN) if array.dtype.kind == "U" else _UNKNOWN)


class OTMapping:
    """Carries source samples onto a target domain, and their labels with them.

    ``reg``, ``metric`` and the ``options`` are those of ``solve_sample``. ``reg_type=GroupLasso(None, strength)``
    takes its classes from the source labels. After ``fit``, ``result_`` is the ``OTResult``.

    >>> mapping = torchot.da.OTMapping().fit([[0.0], [1.0]], [7, 9], [[11.0], [10.0]])
    >>> mapping.transform([[0.0], [1.25]]).flatten(), mapping.transform_labels().argmax(1), mapping.classes_
    (tensor([10.0000, 11.2500]), tensor([1, 0]), array([7, 9]))
    """

    result_: OTResult

    def __init__(self, reg: Reg = None, metric: str | CostFunction = "sqeuclidean", **options: Any) -> None:
        _read_options(options), read_metric(metric)
        self.reg, self.metric, self.options = reg, metric, options
        self.classes_: np.ndarray | None = None

    def fit(self, Xs: Data, ys: Any, Xt: Data, yt: Any = None) -> "OTMapping":
        """Samples are (n, d) and (m, d); labels (n,) and (m,) or None, with −1 for an unknown one.

        A pair whose labels are both known and differ is forbidden, and the n × m costs are then stored. If a class
        has too little source mass for its known targets, the source classes are reweighted to make room.
        """
        source, target = _read_samples(("Xs", Xs), ("Xt", Xt))
        options, groups = dict(self.options), self.options.get("reg_type")
        needs_classes = isinstance(groups, GroupLasso) and groups.labels is None
        if ys is None and (needs_classes or yt is not None):
            raise ValueError("ys is None, but yt and a GroupLasso both need the source labels")
        labels, known = _read_labels("ys", [_UNKNOWN] * len(source) if ys is None else ys, len(source))
        if needs_classes:
            options["reg_type"] = GroupLasso(labels, options["reg_type"].strength)
        target_labels, target_known = _read_labels("yt", [_UNKNOWN] * len(target) if yt is None else yt, len(target))
        if target_known.any():
            classes = np.unique(labels[known])
            if len(strangers := np.setdiff1d(target_labels[target_known], classes)):
                raise ValueError(f"yt holds the label {strangers[0]}, which ys lacks; mark it unknown with −1")
            rows, columns = (
                torch.tensor(np.where(is_known, np.searchsorted(classes, own), _UNKNOWN), device=source.device)
                for own, is_known in ((labels, known), (target_labels, target_known))
            )
            forbidden = (rows[:, None] != columns) & (rows[:, None] >= 0) & (columns >= 0)
            costs = self._costs(source, target).masked_fill(forbidden, torch.inf)
            weights = _roomy_weights(rows, columns, len(classes)).to(source)
            self.result_ = solve(costs, weights, None, self.reg, **options)
        else:
            self.result_ = solve_sample(source, target, None, None, self.metric, self.reg, **options)
        self._source, self._target, self._labels = source, target, labels
        self.classes_ = np.unique(labels[known])
        return self

    def _costs(self, x: Tensor, y: Tensor) -> Tensor:
        formula = read_metric(self.metric)
        if formula is None:
            return self.metric(x, y)  # type: ignore[operator]
        with no_autocast(x.device):
            return Clouds(formula).bind([formula.scale_points(points)[None] for points in (x, y)]).matrix()[0]

    def _check_fitted(self) -> None:
        if not hasattr(self, "result_"):
            raise RuntimeError("this OTMapping has not been fitted; call fit first")

    def transform(self, Xs: Data) -> Tensor:
        """A fitted point goes to the mean of its partners, and any other moves as the nearest fitted one does.

        A fitted point that relaxed marginals leave without a partner stays where it is.
        """
        self._check_fitted()
        source, points = _read_samples(("the fitted Xs", self._source), ("Xs", Xs))
        centre, masses = self._target.mean(0), self.result_.marginal_a[:, None]
        means = centre + self.result_.plan_operator @ (self._target - centre) / torch.where(masses > 0, masses, 1)
        images = torch.where(masses > 0, means, self._source).to(points)
        if torch.equal(points, source):
            return images + (points - points.detach())
        closest = nearest(points, source)
        return images[closest] + (points - source[closest])

    def transform_labels(self, ys: Any = None) -> Tensor:
        """For each target sample, the probability of each class, (m, classes), in the order of ``classes_``.

        ``ys`` defaults to the labels given to ``fit``. Other labels give columns in their own sorted order.
        """
        self._check_fitted()
        labels, known = _read_labels("ys", self._labels if ys is None else ys, len(self._source))
        if not known.any():
            raise ValueError("ys holds no known label, so there is nothing to transfer")
        members = torch.tensor(labels[:, None] == np.unique(labels[known])).to(self._source)
        masses = self.result_.plan_operator.T @ members
        masses = torch.where(masses.sum(1, keepdim=True) > 0, masses, members.sum(0))  # the prior, if nothing came
        return masses / masses.sum(1, keepdim=True)


def _roomy_weights(rows: Tensor, columns: Tensor, classes: int) -> Tensor:
    """Uniform if that serves. Otherwise each class gets what its known targets need, and its share of the rest."""
    counts, needs = ((side + 1).bincount(minlength=classes + 1).float() for side in (rows, columns))
    shares, needs = counts / len(rows), needs / len(columns)
    if (needs[1:] > 0.95 * shares[1:]).any():
        shares = shares * needs[0] + torch.cat([needs.new_zeros(1), needs[1:]])
    return (shares / counts)[rows + 1]


class JointOTLoss(_Transport):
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
        super().__init__(reg, _read_options(options))
        self.feature_weight = number("feature_weight", feature_weight, "a finite number, zero or above", zero=True)
        self.label_weight = number("label_weight", label_weight, "a finite number, zero or above", zero=True)
        self.reduction = choice("reduction", reduction, ("mean", "sum", "none"))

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
        value = solve(costs, None, None, self.reg, **self._options()).value
        return value if self.reduction == "none" else value.mean() if self.reduction == "mean" else value.sum()

    def _chances(self, labels: Tensor, size: int, classes: int) -> Tensor:
        if labels.shape[-2 if labels.is_floating_point() else -1 :] != (
            (size, classes) if labels.is_floating_point() else (size,)
        ):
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
