"""The native backend on NVIDIA devices, and whether a device gets it."""

from functools import cache

import torch

from torchot._backends.cuda.backend import CudaBackend
from torchot._backends.cuda.runtime import KernelFailure
from torchot._backends.cuda.runtime.compiler import Compiler
from torchot._backends.cuda.runtime.driver import installed_driver
from torchot._backends.cuda.runtime.driver_device import DriverDevice


def cuda_status() -> str:
    return "CUDA kernels compiled on first use"


@cache
def cuda_backend(device: torch.device) -> CudaBackend | str:
    """The backend, or why there is none."""
    if torch.version.hip is not None:
        return "the kernels are for NVIDIA devices"
    try:
        return CudaBackend(DriverDevice(device, installed_driver(), Compiler()))
    except KernelFailure as failure:
        return str(failure)
