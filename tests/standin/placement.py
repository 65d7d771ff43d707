"""Makes CPU tensors pass for CUDA tensors, with torch's rules on what may be mixed, read and copied."""

import sys
import weakref
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from tests.standin.library import library
from tests.standin.operations import Observer

DEVICE = torch.device("cuda", 0)
_HOST = torch.device("cpu")
# These take tensors of any device.
_BACKWARD = (Tensor.backward, torch.autograd.backward, torch.autograd.grad)
_INDEXING = (Tensor.__getitem__, Tensor.__setitem__, Tensor.index_put_, Tensor.index_put)
_SHAPED_LIKE = (Tensor.view_as, Tensor.expand_as, Tensor.reshape_as)
_FROM_DATA = (torch.tensor, torch.as_tensor, torch.asarray, Tensor.new_tensor)


def _storage(tensor: Tensor) -> torch.UntypedStorage | None:
    """Marks are kept on the storage, which views share and which outlives them."""
    while torch._C._functorch.is_functorch_wrapped_tensor(tensor):
        tensor = torch._C._functorch.get_unwrapped(tensor)
    return tensor.untyped_storage() if torch._C._has_storage(tensor) else None


def _is_on_host(tensor: Tensor) -> bool:
    return hasattr(_storage(tensor), "is_page_locked")


def _tensors(values: Iterable[Any]) -> Iterator[Tensor]:
    for value in values:
        if isinstance(value, Tensor):
            yield value
        elif isinstance(value, (list, tuple)):
            yield from _tensors(value)


def put_on_host(result: Any, *, is_pinned: bool = False) -> Any:
    with torch._C.DisableTorchFunction():
        for tensor in _tensors([result]):
            if (storage := _storage(tensor)) is not None and not _is_on_host(tensor):
                storage.is_page_locked = is_pinned
    return result


def _release(addresses: list[int]) -> None:
    for address in addresses:
        library().standin_remove_allocation(address)


def allow_access(tensor: Tensor, parts: Iterable[tuple[int, int]]) -> None:
    """Lets kernels reach only these parts of its storage, until it is freed. A part is an offset and a size."""
    with torch._C.DisableTorchFunction():
        storage = _storage(tensor)
    if hasattr(storage, "release"):
        storage.release()
    sizes = {storage.data_ptr() + offset: size for offset, size in parts if size}
    for address, size in sizes.items():
        library().standin_add_allocation(address, size)
    storage.known_bounds = (storage.data_ptr(), storage.nbytes())
    storage.release = weakref.finalize(storage, _release, list(sizes))


def _address(tensor: Tensor) -> int:
    """A kernel can only learn an address from here, so this is where the stand-in learns an allocation's bounds."""
    storage = _storage(tensor)
    if storage is not None and not _is_on_host(tensor):
        is_known = getattr(storage, "known_bounds", None) == (storage.data_ptr(), storage.nbytes())
        if not is_known:
            allow_access(tensor, [(0, storage.nbytes())])
    return tensor.data_ptr()


class _Transfer(torch.autograd.Function):
    """A copy to the other side, whose gradient is copied back."""

    generate_vmap_rule = True

    @staticmethod
    def forward(tensor: Tensor, to_host: bool, dtype: torch.dtype) -> Tensor:
        with torch._C.DisableTorchFunction():
            copy = tensor.to(dtype, copy=True)
        return put_on_host(copy) if to_host else copy

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        tensor, ctx.to_host, _ = inputs
        ctx.dtype = tensor.dtype

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return gradient.to(DEVICE if ctx.to_host else _HOST, ctx.dtype), None, None


class Placement(TorchFunctionMode):
    """Every CPU tensor is on the device, unless it was made on the host or only from tensors that were.

    A factory that names no device makes a host tensor when the package calls it, as it would for a user. When a test
    calls it, the device is the default.
    """

    def __init__(self, observer: Observer) -> None:
        super().__init__()
        self._observer = observer
        self._special: dict[Any, Callable[..., Any]] = {
            Tensor.device.__get__: lambda tensor: _HOST if _is_on_host(tensor) else DEVICE,
            Tensor.is_cpu.__get__: _is_on_host,
            Tensor.is_cuda.__get__: lambda tensor: not _is_on_host(tensor),
            Tensor.get_device: lambda tensor: -1 if _is_on_host(tensor) else DEVICE.index,
            Tensor.data_ptr: _address,
            Tensor.to: self._to,
            Tensor.cpu: lambda tensor: self._to(tensor, _HOST),
            Tensor.cuda: lambda tensor, *_, **__: self._to(tensor, DEVICE),
            Tensor.copy_: self._copy,
            Tensor.pin_memory: lambda tensor: put_on_host(tensor.clone(), is_pinned=True),
            Tensor.is_pinned: lambda tensor: getattr(_storage(tensor), "is_page_locked", False),
            Tensor.tolist: self._tolist,
            Tensor.numpy: self._numpy,
            Tensor.__array__: lambda tensor, *args, **kwargs: self._numpy(tensor).__array__(*args, **kwargs),
        }

    def __torch_function__(self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None) -> Any:
        kwargs = dict(kwargs or {})
        tensors = list(_tensors((*args, *kwargs.values())))
        if func is torch.device or func in _BACKWARD or any(tensor.is_meta for tensor in tensors):
            return func(*args, **kwargs)
        if (special := self._special.get(func)) is not None:
            return special(*args, **kwargs)
        if (named := kwargs.get("device")) is not None:
            kind = "cuda" if isinstance(named, int) else torch.device(named).type
            if kind not in ("cpu", "cuda"):
                return func(*args, **kwargs)
            kwargs["device"] = _HOST
            on_host = kind == "cpu"
        elif tensors:
            on_host = self._common_side(func, tensors)
        else:
            on_host = sys._getframe(1).f_globals.get("__name__", "").startswith("torchot")
        if func in _FROM_DATA:
            data = args[-1]
            if isinstance(data, Tensor) and _is_on_host(data) != on_host:
                args = (*args[:-1], self._to(data, _HOST if on_host else DEVICE))
            elif not isinstance(data, Tensor) and not on_host:
                self._observer.note_upload(func.__name__, is_pinned=False)
        if not on_host:
            return func(*args, **kwargs)
        is_pinned = bool(kwargs.pop("pin_memory", False))
        with self._observer.on_host():
            return put_on_host(func(*args, **kwargs), is_pinned=is_pinned)

    def _common_side(self, func: Any, tensors: list[Tensor]) -> bool:
        """Returns whether the call runs on the host."""
        on_host = [tensor for tensor in tensors if _is_on_host(tensor)]
        if len(on_host) == len(tensors) or func in _SHAPED_LIKE:
            return _is_on_host(tensors[0])
        if any(tensor.ndim for tensor in on_host):
            if func not in _INDEXING or _is_on_host(tensors[0]):
                raise RuntimeError(f"Expected all tensors to be on the same device, but {func} got cuda:0 and cpu")
            self._observer.note_upload(func.__name__, is_pinned=False)
        return False

    def _note_transfer(self, name: str, source: Tensor) -> None:
        if _is_on_host(source):
            self._observer.note_upload(name, is_pinned=_storage(source).is_page_locked)
        else:
            self._observer.note_host_read(name)

    def _to(self, tensor: Tensor, *args: Any, copy: bool = False, **kwargs: Any) -> Tensor:
        device, dtype, _, memory_format = torch._C._nn._parse_to(*args, **kwargs)
        if device is not None and device.type not in ("cpu", "cuda"):
            return tensor.to(*args, **kwargs)
        if args and isinstance(args[0], Tensor):
            to_host = _is_on_host(args[0])
        else:
            to_host = _is_on_host(tensor) if device is None else device.type == "cpu"
        if to_host != _is_on_host(tensor):
            self._note_transfer("to", tensor)
            return _Transfer.apply(tensor, to_host, dtype or tensor.dtype)
        converted = tensor.to(dtype or tensor.dtype, copy=copy, memory_format=memory_format or torch.preserve_format)
        return put_on_host(converted) if to_host else converted

    def _copy(self, target: Tensor, source: Any, non_blocking: bool = False) -> Tensor:
        if isinstance(source, Tensor) and _is_on_host(source) != _is_on_host(target):
            self._note_transfer("copy_", source)
        return target.copy_(source)

    def _tolist(self, tensor: Tensor) -> Any:
        if not _is_on_host(tensor):
            self._observer.note_host_read("tolist")
        return tensor.tolist()

    def _numpy(self, tensor: Tensor, *, force: bool = False) -> Any:
        if not _is_on_host(tensor) and not force:
            raise TypeError("can't convert cuda:0 device type tensor to numpy. Use Tensor.cpu() first.")
        return self._to(tensor.detach() if force else tensor, _HOST).numpy(force=force)
