"""From the caller's tensors, arrays and lists to flat batches of one type on one device."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

Data = Tensor | np.ndarray | Sequence[Any]
Shape = tuple[int, ...]


class Argument(NamedTuple):
    """``core`` counts the axes that are not batch axes. A ragged batch is padded, and has ``sizes``."""

    name: str
    values: Tensor
    core: int
    has_dtype: bool
    has_device: bool
    sizes: tuple[Shape, ...] | None = None

    @property
    def batch_shape(self) -> Shape:
        return tuple(self.values.shape[: self.values.ndim - self.core])

    def size(self, axis: int) -> int:
        return self.values.shape[axis - self.core]

    def counts(self, axis: int) -> tuple[int, ...] | None:
        return None if self.sizes is None else tuple([size[axis] for size in self.sizes])

    def flat(self, batch_shape: Shape, dtype: torch.dtype, device: torch.device, copy: bool = True) -> Tensor:
        """A ``copy`` keeps lazy outputs true when the caller goes on to change the original."""
        values = self.values.to(device, dtype, copy=copy)
        if not torch.is_grad_enabled():
            values = values.detach()
        if not batch_shape:
            return values.unsqueeze(0)
        core = values.shape[values.ndim - self.core :]
        if self.batch_shape != batch_shape:
            values = values.expand(*batch_shape, *core)
        return values.reshape(math.prod(batch_shape), *core)


def to_tensor(name: str, value: Any) -> Tensor:
    """Only a tensor shares memory with the result."""
    if not isinstance(value, Tensor):
        if not isinstance(value, (np.ndarray, np.generic, list, tuple, Real)):
            raise TypeError(f"{name} is a {type(value).__name__}; it must be a tensor, an array or a list of numbers")
        if isinstance(value, (list, tuple)) and value and all(isinstance(x, Tensor) for x in value):
            return to_tensor(name, torch.stack(list(value)))
        if torch.compiler.is_compiling():
            return torch.tensor(value, dtype=None if isinstance(value, np.ndarray) else torch.float64)
        try:
            array = np.array(value, order="C")
            value = torch.from_numpy(array.astype(array.dtype.newbyteorder("="), copy=False))
        except (TypeError, ValueError, RuntimeError) as error:
            raise TypeError(f"{name} must hold real numbers in a regular shape: {error}") from None
    if value.is_complex() or value.layout != torch.strided or value.is_nested:
        raise TypeError(f"{name} is a {value.layout} tensor of {value.dtype}; it must be dense and real")
    return value


def _is_collection(value: Any) -> bool:
    if not isinstance(value, (list, tuple)) or len(value) == 0:
        return False
    if all(isinstance(item, (list, tuple)) for item in value):
        return any(len(item) != len(value[0]) for item in value)
    return all(isinstance(item, (list, tuple)) or getattr(item, "ndim", 0) > 0 for item in value)


def read(name: str, value: Any, core: int, points: bool = False) -> Argument:
    """Points on a line may come without their last axis."""
    if isinstance(value, Argument):
        return value
    if _is_collection(value):
        return read_collection(name, value, core, points)
    values = to_tensor(name, value)
    if points and values.ndim == 1:
        values = values[:, None]
    if values.ndim < core:
        raise ValueError(f"{name} has shape {tuple(values.shape)}; it needs at least {core} dimension(s)")
    if values.numel() == 0 and any(size == 0 for size in values.shape[values.ndim - core :]):
        raise ValueError(f"{name} is empty, with shape {tuple(values.shape)}; it needs at least one point")
    has_dtype = isinstance(value, (Tensor, np.ndarray)) and values.is_floating_point()
    return Argument(name, values, core, has_dtype, isinstance(value, Tensor))


def read_collection(name: str, value: Sequence[Any], core: int, points: bool) -> Argument:
    items = [read(f"{name}[{index}]", item, core, points) for index, item in enumerate(value)]
    for item in items:
        if item.values.ndim != core or (points and item.size(1) != items[0].size(1)):
            expected = f"(n, {items[0].size(1)})" if points else f"{core} dimension(s)"
            raise ValueError(f"{item.name} has shape {tuple(item.values.shape)}; each item must have {expected}")
    device, typed = common_device(items), any(item.has_dtype for item in items)
    dtype = common_dtype(items) if typed else torch.float64
    tensors = [item.values.to(device, dtype) for item in items]
    sizes = tuple([tuple(tensor.shape) for tensor in tensors])
    if core == 2 and not points:
        n, m = max([size[0] for size in sizes]), max([size[1] for size in sizes])
        padded = torch.stack([torch.nn.functional.pad(x, (0, m - x.shape[1], 0, n - x.shape[0])) for x in tensors])
    else:
        counts = torch.tensor([size[0] for size in sizes], device=device)[:, None]
        places = torch.arange(max([size[0] for size in sizes]), device=device)
        # Repeating an item's last point adds nothing to its bounding box.
        padded = torch.cat(tensors)[counts.cumsum(0) - counts + torch.minimum(places, counts - 1)]
        padded = padded if points else torch.where(places < counts, padded, 0)
    return Argument(name, padded, core, typed, any(item.has_device for item in items), sizes)


def common_device(arguments: Sequence[Argument]) -> torch.device:
    placed = [argument for argument in arguments if argument.has_device] or arguments[:1]
    for other in placed:
        if other.values.device != placed[0].values.device:
            raise ValueError(
                f"{other.name} is on {other.values.device} and {placed[0].name} on {placed[0].values.device}; "
                "they must be on one device"
            )
    return placed[0].values.device


def common_dtype(*groups: Sequence[Argument]) -> torch.dtype:
    """float32 or float64, by the first group that has floating types. Lists and integers have none."""
    for group in groups:
        dtypes = [argument.values.dtype for argument in group if argument.has_dtype]
        if dtypes:
            return torch.float64 if torch.float64 in dtypes else torch.float32
    return torch.float64 if torch.get_default_dtype() == torch.float64 else torch.float32


def common_batch_shape(arguments: Sequence[Argument]) -> Shape:
    shape: Shape = ()
    for argument in arguments:
        if argument.values.ndim == argument.core:
            continue
        own = argument.batch_shape
        padding = len(own) - len(shape)
        pairs = list(zip((1,) * padding + shape, (1,) * -padding + own, strict=True))
        if any(old != new and old != 1 and new != 1 for old, new in pairs):
            raise ValueError(
                f"{argument.name} has the batch shape {own}, which does not broadcast with {shape} "
                "of the arguments before it"
            )
        shape = tuple([new if old == 1 else old for old, new in pairs])
    for argument in arguments:
        if argument.sizes is not None and shape != argument.batch_shape:
            raise ValueError(f"{argument.name} is a list of {len(argument.sizes)}, but the batch shape is {shape}")
    return shape
