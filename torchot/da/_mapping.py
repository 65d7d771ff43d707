"""A map from source samples to a target domain."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchot._api import Reg, solve, solve_sample
from torchot._data import Data, common_device, common_dtype, read
from torchot._geometry.clouds import Clouds, check_points
from torchot._geometry.function import CostFunction
from torchot._neighbours import nearest
from torchot._numerics import no_autocast
from torchot._options import Options, read_metric
from torchot._regularisers import GroupLasso
from torchot._result import OTResult

_UNKNOWN = -1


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
        Options.of_keywords(options), read_metric(metric)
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
