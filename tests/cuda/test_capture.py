"""With ``tol=0, check_inputs=False``, a loss and its gradient replay from a CUDA graph on new inputs."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import pytest
import torch

from benchmarks.launches import scaled_down
from tests.reference import close
from tests.standin import simulated_gpu
from torchot import solve, solve_grid, solve_sample
from torchot.nn import OTLoss

BLIND = {"reg": 0.2, "tol": 0, "max_iter": 8, "check_inputs": False}


class Case(NamedTuple):
    """``kernel`` is launched only on the route that the case is about."""

    loss: Callable
    shapes: tuple
    kernel: str
    memory: int = 16 << 30
    scale: int = 1


def divergence(x, y, **options):
    return OTLoss(**BLIND, **options)(x, y)


def with_learnt_weights(x, y, **options):
    return solve_sample(x, y, x[:, 0].softmax(0), debias=True, **BLIND, **options).value


def of_matrix(x, y, **options):
    return solve((x[:, None] - y).square().sum(2), **BLIND, **options).value


def of_images(a, b, **options):
    return solve_grid(a / a.sum(), b / b.sum(), debias=True, **BLIND, **options).value


FEW = (20, 3), (33, 3)
CASES = {
    "small": Case(divergence, ((2, 20, 3), (2, 33, 3)), "solve_small"),
    "stored": Case(divergence, ((270, 20), (33, 20)), "sweep_rows"),
    "tensor cores": Case(divergence, ((270, 20), (33, 20)), "pack_halves", memory=1 << 18),
    "points": Case(divergence, ((270, 3), (33, 3)), "pack_points"),
    "sorted points": Case(divergence, ((230, 3), (210, 3)), "pack_points", scale=80),
    "unbalanced": Case(partial(divergence, unbalanced=1.0), FEW, "solve_small"),
    "learnt weights": Case(with_learnt_weights, FEW, "solve_small"),
    "matrix": Case(of_matrix, FEW, "solve_small"),
    "grid": Case(of_images, ((6, 7), (6, 7)), "step_program"),
}


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_a_replay_gives_the_loss_and_gradients_of_the_new_inputs(case):
    def outputs(inputs, **options):
        value = case.loss(*inputs, **options)
        return value.detach(), *torch.autograd.grad(value, inputs)

    new_inputs = [torch.rand(shape) for shape in case.shapes]
    expected = outputs([own.double().requires_grad_() for own in new_inputs], backend="dense")
    with simulated_gpu(memory=case.memory) as gpu, scaled_down(case.scale):
        inputs = [torch.rand(shape, requires_grad=True) for shape in case.shapes]
        with gpu.counting() as counts, gpu.capture() as graph:
            found = outputs(inputs)
        for own, new in zip(inputs, new_inputs, strict=True):
            own.detach().copy_(new)
        graph.replay()
        once = [own.clone() for own in found]
        graph.replay()
    assert case.kernel in counts.launches and ("sort" in counts.operations) == (case.scale > 1)
    for own, again, other in zip(found, once, expected, strict=True):
        assert torch.equal(own, again)
        close(own, other, 1e-3)
