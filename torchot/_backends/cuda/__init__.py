"""The native backend on NVIDIA devices, and whether a device gets it."""

from functools import cache

import torch

from torchot._backends.cuda.backend import CudaBackend
from torchot._backends.extension import load_extension
from torchot._backends.verify import disagreement, pruning_disagreement
from torchot._warnings import warn


def cuda_status() -> str:
    module, reason = load_extension("_cuda")
    if module is not None:
        return "CUDA kernels built, and checked on first use"
    return f"CUDA kernels {reason}" + (" (install with nvcc on the PATH)" if reason == "not built" else "")


def verified(backend: CudaBackend, device: torch.device) -> CudaBackend | str:
    if (fault := disagreement(backend, device) or pruning_disagreement(backend.with_pruning(), device)) is None:
        return backend
    reason = f"the CUDA kernels failed their check on {device} ({fault})"
    warn(f"{reason}; backend='auto' uses another backend there. Please report this.", RuntimeWarning)
    return reason


@cache
def cuda_backend(device: torch.device) -> CudaBackend | str:
    """The backend, once it has agreed with the dense one on this device; or why there is none."""
    module, reason = load_extension("_cuda")
    if torch.version.hip is not None:
        return "the kernels are for NVIDIA devices"
    if module is not None:
        return verified(CudaBackend(module), device)
    if reason != "not built":
        warn(f"torchot's {cuda_status()}; backend='auto' uses another backend.", RuntimeWarning)
    return cuda_status()
