"""The CUDA kernels under host emulation, or on a device. test_contract.py holds their reductions."""

import re
import warnings
from pathlib import Path

import pytest
import torch

from tests import reference
from tests.reference import close
from tests.targets import ON_GPU, EmulatedBackend, use
from tests.test_contract import Case, check_pull_back, check_reductions
from torchot import solve, solve_sample
from torchot._backends import cuda
from torchot._backends.verify import disagreement

CPU = torch.device("cpu")
ORDERS = ["forward", "backward", "random"]


@pytest.fixture(params=["native-emulated", *ON_GPU[:1]])
def kernels(request, monkeypatch):
    with use(request.param, monkeypatch) as name:
        yield name


@pytest.mark.parametrize("shape", [(3, 20, 30), (1, 70, 140), (2, 140, 70)], ids=str)
@pytest.mark.parametrize(
    "options",
    [{"debias": True}, {"unbalanced": 0.5, "method": "lbfgs"}, {"unbalanced": 30.0, "unbalanced_type": "L2"}],
    ids=str,
)
def test_whole_solves_agree_with_dense(kernels, shape, options):
    batch, n, m = shape
    x, y, a = torch.rand(batch, n, 2).double().requires_grad_(), torch.rand(batch, m, 2).double(), reference.weights(n)
    found, expected = (solve_sample(x, y, a, reg=0.05, backend=name, **options) for name in (kernels, "dense"))
    assert torch.equal(found.n_iter, expected.n_iter)
    close(found.value, expected.value, 1e-9)
    close(*(torch.autograd.grad(result.value.sum(), x)[0] for result in (found, expected)), 1e-7)


def test_float32_a_fixed_count_and_the_implicit_gradient(kernels):
    M = torch.rand(2, 9, 12, requires_grad=True)
    found, expected = (solve(M, reg=0.1, tol=0, max_iter=9, backend=name) for name in (kernels, "dense"))
    assert (found.n_iter == 9).all()
    close(*(torch.autograd.grad(result.plan.square().sum(), M)[0] for result in (found, expected)), 1e-4)


def test_padding_and_nan_stay_in_their_items(kernels):
    xs, y = [torch.rand(3, 2), torch.rand(130, 2), torch.full((2, 2), torch.nan)], torch.rand(20, 2)
    with pytest.warns(Warning, match="NaN"):
        found = solve_sample(xs, y, reg=0.2, check_inputs=False, backend=kernels).value
    close(found[:2], solve_sample(xs[:2], y, reg=0.2, backend="dense").value, 1e-5)
    assert found[2].isnan()


@pytest.mark.parametrize("order", ORDERS[1:])
@pytest.mark.parametrize(("blocks", "size"), [(1, (70, 3, 2)), (1, (1, 2, 4200)), (64, (1, 3, 700))], ids=str)
def test_strided_grids_long_runs_and_splits_in_any_order(order, blocks, size, monkeypatch):
    monkeypatch.setenv("EMULATION_ORDER", order)
    case = Case("native", size, ("sqeuclidean", 2), torch.float32)
    case.backend = EmulatedBackend(blocks)
    check_reductions(case)
    check_pull_back(case)


def test_the_order_of_threads_changes_no_bit(monkeypatch):
    x, y, plans = torch.rand(70, 3), torch.rand(140, 3), []
    with use("native-emulated", monkeypatch):
        for order in ORDERS:
            monkeypatch.setenv("EMULATION_ORDER", order)
            plans.append(solve_sample(x, y, reg=0.1).plan)
    assert all(torch.equal(plan, plans[0]) for plan in plans)


BARRIERS = [
    f"{path.name}:{number}"
    for path in sorted((Path(__file__).parents[1] / "csrc" / "cuda").iterdir())
    for number, line in enumerate(path.read_text().splitlines(), 1)
    if re.search(r"__syncthreads\(\)", line)
]


@pytest.mark.parametrize("barrier", BARRIERS)
def test_deleting_any_barrier_is_noticed(barrier, monkeypatch):
    x, y, M = torch.rand(70, 2), torch.rand(100, 2), torch.rand(100, 70).T

    def outcome():
        options = {"reg": 0.1, "tol": 0, "max_iter": 3, "backend": "native"}
        try:
            return torch.stack([solve_sample(x, y, **options).value, solve(M, **options).value])
        except RuntimeError as error:
            assert "different barriers" in str(error)
            return torch.zeros(2)

    with use("native-emulated", monkeypatch):
        expected = outcome()
        assert expected.isfinite().all() and expected.all()
        monkeypatch.setenv("EMULATION_SKIP", barrier)
        for order in ORDERS:
            monkeypatch.setenv("EMULATION_ORDER", order)
            if not torch.equal(outcome(), expected) or disagreement(EmulatedBackend(64), CPU):
                return
    pytest.fail("no order of the threads showed that it was missing")


def test_the_check_on_first_use_passes_sound_kernels_and_catches_broken_ones(monkeypatch):
    backend = EmulatedBackend(64)
    assert cuda.verified(backend, CPU) is backend
    monkeypatch.setenv("EMULATION_ORDER", "backward")
    for barrier in (BARRIERS[0], BARRIERS[-2]):
        monkeypatch.setenv("EMULATION_SKIP", barrier)
        assert disagreement(backend, CPU) is not None


def test_auto_warns_once_and_moves_on_while_native_raises(monkeypatch):
    class Broken(EmulatedBackend):
        def _softmin(self, *arguments):
            return 1.01 * super()._softmin(*arguments)

    monkeypatch.setattr(cuda, "load_extension", lambda name: (64, ""))
    monkeypatch.setattr(cuda, "CudaBackend", Broken)
    monkeypatch.setattr("torchot._backends.select.cpu_backend", lambda: cuda.cuda_backend(CPU))
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            assert [solve([[1.0]], reg=1).backend for _ in range(2)] == ["dense"] * 2
        assert len(caught) == 1 and "softmin differs" in str(caught[0].message)
        with pytest.raises(RuntimeError, match="failed their check"):
            solve([[1.0]], reg=1, backend="native")
    finally:
        cuda.cuda_backend.cache_clear()


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without a GPU")
def test_the_real_module_reports_a_failed_launch():
    module, reason = cuda.load_extension("_cuda")
    if module is None:
        pytest.skip(f"the CUDA module is {reason}")
    backend = EmulatedBackend()
    backend.module = module
    assert "CUDA kernels failed" in disagreement(backend, CPU)
