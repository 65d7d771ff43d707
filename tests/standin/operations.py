"""Watches torch's operations: it counts them, finds those that make the host wait, and records them for replay."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves, tree_map_only

from tests.standin.library import library

aten = torch.ops.aten
_UNINITIALISED = (aten.empty, aten.empty_like, aten.empty_strided, aten.new_empty, aten.new_empty_strided)
_INDEX_PUTS = (aten.index_put, aten.index_put_, aten._index_put_impl_)


@dataclass
class Counts:
    """Names, in the order of their calls.

    Attributes:
        launches: our own kernels.
        operations: what reaches torch's dispatcher, with views and allocations, on the device or the host.
        host_reads: the calls for which the host waits for the device.
        uploads: copies from the host to the device.
        instructions: how many PTX instructions were executed, summed over threads.
    """

    launches: list[str] = field(default_factory=list)
    operations: list[str] = field(default_factory=list)
    host_reads: list[str] = field(default_factory=list)
    uploads: list[str] = field(default_factory=list)
    instructions: int = 0


def poison(tensor: Tensor) -> None:
    """Sets every bit, which is a NaN in each floating-point type and a wild index."""
    if tensor.layout == torch.strided and tensor.is_cpu and type(tensor) is Tensor:
        tensor.untyped_storage().fill_(1 if tensor.dtype == torch.bool else 255)


def _reads_values(func: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> bool:
    if func.overloadpacket is aten.index or func.overloadpacket in _INDEX_PUTS:
        has_mask = any(index is not None and index.dtype == torch.bool for index in args[1])
        # Torch turns the assignment of one number under a mask into masked_fill_.
        return has_mask and (func.overloadpacket is aten.index or args[2].ndim > 0)
    if func.overloadpacket is aten.repeat_interleave:
        return kwargs.get("output_size") is None
    is_tagged = torch.Tag.data_dependent_output in func.tags or torch.Tag.dynamic_output_shape in func.tags
    return is_tagged or func.overloadpacket in (aten._linalg_check_errors, aten._linalg_eigh, aten._linalg_svd)


class Graph:
    """The launches and torch operations of a capture, on the very memory that they had then."""

    def __init__(self, check_faults: Callable[[], None]) -> None:
        self._check_faults = check_faults
        self._steps: list[Callable[[], Any]] = []
        self._made: list[Tensor] = []
        self._next_launch = library().standin_captured_launches()

    def _add_launches(self) -> None:
        launches = range(self._next_launch, library().standin_captured_launches())
        self._steps += [partial(library().standin_replay, index) for index in launches]
        self._next_launch = launches.stop

    def add_operation(self, func: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        """Runs it and records it. Aliases are kept, since a tensor's shape may be changed in place afterwards."""
        self._add_launches()
        result = func(*args, **kwargs)
        if func.is_view or func is aten._unsafe_view.default or torch.Tag.inplace_view in func.tags:
            return result
        args, kwargs, outputs = tree_map_only(Tensor, Tensor.detach, (args, kwargs, result))
        made = [] if func._schema.is_mutable else [leaf for leaf in tree_leaves(outputs) if isinstance(leaf, Tensor)]
        self._made += made

        def repeat() -> None:
            fresh = [leaf for leaf in tree_leaves(func(*args, **kwargs)) if isinstance(leaf, Tensor)]
            for target, source in zip(made, fresh, strict=False):
                target.copy_(source)

        if func.overloadpacket not in _UNINITIALISED:
            self._steps.append(repeat)
        return result

    def end_capture(self) -> None:
        """A real capture computes nothing. Here the work had to run, so what it made is spoilt until a replay."""
        self._add_launches()
        self._run([])

    def replay(self) -> None:
        self._run(self._steps)

    def _run(self, steps: list[Callable[[], Any]]) -> None:
        with torch._C.DisableTorchFunction(), _disable_current_modes(), torch.no_grad():
            for tensor in self._made:
                poison(tensor)
            for step in steps:
                step()
        self._check_faults()


class Observer(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.counts = Counts()
        self.graph: Graph | None = None  # while capturing
        self._is_on_host = False

    @contextmanager
    def on_host(self) -> Iterator[None]:
        """Operations on host tensors wait for nothing, and a graph does not hold them."""
        outer, self._is_on_host = self._is_on_host, True
        try:
            yield
        finally:
            self._is_on_host = outer

    def note_host_read(self, name: str) -> None:
        self.counts.host_reads.append(name)
        self._forbid_in_capture(f"{name} waits for the device")

    def note_upload(self, name: str, *, is_pinned: bool) -> None:
        self.counts.uploads.append(name)
        if not is_pinned:
            self._forbid_in_capture(f"{name} copies from pageable memory")

    def _forbid_in_capture(self, reason: str) -> None:
        if self.graph is not None:
            raise RuntimeError(f"CUDA error: operation not permitted when stream is capturing: {reason}")

    def __torch_dispatch__(self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        self.counts.operations.append(func.overloadpacket.__name__)
        # Torch's own calls from here on must see the tensors as they are.
        with torch._C.DisableTorchFunction():
            if self._is_on_host:
                return func(*args, **kwargs)
            if _reads_values(func, args, kwargs):
                self.note_host_read(func.overloadpacket.__name__)
            result = func(*args, **kwargs) if self.graph is None else self.graph.add_operation(func, args, kwargs)
            if func.overloadpacket in _UNINITIALISED:
                poison(result)
        return result
