"""What the package needs to know of compilers, tracers and ``torch.func``."""

from collections.abc import Callable
from typing import Any

import torch

# Functions of plain values and tensors, for ``_compile.call_unread``.
UNREAD: dict[str, Callable[..., Any]] = {}


def is_transformed() -> bool:
    """Whether torch is compiling, tracing or applying a ``torch.func`` transform."""
    return (
        torch.compiler.is_compiling()
        or torch._C._are_functorch_transforms_active()
        or torch._C._get_tracing_state() is not None
        or torch._C._get_dispatch_mode(torch._C._TorchDispatchModeKey.PROXY) is not None
    )
