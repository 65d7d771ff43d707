"""Public calls, through NVRTC and the driver's calls to the compiled PTX, against float64 references."""

import pytest
import torch

import torchot
from tests import reference
from tests.cuda.solves import Answer, Solve, assert_agree, check
from tests.reference import close
from tests.standin import simulated_gpu

# Up to 256 points a side, one block solves a whole problem. Beyond, sweeps and steps are launched in turn.
CASES = {
    "small costs": Solve(33, 47),
    "small clouds": Solve(40, 35, dim=3, debias=True),
    "small wide clouds": Solve(30, 37, dim=70, debias=True),
    "small batch": Solve(9, 20, dim=3, batch=5),
    "small float64": Solve(21, 18, dim=2, metric="euclidean", dtype=torch.float64),
    "costs": Solve(45, 301),
    "tall costs": Solve(270, 19, batch=2),
    "float64 costs": Solve(20, 259, dtype=torch.float64),
    "clouds": Solve(290, 261, dim=3, debias=True),
    "batch of clouds": Solve(30, 263, dim=3, batch=3),
    "cityblock": Solve(259, 41, dim=5, metric="cityblock"),
    "wide clouds": Solve(50, 261, dim=40),
    "cosine": Solve(50, 261, dim=40, metric="cosine"),
    "unbalanced": Solve(290, 61, dim=3, unbalanced=0.5),
    "unbalanced L2": Solve(45, 301, unbalanced=50.0, unbalanced_type="L2"),
    "sparse": Solve(45, 61, reg=30.0, reg_type="L2"),
    "sparse clouds": Solve(50, 41, dim=3, reg=30.0, reg_type="L2"),
}
# The other kernels have one source for every architecture.
ON_TURING = ["small clouds", "costs", "clouds", "sparse clouds"]


@pytest.mark.parametrize(
    ("name", "architecture"), [*((name, 80) for name in CASES), *((name, 75) for name in ON_TURING)]
)
def test_value_plan_and_gradient(name, architecture):
    check(CASES[name], architecture)


@pytest.mark.parametrize("name", CASES)
def test_the_default_tol_keeps_its_promise(name):
    solve = CASES[name]
    inputs = solve.inputs()
    with simulated_gpu():
        result = solve.result(*inputs)
        gradients = torch.autograd.grad(result.value.sum(), inputs[0])
        assert result.converged.all() and result.backend == "native"
    expected = solve.expected(*inputs)
    close(result.value, expected.value, 0.01)
    for found, wanted in zip(gradients, expected.gradients, strict=True):
        assert (found - wanted).norm() <= 0.03 * wanted.norm()


def test_a_tol_finer_than_float32_is_met():
    solve = CASES["wide clouds"]
    inputs = solve.inputs()
    with simulated_gpu():
        found = solve.found(*inputs, tol=1e-7)
    assert_agree(found, solve.expected(*inputs), 2e-7)


@pytest.mark.parametrize(("architecture", "shape"), [(75, "m16n8k8"), (80, "m16n8k16")])
@pytest.mark.parametrize("solve", [Solve(70, 261, dim=64), Solve(259, 40, dim=100, batch=2)], ids=["64-D", "100-D"])
def test_clouds_that_are_not_stored_use_tensor_cores(solve, architecture, shape, monkeypatch):
    monkeypatch.setenv("TORCHOT_MEMORY_MB", "0")
    gpu = check(solve, architecture)
    assert any(f"mma.sync.aligned.{shape}" in ptx for ptx in gpu.loaded.values())


@pytest.mark.parametrize("architecture", [75, 80])
def test_a_grid(architecture):
    shape, solve = (17, 19), Solve(323, 323, dim=2, reg=0.02)
    nodes = torch.cartesian_prod(*(torch.arange(size, dtype=torch.float64) / max(shape) for size in shape))
    a, b = reference.weights(2, 323, dtype=torch.float32)
    a.requires_grad_()
    with simulated_gpu(architecture) as gpu, gpu.counting() as counts:
        result = torchot.solve_grid(a.view(shape), b.view(shape), solve.reg, tol=0, max_iter=50)
        (gradient,) = torch.autograd.grad(result.value, a)
        found = Answer(result.value, result.plan, ())
    assert counts.launches
    costs = solve.costs(nodes, nodes)
    value, plan = solve.optimum(costs, a.detach().double(), b.double())
    assert_agree(found, Answer(value, plan, ()), solve.tol)
    # The gradient in the weights is the potential, up to a constant, and any column of the plan gives that.
    potential = costs[:, 160] + solve.reg * (plan[:, 160] / a.detach()).log()
    close(gradient - gradient.mean(), potential - potential.mean(), 50 * solve.tol)
