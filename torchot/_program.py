"""Records a solver's vector arithmetic, so that compiled code can run it between sweeps.

An iteration is some eighty small tensor operations, which cost more in torch than the sweep of a
500 × 500 problem. A solver is therefore written once, in torch, and called once on ``Symbol``s. The
instructions that this leaves behind are run by the native kernels (csrc/common/program.h).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import torch


class Op(IntEnum):
    COPY, ADD, SUBTRACT, MULTIPLY, DIVIDE, MINIMUM, MAXIMUM, LESS = range(8)
    LESS_EQUAL, WHERE, ABS, SQRT, LOG, EXP, SUM = range(8, 15)


class Extent(IntEnum):
    SCALAR, ROWS, COLUMNS = range(3)


Instruction = tuple[int, int, int, int, int]  # operation, result, three operands
_TORCH_FUNCTIONS = {torch.where: Op.WHERE, torch.minimum: Op.MINIMUM, torch.maximum: Op.MAXIMUM}


def _operator(op: Op, reflected: bool = False) -> Callable[..., "Symbol"]:
    def method(*operands: Any) -> "Symbol":
        return operands[0].recorder.emit(op, *(operands[::-1] if reflected else operands))

    return method


class Symbol:
    """Stands for a (batch, 1), (batch, n) or (batch, m) tensor. Its methods are all that a solver may use."""

    def __init__(self, recorder: "Recorder", extent: Extent) -> None:
        self.recorder, self.extent, self.index = recorder, extent, len(recorder.extents)
        recorder.extents.append(extent)

    __add__ = __radd__ = _operator(Op.ADD)
    __mul__ = __rmul__ = _operator(Op.MULTIPLY)
    __sub__, __rsub__ = _operator(Op.SUBTRACT), _operator(Op.SUBTRACT, reflected=True)
    __truediv__, __rtruediv__ = _operator(Op.DIVIDE), _operator(Op.DIVIDE, reflected=True)
    __lt__, __gt__ = _operator(Op.LESS), _operator(Op.LESS, reflected=True)
    __le__, __ge__ = _operator(Op.LESS_EQUAL), _operator(Op.LESS_EQUAL, reflected=True)
    __and__ = clamp_max = _operator(Op.MINIMUM)
    __or__ = clamp_min = _operator(Op.MAXIMUM)
    abs, sqrt, log, exp = (_operator(op) for op in (Op.ABS, Op.SQRT, Op.LOG, Op.EXP))

    def __neg__(self) -> "Symbol":
        return self * -1

    def __invert__(self) -> "Symbol":
        return 1 - self

    def __bool__(self) -> bool:
        raise TypeError("a recorded solver cannot branch on a value; use torch.where")

    def detach(self) -> "Symbol":
        return self

    def expm1(self) -> "Symbol":
        series = self * (1 + self * (1 / 2 + self * (1 / 6 + self * (1 / 24))))
        return self.recorder.emit(Op.WHERE, self.abs() < 1e-3, series, self.exp() - 1)

    def sum(self, dim: int, keepdim: bool) -> "Symbol":
        return self.recorder.emit(Op.SUM, self)

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> "Symbol":
        recorder = next(arg.recorder for arg in args if isinstance(arg, Symbol))
        if func is torch.full_like:
            return recorder.emit(Op.COPY, args[1], extent=args[0].extent)
        return recorder.emit(_TORCH_FUNCTIONS[func], *args)


class Recorder:
    def __init__(self) -> None:
        self.extents: list[Extent] = []
        self.constants: dict[float, Symbol] = {}
        self.instructions: list[Instruction] = []

    def _index(self, operand: Symbol | float) -> int:
        if isinstance(operand, Symbol):
            return operand.index
        if operand not in self.constants:
            self.constants[operand] = Symbol(self, Extent.SCALAR)
        return self.constants[operand].index

    def emit(self, op: Op, *operands: Symbol | float, extent: Extent | None = None) -> Symbol:
        indices = [self._index(operand) for operand in operands]
        if extent is None:
            extent = Extent.SCALAR if op == Op.SUM else max(self.extents[index] for index in indices)
        result = Symbol(self, extent)
        first, second, third = (indices * 3)[:3]
        self.instructions.append((op, result.index, first, second, third))
        return result

    def assign(self, targets: Sequence[Symbol], sources: Sequence[Symbol]) -> None:
        """Copies all at once: a source that is also a target is read before it is written."""
        overwritten = {target.index for target in targets}
        pairs = [pair for pair in zip(targets, sources, strict=True) if pair[0] is not pair[1]]
        held = [self.emit(Op.COPY, source) if source.index in overwritten else source for _, source in pairs]
        for (target, _), source in zip(pairs, held, strict=True):
            self.instructions.append((Op.COPY, target.index, source.index, source.index, source.index))

    def take(self) -> list[Instruction]:
        instructions, self.instructions = self.instructions, []
        return instructions


@dataclass(frozen=True, eq=False)
class Program:
    """The fields of ``Program`` in csrc/common/program.h, in its order."""

    extents: list[int]
    constants: list[tuple[int, float]]
    inputs: list[int]
    outputs: list[int]
    setup: list[Instruction]
    step: list[Instruction]
    penalty: int
    ports: list[int]  # a, b, g, reg, shift, rho, running, f, columns
    ascent: int  # the quadratic sweep's third result, or −1

    @property
    def running(self) -> int:
        return self.ports[6]


def assemble(
    recorder: Recorder,
    setup: list[Instruction],
    step: list[Instruction],
    inputs: Sequence[Symbol],
    state: Sequence[Symbol],
    outputs: Sequence[Symbol],
    penalty: int,
    ports: Sequence[Symbol],
) -> Program:
    """Drops unused results and shares registers between temporaries, so that they stay in cache."""
    lasting = {symbol.index for symbol in (*inputs, *state, *ports, *recorder.constants.values())}
    step = _without_dead_code(step, lasting)
    lasting |= {index for instruction in step for index in instruction[2:]} - {i[1] for i in step}
    code = _without_dead_code(setup, lasting)
    setup_length, code = len(code), code + step

    extents = [int(recorder.extents[index]) for index in sorted(lasting)]
    register = {index: place for place, index in enumerate(sorted(lasting))}
    last_use = {index: line for line, instruction in enumerate(code) for index in instruction[2:]}
    free: dict[int, list[int]] = {extent: [] for extent in Extent}
    for line, (_, result, *operands) in enumerate(code):
        for index in set(operands) - lasting:
            if last_use[index] == line:
                free[recorder.extents[index]].append(register[index])
        if result not in register:
            extent = recorder.extents[result]
            if not free[extent]:
                free[extent].append(len(extents))
                extents.append(int(extent))
            register[result] = free[extent].pop()

    code = [(int(op), register[out], register[x], register[y], register[z]) for op, out, x, y, z in code]
    constants = [(register[symbol.index], float(number)) for number, symbol in recorder.constants.items()]
    ins, outs, ends = ([register[symbol.index] for symbol in group] for group in (inputs, outputs, ports))
    return Program(
        extents, constants, ins, outs, code[:setup_length], code[setup_length:], penalty, ends[:9], (*ends, -1)[9]
    )


def _without_dead_code(code: list[Instruction], needed: set[int]) -> list[Instruction]:
    needed, kept = set(needed), []
    for instruction in reversed(code):
        if instruction[1] in needed:
            needed.update(instruction[2:])
            kept.append(instruction)
    return kept[::-1]
