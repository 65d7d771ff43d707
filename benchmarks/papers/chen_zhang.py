"""Chen and Zhang, Large-scale Optimal Transport: Tables 2 to 7, at 256 points."""

import math
from functools import partial

import torch
from torch import Tensor

import torchot
from benchmarks import datasets
from benchmarks.papers import header, row
from benchmarks.race import seconds
from torchot.solvers import ADMM, Newton

_SIZE = 256


def _problems() -> dict[str, tuple[Tensor, ...]]:
    circles = torch.view_as_real(torch.polar(torch.ones(2, _SIZE), 2 * math.pi * torch.rand(2, _SIZE)))
    ellipses = (circles + 0.1 * torch.randn_like(circles)) * torch.tensor([[[0.5, 2]], [[2, 0.5]]])
    discs = circles * torch.rand(2, _SIZE, 1).sqrt()
    discs[1, :, 0] += 2 * discs[1, :, 0].sign()
    pixels = torch.cartesian_prod(*[torch.arange(16.0) / 16] * 2)
    images = [torch.tensor(x).view(16, 2, 16, 2).sum((1, 3)).flatten() for x in datasets.images("ClassicImages", 32)]
    return {
        "random": (*torch.rand(2, _SIZE, 2), *torch.nn.functional.normalize(torch.rand(2, _SIZE), 1, 1)),
        "ellipse": tuple(ellipses),
        "Caffarelli": tuple(discs),
        "DOTmark": (pixels, pixels, *images),
    }


def main() -> None:
    header("problem", "method", "⟨P, C⟩", "marginal error", "iterations", "seconds")
    for name, problem in _problems().items():
        reg = torchot.solve_sample(*problem).value.item() / 10
        for label, options in {
            "exact": {},
            "ADMM, primal": {"method": ADMM(), "tol": 1e-4},
            "ADMM, dual": {"method": ADMM(dual=True), "tol": 1e-4},
            "Sinkhorn": {"method": "sinkhorn", "reg": reg, "tol": 1e-12, "max_iter": 3000},
            "Newton, plan": {"method": Newton(matrix_free=False), "reg": reg, "tol": 1e-12},
            "Newton, dual": {"method": Newton(matrix_free=True), "reg": reg, "tol": 1e-12},
        }.items():
            took, result = seconds(partial(torchot.solve_sample, *problem, **options))
            row([name, label, result.value_linear, f"{result.marginal_error:.0e}", result.n_iter, f"{took:.3f}"])
