"""``python -m benchmarks.tradeoff``: the time of a debiased loss against the error of its gradient."""

from functools import partial
from typing import Any

import geomloss
import torch

import torchot
from benchmarks import datasets, plots
from benchmarks.judge import divergence_gradient, relative_error
from benchmarks.race import medians


def _gradient(loss: Any, x: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
    return torch.autograd.grad(loss(x, y), x)[0]


def main() -> None:
    problems = {"loss-256": (datasets.digits(256, 256), 0.5), "loss-3d": (datasets.rooms(2000), 8e-4)}
    for axis, (name, (clouds, reg)) in zip(plots.figure(1, 2), problems.items(), strict=True):
        x, y = (torch.tensor(cloud, dtype=torch.float32, requires_grad=not k) for k, cloud in enumerate(clouds))
        truth, blur = divergence_gradient(*clouds, reg), (reg / 2) ** 0.5
        for label, factor, losses in (
            ("torchot, by tol", 1, [torchot.nn.OTLoss(reg, tol=tol) for tol in (1e-1, 1e-2, 1e-3, 1e-4)]),
            ("GeomLoss, by scaling", 2, [geomloss.SamplesLoss(blur=blur, scaling=s) for s in (0.5, 0.8, 0.95, 0.98)]),
        ):
            runs = [partial(_gradient, loss, x, y) for loss in losses]
            errors = [relative_error(factor * run(), truth) for run in runs]
            axis.loglog(medians(runs), errors, "o-", label=label)
        axis.set(title=name, xlabel="seconds", ylabel="relative error of the gradient")
        axis.legend()
    plots.save("tradeoff")


if __name__ == "__main__":
    main()
