"""The native backend on CUDA devices."""

import copy
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from torchot._backends.base import Backend, Iterate, Limit, Sweeper
from torchot._backends.native import (
    Layout,
    NativeBackend,
    dense_array,
    lay_out,
    program_inputs,
    sweep_arrays,
)
from torchot._backends.sorted import SortedBackend
from torchot._geometry.base import Geometry
from torchot._geometry.clouds import LOW_DIMENSION, CloudGeometry
from torchot._numerics import SYNC_PERIOD
from torchot._program.code import Extent, Program

_BLOCKS_PER_PROCESSOR = 4
# A launch for small problems runs this many iterations, and finished items return at once.
_SMALL_PERIOD = 128
SORTED_POINTS = 16_384


@lru_cache(maxsize=64)
def _encoded(program: Program, pinned: bool) -> tuple[list[int], Tensor]:
    """The operand code of each register, as csrc/cuda/entry.h defines it, and the instructions."""
    operands = [4 * program.extents[:index].count(extent) + extent for index, extent in enumerate(program.extents)]
    code = [[op, *(operands[index] for index in used)] for op, *used in program.setup + program.step]
    return operands, torch.tensor(code, dtype=torch.int32, device="cpu", pin_memory=pinned)


class CudaBackend(NativeBackend):
    """``prunes`` skips far pairs of tiles, which pays once the points are sorted."""

    def __init__(self, module: Any, prunes: bool = False) -> None:
        self.module, self.prunes = module, prunes

    @contextmanager
    def _on(self, device: torch.device) -> Iterator[tuple[int, int, int, bool]]:
        """``Device`` of csrc/cuda/entry.h. Scratch memory comes from torch, so it is ordered by the same stream."""
        with torch.cuda.device(device):
            processors = torch.cuda.get_device_properties(device).multi_processor_count
            stream = torch.cuda.current_stream(device).cuda_stream
            yield device.index, stream, _BLOCKS_PER_PROCESSOR * processors, self.prunes

    def _doubles(self, device: torch.device, *shape: int) -> Tensor:
        return torch.empty(shape, dtype=torch.float64, device=device)

    def with_pruning(self) -> "CudaBackend":
        pruning = copy.copy(self)
        pruning.prunes = True
        return pruning

    def specialised(self, geometry: Geometry) -> Backend:
        is_low = isinstance(geometry, CloudGeometry) and geometry.dim <= 3 and geometry.stored is None
        if not is_low or min(geometry.n, geometry.m) < SORTED_POINTS:
            return self
        return SortedBackend(self, self.with_pruning())

    def _takes_whole(self, geometry: Geometry) -> bool:
        return geometry.stored is not None or isinstance(geometry, CloudGeometry)

    def _pulls_back(self, geometry: Geometry, power: int) -> bool:
        # The kernel takes a pass for every four coordinates.
        return isinstance(geometry, CloudGeometry) and geometry.dim <= LOW_DIMENSION

    def _launch(self, device: torch.device, layout: Layout, reduction: tuple[int, ...]) -> None:
        with self._on(device) as place:
            scratch = self._doubles(device, self.module.reduce_scratch(place, layout.fields, reduction))
            self.module.reduce(place, layout.fields, reduction, scratch.data_ptr())

    def _sweeper(self, geometry: Geometry, a: Tensor, b: Tensor, penalty: int, keep: bool) -> Sweeper:
        batch, layout = geometry.batch, lay_out(geometry)
        a, b = dense_array(a, torch.float64, batch, geometry.n), dense_array(b, torch.float64, batch, geometry.m)

        def sweep(at: Iterate) -> tuple[Tensor, Tensor]:
            f, columns = torch.zeros_like(a), torch.zeros_like(b)
            arrays = (*sweep_arrays(geometry, at), f, columns)
            with self._on(geometry.device) as place:
                scratch = self._doubles(geometry.device, self.module.sweep_scratch(place, layout.fields))
                arguments = [penalty, *(array.data_ptr() for array in arrays)]
                self.module.sweep(place, layout.fields, a.data_ptr(), b.data_ptr(), arguments, scratch.data_ptr())
            return f, columns

        return sweep

    def runs(self, geometry: Geometry, program: Program) -> bool:
        fits = program.extents.count(Extent.SCALAR) <= self.module.MOST_SCALARS
        return self._takes_whole(geometry) and fits and program.ascent < 0

    def run(self, geometry: Geometry, program: Program, inputs: Sequence[Tensor | float], limit: Limit) -> list[Tensor]:
        device, layout = geometry.device, lay_out(geometry)
        operands, code = _encoded(program, device.type == "cuda")
        code = code.to(device, non_blocking=True)
        banks = [
            self._doubles(device, program.extents.count(extent), geometry.batch, length)
            for extent, length in zip(Extent, (1, geometry.n, geometry.m), strict=True)
        ]

        def register(index: int) -> Tensor:
            return banks[program.extents[index]][operands[index] // 4]

        machine = (
            [bank.data_ptr() for bank in banks], len(banks[0]), code.data_ptr(), len(program.setup),
            len(program.step), program.penalty, [operands[port] for port in program.ports],
        )  # fmt: skip
        sources = [*program_inputs(geometry, program, inputs), *(number for _, number in program.constants)]
        addresses = [(x.data_ptr(), 0.0) if isinstance(x, Tensor) else (0, float(x)) for x in sources]
        targets = [operands[index] for index in (*program.inputs, *(index for index, _ in program.constants))]
        with self._on(device) as place:
            scratch = self._doubles(device, self.module.sweep_scratch(place, layout.fields))
            period = _SMALL_PERIOD if self.module.is_small(place, layout.fields) else SYNC_PERIOD
            self.module.start(place, layout.fields, machine, targets, addresses)
            for done in range(0, limit.max_iter, period):
                count = min(period, limit.max_iter - done)
                self.module.iterate(place, layout.fields, machine, count, scratch.data_ptr())
                if limit.may_sync and not register(program.running).any():
                    break
        # Copies, so that a result does not keep all the registers alive.
        return [register(index).clone() for index in program.outputs]
