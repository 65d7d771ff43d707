"""``python -m benchmarks.hardware``: how far a sweep is from the processor's limits.

It reaches below the public interface, to time the sweep alone.
"""

import os
from collections.abc import Callable
from unittest.mock import patch

import torch

from benchmarks.race import medians
from torchot._backends.base import Iterate
from torchot._backends.cpu import cpu_backend
from torchot._geometry.base import Geometry
from torchot._geometry.clouds import Clouds
from torchot._geometry.matrix import Matrix
from torchot._geometry.metrics import NAMED_METRICS

SIZE = 5000


def _sweep(geometry: Geometry, megabytes: int) -> Callable[[], object]:
    """reg is large, so that no tile is dropped."""
    weights, one = torch.full((1, SIZE), 1 / SIZE, dtype=torch.float64), torch.ones(1, 1, dtype=torch.float64)
    with patch.dict(os.environ, TORCHOT_MEMORY_MB=str(megabytes)):
        sweep = cpu_backend().sweeper(geometry, weights, weights)
    at = Iterate(0 * weights, one, one, one, one > 0)
    sweep(at)
    return lambda: sweep(at)


def _rates() -> dict[str, float]:
    backend, matrix = cpu_backend(), torch.rand(1, SIZE, SIZE)
    clouds = Clouds(NAMED_METRICS["sqeuclidean"]).bind(list(torch.rand(2, 1, SIZE, 3)))
    runs = {
        "limit: a bare exp2 loop": lambda: backend.module.exp2_loop(backend.settings(), False, SIZE**2),
        "limit: reading memory": matrix.sum,
        "sweep, 3-D points, nothing stored": _sweep(clouds, 0),
        "sweep, stored cost": _sweep(Matrix().bind([matrix]), 0),
        "sweep, stored kernel": _sweep(clouds, 256),
    }
    return {name: SIZE**2 / 1e9 / took for name, took in zip(runs, medians(list(runs.values())), strict=True)}


def main() -> None:
    threads, rates = torch.get_num_threads(), _rates()
    torch.set_num_threads(1)
    alone = _rates()
    torch.set_num_threads(threads)
    print(f"\n| float32, {SIZE}² pairs | 10⁹ a second on {threads} threads | over one thread |\n| --- | --- | --- |")
    for name, rate in rates.items():
        print(f"| {name} | {rate:.1f} | {rate / alone[name]:.1f}× |")


if __name__ == "__main__":
    main()
