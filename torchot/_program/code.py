"""The instructions and the program, as csrc/common/program.h reads them."""

from dataclasses import dataclass
from enum import IntEnum


class Op(IntEnum):
    COPY, ADD, SUBTRACT, MULTIPLY, DIVIDE, MINIMUM, MAXIMUM, LESS = range(8)
    LESS_EQUAL, WHERE, ABS, SQRT, LOG, EXP, SUM = range(8, 15)


class Extent(IntEnum):
    SCALAR, ROWS, COLUMNS = range(3)


Instruction = tuple[int, int, int, int, int]  # operation, result, three operands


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
