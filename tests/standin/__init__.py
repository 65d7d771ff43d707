"""A GPU for machines that have none: a stand-in for the CUDA driver, and CPU tensors that pass for CUDA tensors.

The product compiles its kernels with NVRTC and launches them through its own driver calls. The stand-in, in
``driver/``, refuses what the real driver refuses, and interprets the PTX with every access to memory checked. It
knows nothing of timing, and runs one warp at a time. It sees races between warps in shared memory; for those within a
warp there is ``tests/emulation``.
"""

from tests.standin.gpu import DeviceFault, SimulatedGpu, simulated_gpu

__all__ = ["DeviceFault", "SimulatedGpu", "simulated_gpu"]
