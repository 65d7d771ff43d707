"""One solve in a process of its own, for its peak memory. ``python -m benchmarks.isolated`` is that process."""

import json
import resource
import subprocess
import sys
import time
from typing import Any, NamedTuple

import torch

import torchot
from benchmarks import datasets


class Usage(NamedTuple):
    seconds: float
    megabytes: float  # above torch itself, inputs included


def measure(kind: str, size: int, gradient: bool = False, **options: Any) -> Usage:
    """``kind`` is ``"line"`` or ``"square"`` for uniform points, ``"rooms"``, or a DOTmark class."""
    job = json.dumps([kind, size, gradient, options])
    done = subprocess.run([sys.executable, "-m", __name__, job], stdout=subprocess.PIPE, text=True, check=True)
    return Usage(*json.loads(done.stdout.splitlines()[-1]))


def _solve(kind: str, size: int, gradient: bool, options: dict[str, Any]) -> float:
    if kind in ("line", "square"):
        pair = [torch.rand(size, 1 if kind == "line" else 2) for _ in range(2)]
    else:
        arrays = datasets.rooms(size) if kind == "rooms" else datasets.images(kind, size)
        pair = [torch.tensor(array, dtype=torch.float32) for array in arrays]
    solve = torchot.solve_sample if kind in ("line", "square", "rooms") else torchot.solve_grid
    start = time.perf_counter()
    result = solve(pair[0].requires_grad_(gradient), pair[1], **options)
    if gradient:
        result.value.backward()
    assert result.converged
    return time.perf_counter() - start


def _peak_megabytes() -> float:
    if sys.platform == "linux":  # getrusage would count what the parent had before this program began
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


if __name__ == "__main__":
    kind, size, gradient, options = json.loads(sys.argv[1])
    torch.manual_seed(0)
    before = _peak_megabytes()
    _solve("line" if kind == "line" else "square", 64, gradient, options | {"reg": 0.05})  # loads and compiles
    print(json.dumps([_solve(kind, size, gradient, options), _peak_megabytes() - before]))
