"""The backends under test. A target is a backend on a device, an instruction set, or with little memory."""

import fcntl
import importlib.util
import os
import subprocess
import sys
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import torch

from tests.standin import simulated_gpu
from torchot._backends.cpu import cpu_backend
from torchot._backends.cuda.backend import CudaBackend

ON_GPU = ["native-gpu", "dense-gpu"] if torch.cuda.is_available() else []
SOLVE_TARGETS = ["native", "dense"]
CONTRACT_TARGETS = [
    *(f"native-{name}" for name in cpu_backend().instruction_sets),
    *("native-unstored", "native-emulated", "dense"),
    *ON_GPU,
]


@cache
def emulated_module():
    """The CUDA sources, compiled for the host on first use."""
    source = Path(__file__).with_name("emulation")
    build = source.parents[1] / "build" / f"emulation-{sys.implementation.cache_tag}"
    build.mkdir(parents=True, exist_ok=True)
    options = {"Python_EXECUTABLE": sys.executable, "TORCHOT_WERROR": "ON"}
    options["TORCHOT_SANITIZE"] = os.environ.get("TORCHOT_SANITIZE", "OFF")
    environment = {name: value for name, value in os.environ.items() if name != "LD_PRELOAD"}
    with open(build / "lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        for arguments in (
            ["-S", source, "-B", build, *(f"-D{k}={v}" for k, v in options.items())],
            ["--build", build, "-j2"],
        ):
            done = subprocess.run(["cmake", *arguments], capture_output=True, text=True, env=environment)
            assert done.returncode == 0, done.stdout + done.stderr
    spec = importlib.util.spec_from_file_location("emulated._cuda", next(build.glob("_cuda*.so")))
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


class EmulatedBackend(CudaBackend):
    """The CUDA backend on host memory, for a device that ``blocks`` blocks would fill."""

    def __init__(self, blocks=6):
        super().__init__(emulated_module())
        self.blocks = blocks

    @contextmanager
    def _on(self, device):
        yield 0, 0, self.blocks, self.prunes

    def _doubles(self, device, *shape):
        # Recycled memory may hold the last solve's numbers, and so hide a read that comes before its write.
        return super()._doubles(device, *shape).fill_(torch.nan)


@contextmanager
def use(target, monkeypatch, **device):
    """Yields the ``backend`` argument. For a "-standin" target, ``device`` holds arguments of ``simulated_gpu``."""
    name, _, variant = target.partition("-")
    if variant == "unstored":
        monkeypatch.setenv("TORCHOT_MEMORY_MB", "0")
    elif variant == "emulated":
        monkeypatch.setattr("torchot._backends.select.cpu_backend", EmulatedBackend)
    elif variant not in ("", "gpu", "standin"):
        monkeypatch.setenv("TORCHOT_ISA", variant)
    if variant == "gpu":
        with torch.device("cuda"):
            yield name
    elif variant == "standin":
        with simulated_gpu(**device):
            yield name
    else:
        yield name
