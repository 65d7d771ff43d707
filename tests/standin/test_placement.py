"""CPU tensors behave as CUDA tensors do, and what is done with them is counted and captured."""

import numpy as np
import pytest
import torch

from tests.standin import simulated_gpu
from tests.standin.probes import DOUBLED

READS = {
    "item": lambda x: x[0].item(),
    "bool": lambda x: bool(x.any()),
    "tolist": lambda x: x.tolist(),
    "cpu": lambda x: x.cpu().tolist(),
    "numpy": lambda x: x.numpy(force=True),
    "copy": lambda x: torch.empty(4, device="cpu").copy_(x),
    "mask": lambda x: x[x > 0],
    "nonzero": lambda x: x.nonzero(),
    "equal": lambda x: torch.equal(x, x),
}


def test_tensors_stay_on_their_side():
    x = torch.ones(3)
    with simulated_gpu():
        host = torch.from_numpy(np.ones(3))
        assert all(t.is_cuda and t.device.type == "cuda" for t in (x, host.to(x), host.cuda(), x * host[0]))
        assert all(t.is_cpu for t in (host[1:] + 1, x.cpu(), x.to(host), x.new_ones(2, device="cpu")))
        with pytest.raises(RuntimeError, match="same device"):
            x + host
        with pytest.raises(TypeError, match="to numpy"):
            x.numpy()
        assert torch.empty(2, device="cuda").isnan().all()
    assert x.is_cpu


def test_a_backward_pass_is_on_the_device_and_crosses_to_the_host():
    seen = []
    with simulated_gpu():
        x = torch.ones(3, requires_grad=True)
        doubled = 2 * x
        doubled.register_hook(lambda gradient: seen.append(gradient.is_cuda))
        doubled.cpu().sum().backward()
    assert seen == [True]
    assert x.grad.tolist() == [2, 2, 2]


@pytest.mark.parametrize("read", READS.values(), ids=READS)
def test_a_host_read_counts_once_and_spoils_a_capture(read):
    with simulated_gpu() as gpu:
        x = torch.ones(4)
        host = x.cpu()
        with gpu.counting() as counts:
            read(x)
            read(host)
        assert len(counts.host_reads) == 1
        with pytest.raises(RuntimeError, match="capturing"), gpu.capture():
            read(x)


def test_a_capture_copies_only_from_pinned_memory():
    with simulated_gpu() as gpu, gpu.capture():
        assert torch.ones(2, device="cpu", pin_memory=True).to("cuda", non_blocking=True).is_cuda
        for upload in (lambda: torch.ones(2, device="cpu").cuda(), lambda: torch.tensor([1], device="cuda")):
            with pytest.raises(RuntimeError, match="pageable"):
                upload()


def test_a_graph_replays_launches_and_operations_in_order_on_new_inputs():
    with simulated_gpu() as gpu:
        device, x = gpu.new_device(), torch.zeros(4)
        with gpu.counting() as counts, gpu.capture() as graph:
            out = torch.empty(4)
            device.launch(DOUBLED, 1, 2, 0, (x + 1, out))
            out[1:] *= 10
            device.launch(DOUBLED, 1, 2, 0, (out, out))
        assert counts.launches == ["doubled", "doubled"]
        assert counts.operations[:2] == ["empty", "add"]
        assert out.isnan().all()
        for start in (1.0, 5.0):
            x.fill_(start)
            graph.replay()
            assert out.tolist() == [4 * (start + 1), *[40 * (start + 1)] * 3]
