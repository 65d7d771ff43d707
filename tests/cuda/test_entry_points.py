"""Every kind of call keeps its tensors on the device, and gives there what it gives on the CPU."""

import pytest
import torch

import torchot
from tests.reference import close
from tests.standin import simulated_gpu
from torchot import solve, solve_sample

TIGHT = {"tol": 1e-5}
LABELS = [0, 1, 2] * 4


def costs(x, y):
    return (x[:, None] - y).square().sum(2)


def warm_started(x, y):
    first = solve_sample(x, y, reg=0.2)
    return solve_sample(x, y, reg=0.1, potentials_init=first.potentials, **TIGHT).value


def second_derivative(x, y):
    return torch.autograd.grad(solve_sample(x, y, reg=0.1, **TIGHT).value, x, create_graph=True)[0]


CALLS = {
    "default tol": lambda x, y: solve_sample(x, y, reg=0.3, debias=True).value,
    "plan": lambda x, y: solve_sample(x, y, reg=0.1, **TIGHT).plan,
    "map": lambda x, y: solve_sample(x, y, reg=0.1, **TIGHT).a_to_b,
    "linear value": lambda x, y: solve(costs(x, y), reg=0.1, **TIGHT).value_linear,
    "second derivative": second_derivative,
    "warm start": warm_started,
    "weights as a list": lambda x, y: solve_sample(x, y, [1 / 12] * 12, reg=0.1, **TIGHT).value,
    "lists of clouds": lambda x, y: solve_sample([x, x[:5]], [y[:7], y], reg=0.1, **TIGHT).value,
    "metric function": lambda x, y: solve_sample(x, y, metric=costs, reg=0.1, **TIGHT).value,
    "forbidden pairs": lambda x, y: solve(costs(x, y) + (-torch.eye(12, 15)).log1p().neg(), reg=0.1, **TIGHT).value,
    "entropy": lambda x, y: solve_sample(x, y, reg=0.1, reg_type="entropy", unbalanced=1.0, **TIGHT).value,
    "sinkhorn": lambda x, y: solve_sample(x, y, reg=0.1, method="sinkhorn", **TIGHT).value,
    "newton": lambda x, y: solve_sample(x, y, reg=0.1, method="newton", **TIGHT).value,
    "lbfgs": lambda x, y: solve_sample(x, y, reg=0.1, method="lbfgs", **TIGHT).value,
    "exact": lambda x, y: solve_sample(x, y).value,
    "exact on a line": lambda x, y: solve_sample(x[:, :1], y[:, :1]).value,
    "accuracy": lambda x, y: solve_sample(x, y, accuracy=0.1).value,
    "sparse plan": lambda x, y: solve_sample(x, y, reg=5.0, reg_type="L2").sparse_plan.to_dense(),
    "group lasso": lambda x, y: solve_sample(x, y, reg=5.0, reg_type=torchot.GroupLasso(LABELS, 0.01)).value,
    "pairwise": lambda x, y: torchot.pairwise([x, y, x[:6]], reg=0.1, **TIGHT),
    "barycenter": lambda x, y: torchot.barycenter(
        x.T.double().softmax(1), costs(y[:12], y[:12]).double(), 0.2, tol=1e-8
    ),
    "loss": lambda x, y: torchot.nn.OTLoss(reg=0.1, **TIGHT)(x, y),
    "layer": lambda x, y: torchot.nn.OTLayer(reg=0.1, **TIGHT)(costs(x, y)),
    "geomloss": lambda x, y: torchot.compat.SamplesLoss(blur=0.5)(x, y),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_the_device_agrees_with_the_cpu(call):
    def run():
        output = call(x, y)
        return output, *torch.autograd.grad(output.square().sum(), (x, y))

    x, y = torch.rand(12, 3, requires_grad=True), torch.rand(15, 3, requires_grad=True)
    with simulated_gpu():
        found = run()
        assert all(tensor.is_cuda for tensor in found)
    for one, other in zip(found, run(), strict=True):
        close(one, other, 5e-3)
