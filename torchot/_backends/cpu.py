"""The native backend on the CPU."""

import importlib
import os
from collections.abc import Sequence
from dataclasses import astuple
from functools import cache, lru_cache
from typing import Any

import torch
from torch import Tensor

from torchot._backends.base import Iterate, Sweeper
from torchot._backends.native import (
    Layout,
    NativeBackend,
    addresses,
    dense_array,
    lay_out,
    program_arrays,
    sweep_arrays,
)
from torchot._geometry.base import Geometry
from torchot._numerics import memory_budget
from torchot._program import Program


@cache
def load_extension(name: str) -> tuple[Any, str]:
    """The compiled module, or None and the reason."""
    try:
        return importlib.import_module(f"torchot.{name}"), ""
    except ModuleNotFoundError:
        return None, "not built"
    except ImportError as error:
        return None, f"built, but it cannot be loaded: {error}"


@lru_cache(maxsize=64)
def compiled(module: Any, program: Program) -> Any:
    return module.Program(*astuple(program))


class CpuBackend(NativeBackend):
    def __init__(self, module: Any) -> None:
        self.module = module
        self.instruction_sets = module.instruction_sets()

    def settings(self) -> tuple[str, int]:
        chosen = os.environ.get("TORCHOT_ISA") or self.instruction_sets[0]
        if chosen not in self.instruction_sets:
            raise ValueError(f"TORCHOT_ISA is {chosen!r}; this processor runs {self.instruction_sets}")
        return chosen, torch.get_num_threads()

    def _launch(self, device: torch.device, layout: Layout, reduction: tuple[int, ...]) -> None:
        self.module.reduce(self.settings(), layout.fields, reduction)

    def _sweeper(self, geometry: Geometry, a: Tensor, b: Tensor, penalty: int, keep: bool) -> Sweeper:
        batch, layout = geometry.batch, lay_out(geometry)
        a, b = (
            dense_array(a, torch.float64, batch, geometry.n),
            dense_array(b, torch.float64, batch, geometry.m),
        )
        budget = memory_budget() // 2 if keep else 0
        sweeper = self.module.Sweeper(self.settings(), layout.fields, a.data_ptr(), b.data_ptr(), budget)

        def sweep(at: Iterate, _alive: Layout = layout) -> tuple[Tensor, Tensor]:
            f, columns = torch.empty_like(a), torch.empty_like(b)
            arrays = (*sweep_arrays(geometry, at), f, columns)
            sweeper.sweep([penalty, *(array.data_ptr() for array in arrays)])
            return f, columns

        return sweep

    def run(self, geometry: Geometry, program: Program, inputs: Sequence[Tensor | float]) -> list[Tensor]:
        layout = lay_out(geometry)
        arrays, outputs = program_arrays(geometry, program, inputs)
        self.module.iterate(
            self.settings(),
            layout.fields,
            compiled(self.module, program),
            addresses(arrays),
            [output.data_ptr() for output in outputs],
            memory_budget() // 2,
        )
        return outputs


@cache
def cpu_backend() -> CpuBackend | str:
    """The backend, or why there is none."""
    module, reason = load_extension("_cpu")
    if module is not None:
        return CpuBackend(module)
    if reason == "not built":
        reason += (
            ": the build needs GCC or Clang with C++17 and the Python headers, and `pip install -v` shows "
            f"what failed (this torchot is in {os.path.dirname(os.path.dirname(__file__))})"
        )
    return f"the C++ extension is {reason}"
