"""Which peers can run here. A table without one of them must say so, or it would overstate torchot's lead."""

import importlib
from functools import cache

# From a module to the name of its package.
PEERS = {"ot": "POT", "ott": "OTT-JAX", "regot": "RegOT", "geomloss": "GeomLoss", "pykeops": "KeOps"}
GPU_PEERS = {"flash_sinkhorn": "flash-sinkhorn"}


@cache
def why_absent(module: str, *, on_gpu: bool = False) -> str | None:
    try:
        importlib.import_module(module)
    except Exception as error:  # a package that needs a driver or a compiler fails in many ways
        is_missing = isinstance(error, ModuleNotFoundError) and error.name == module
        return "not installed" if is_missing else f"cannot be imported: {error}"
    # Without it, KeOps would run its CPU code on device pointers, and crash the process.
    if module == "pykeops" and on_gpu and not importlib.import_module("pykeops.config").gpu_available:
        return "it found no usable CUDA libraries"
    return None


def report(*, on_gpu: bool) -> str:
    peers = PEERS | GPU_PEERS if on_gpu else PEERS
    absent = [f"{name} ({why})" for module, name in peers.items() if (why := why_absent(module, on_gpu=on_gpu))]
    return "Absent peers: " + (", ".join(absent) or "none")
