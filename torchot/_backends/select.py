"""Which backend runs a problem."""

from typing import NamedTuple

from torchot._backends.base import Backend
from torchot._backends.cpu import cpu_backend
from torchot._backends.dense import DenseBackend
from torchot._geometry.base import Geometry

NAMES = ("auto", "native", "dense")
_DENSE = DenseBackend()


class Availability(NamedTuple):
    """True if the backend is usable; ``reason`` says what it runs on, or what is missing."""

    usable: bool
    reason: str

    def __bool__(self) -> bool:
        return self.usable


def backends() -> dict[str, Availability]:
    """For each backend's name, whether it is ``usable`` here and the ``reason``.

    ``python -m torchot`` prints it.

    >>> torchot.backends()["dense"].usable
    True
    """
    cpu = cpu_backend()
    if isinstance(cpu, str):
        native = Availability(False, cpu)
    else:
        instruction_set, threads = cpu.settings()
        threads = threads if cpu.module.has_threads() else 1
        native = Availability(True, f"CPU kernels for {instruction_set} on {threads} thread(s)")
    return {"native": native, "dense": Availability(True, "plain torch, on any device")}


def _find(name: str, geometry: Geometry) -> Backend | str:
    """The backend of that name, or why it cannot serve."""
    if name == "dense":
        return _DENSE
    if geometry.device.type != "cpu":
        return f"it has no kernels for {geometry.device.type} tensors"
    return cpu_backend()


def select(name: str, geometry: Geometry) -> Backend:
    if name == "auto":
        candidates = (_find(candidate, geometry) for candidate in ("native", "dense"))
        return next(backend for backend in candidates if isinstance(backend, Backend))
    backend = _find(name, geometry)
    if isinstance(backend, str):
        raise RuntimeError(f"backend={name!r} cannot run: {backend}. backend='auto' picks one that can.")
    return backend


def reselect(name: str, geometry: Geometry) -> Backend:
    """The backend that solved a problem or, for a result that was read on another machine, the best there."""
    backend = None if name == "auto" else _find(name, geometry)
    return backend if isinstance(backend, Backend) else select("auto", geometry)
