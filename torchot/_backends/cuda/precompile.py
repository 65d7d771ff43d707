"""``python -m torchot --compile``: fills the cache ahead of time, on a machine that need have no GPU."""

import os
from concurrent.futures import ThreadPoolExecutor

from torchot._backends.cuda import kernels
from torchot._backends.cuda.kernels import SINGLE
from torchot._backends.cuda.runtime import Kernel, cache
from torchot._backends.cuda.runtime.compiler import Compiler
from torchot._geometry.metrics import Kind

_MOST_THREADS = 8  # each holds a compiler's memory


def common_kernels(architecture: int) -> list[Kernel]:
    points = kernels.point_source(SINGLE, Kind.SQEUCLIDEAN, 3, rows=4, prunes=False)
    return [
        kernels.preparing_kernel("write_offsets", SINGLE),
        kernels.preparing_kernel("pack_halves", SINGLE),
        kernels.softmin_kernel(points),
        kernels.softmin_kernel(kernels.tensor_core_source(SINGLE, 64)),
        kernels.stored_sweep_kernel("sweep_rows", SINGLE, 16),
    ]


def fill_cache(architecture: int) -> str:
    """Returns a line that says what was done.

    Raises:
        OSError: if the files could not be stored. A solve would go on without them, but here they are the point.
    """
    compiler = Compiler()
    target = compiler.target(architecture)
    units = {compiler.cache_name(kernel, architecture): kernel for kernel in common_kernels(architecture)}

    def store(kernel: Kernel) -> None:
        compiler.image(kernel, architecture)
        if not compiler.is_cached(kernel, architecture):
            raise OSError(f"{cache.folder()} cannot be written to; set TORCHOT_CACHE_DIR to a folder that can")

    with ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS)) as pool:
        list(pool.map(store, units.values()))
    major, minor = compiler.nvrtc.version
    return f"{len(units)} modules for {target}, by NVRTC {major}.{minor}, are in {cache.folder()}"
