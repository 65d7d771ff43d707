"""Precision and memory: the few facts about a device that the rest of the package shares."""

import os
from contextlib import AbstractContextManager, nullcontext

import numpy as np
import torch
from torch import Tensor

_HOST = torch.device("cpu")
_HOST_BUDGET = 256 << 20
# A divergence keeps three costs until its backward pass, and most of the device belongs to the caller's model.
_BUDGETS_PER_DEVICE = 16
# On a GPU, iterations between two looks at whether all items are done.
SYNC_PERIOD = 8
_WITHOUT_FLOAT64 = ("mps",)


def memory_budget(device: torch.device = _HOST) -> int:
    """Bytes that one solve may spend on a stored cost. A stored kernel may take half as much again.

    On an accelerator it follows the total memory and not the free memory. The same call then always takes the same
    path, and a tracer can tell which.
    """
    setting = os.environ.get("TORCHOT_MEMORY_MB", "")
    if not setting:
        memory = None if device is _HOST else _accelerator_memory(device)
        return _HOST_BUDGET if memory is None else memory // _BUDGETS_PER_DEVICE
    if not setting.isdecimal():
        raise ValueError(f"TORCHOT_MEMORY_MB must be a whole number of mebibytes, got {setting!r}")
    return int(setting) << 20


def _accelerator_memory(device: torch.device) -> int | None:
    """ROCm devices have the type "cuda". A traced tensor may name a device that this machine lacks."""
    if device.type == "cuda" and torch.cuda.is_available():
        return torch.cuda.get_device_properties(device).total_memory
    if device.type == "xpu" and torch.xpu.is_available():
        return torch.xpu.get_device_properties(device).total_memory
    if device.type == "mps" and torch.backends.mps.is_available():
        return torch.mps.recommended_max_memory()
    return None


def device_memory(device: torch.device) -> float:
    """All the bytes that the device has, as far as that is known."""
    if (memory := _accelerator_memory(device)) is not None:
        return memory
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else 2.0**36


def wide_dtype(device: torch.device) -> torch.dtype:
    """The type of everything of size n or m: float64 wherever the device has it."""
    return torch.float32 if device.type in _WITHOUT_FLOAT64 else torch.float64


def has_float64(device: torch.device) -> bool:
    return device.type not in _WITHOUT_FLOAT64


def in_float64(tensor: Tensor) -> Tensor:
    """The tensor in float64, on the host if its device has no such type.

    It is moved first and widened there. In one step, MPS either raises or writes nothing.
    """
    return (tensor if has_float64(tensor.device) else tensor.cpu()).double()


def no_autocast(device: torch.device) -> AbstractContextManager[object]:
    kind = device.type
    if (kind == "cpu" or torch.amp.is_autocast_available(kind)) and torch.is_autocast_enabled(kind):
        return torch.autocast(kind, enabled=False)
    return nullcontext()


def _matmul_is_rounded(device: torch.device) -> bool:
    library = torch.backends.cuda if device.type == "cuda" else torch.backends.mkldnn
    precision = getattr(getattr(library, "matmul", None), "fp32_precision", None)
    if precision is None:  # before torch 2.9
        return torch.get_float32_matmul_precision() != "highest"
    return precision not in ("none", "ieee")


def matmul(left: Tensor, right: Tensor) -> Tensor:
    """A product in full precision. TF32 is a global setting, so it is stepped around, not switched off."""
    if left.dtype == torch.float32 and _matmul_is_rounded(left.device):
        wide = wide_dtype(left.device)
        return (left.to(wide) @ right.to(wide)).float()
    return left @ right


def add_product_(target: Tensor, left: Tensor, right: Tensor, factor: float) -> Tensor:
    """``target += factor * matmul(left, right)``, for batches of matrices."""
    if left.dtype == torch.float32 and _matmul_is_rounded(left.device):
        return target.add_(matmul(left, right), alpha=factor)
    if torch._C._are_functorch_transforms_active():  # vmap has no rule for the form in place
        return target.add_(left @ right, alpha=factor)
    return target.baddbmm_(left, right, alpha=factor)


def total(values: Tensor) -> Tensor:
    """Sums (batch, k) to (batch, 1), the shape of every per-item number."""
    return values.sum(-1, keepdim=True)


def to_host(values: Tensor) -> np.ndarray:
    return values.numpy(force=True).astype(np.float64, copy=False)


def weighted(weights: Tensor, values: Tensor) -> Tensor:
    """``weights * values``, in which a zero weight silences an infinite value."""
    return weights * torch.where((weights == 0) & values.isinf(), 0, values)


def pick(values: Tensor, index: Tensor) -> Tensor:
    """From (batch, n) or (batch, n, d) values, the points that a (batch, k) index lists."""
    return values.gather(1, index if values.ndim == 2 else index.unsqueeze(2).expand(-1, -1, values.shape[2]))
