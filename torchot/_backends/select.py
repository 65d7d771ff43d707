"""Which backend runs a problem."""

from typing import NamedTuple

import torch

from torchot._backends.base import Backend, has_formula
from torchot._backends.cpu import cpu_backend
from torchot._backends.cuda import cuda_backend, cuda_status
from torchot._backends.dense import DenseBackend
from torchot._backends.keops import keops_backend
from torchot._backends.native import load_extension
from torchot._geometry.base import Geometry
from torchot._geometry.clouds import LOW_DIMENSION, CloudGeometry

# Results store an index into this, so names are only ever added at the end.
NAMES = ("auto", "native", "dense", "keops")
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
    cpu, keops = cpu_backend(), keops_backend(torch.device("cpu"))
    if isinstance(cpu, str):
        native = Availability(False, cpu)
    else:
        instruction_set, threads = cpu.settings()
        threads = threads if cpu.module.has_threads() else 1
        native = Availability(True, f"CPU kernels for {instruction_set} on {threads} thread(s); {cuda_status()}")
    return {
        "native": native,
        "dense": Availability(True, "plain torch, on any device"),
        "keops": Availability(False, keops)
        if isinstance(keops, str)
        else Availability(True, "KeOps, for point clouds"),
    }


def _preferences(geometry: Geometry) -> tuple[str, ...]:
    """The rule behind ``backend="auto"``: the first of these that can serve."""
    # On a CPU, KeOps is no faster than dense tiles, and it needs a compiler at run time.
    if geometry.device.type == "cuda" and has_formula(geometry) and not geometry.fits_budget():
        return ("native", "keops", "dense")
    return ("native", "dense")


def worth_storing(name: str, geometry: Geometry) -> bool:
    """Whether to compute the cost once and keep it. A tracer asks too, so nothing here may run a kernel."""
    is_cheap = isinstance(geometry, CloudGeometry) and geometry.dim <= LOW_DIMENSION
    if geometry.stored is not None or name == "keops" or (is_cheap and name != "dense" and _is_built(geometry.device)):
        return False
    return geometry.fits_budget()


def _is_built(device: torch.device) -> bool:
    return device.type in ("cpu", "cuda") and load_extension(f"_{device.type}")[0] is not None


def _find(name: str, geometry: Geometry) -> Backend | str:
    """The backend of that name, or why it cannot serve."""
    device = geometry.device
    if name == "dense":
        return _DENSE
    if device.type not in ("cpu", "cuda"):
        return f"it has no kernels for {device.type} tensors"
    if name == "keops":
        return keops_backend(device)
    return cpu_backend() if device.type == "cpu" else cuda_backend(device)


def select(name: str, geometry: Geometry) -> Backend:
    if name == "auto":
        candidates = (_find(candidate, geometry) for candidate in _preferences(geometry))
        return next(backend for backend in candidates if isinstance(backend, Backend))
    if name == "keops" and not isinstance(geometry, CloudGeometry):
        raise ValueError("backend='keops' needs point clouds under a built-in metric, not a matrix or a function")
    backend = _find(name, geometry)
    if isinstance(backend, str):
        raise RuntimeError(f"backend={name!r} cannot run: {backend}. backend='auto' picks one that can.")
    return backend


def reselect(name: str, geometry: Geometry) -> Backend:
    """The backend that solved a problem or, for a result that was read on another machine, the best there."""
    backend = None if name == "auto" else _find(name, geometry)
    return backend if isinstance(backend, Backend) else select("auto", geometry)
