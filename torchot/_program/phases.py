"""Cuts a program into phases, so that many threads can share its loops.

Threads need each other only at a sum. A phase is therefore one fused loop over the rows and one over the columns, which
add up every sum whose terms are known by then, and a closing stage that does the scalar arithmetic on the totals. A
value is computed in the first stage that needs it, and passes through memory only if a later stage needs it too.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

from torchot._program.code import Extent, Instruction, Op, Program


class Slot(NamedTuple):
    """A place in memory, counted among those of its extent."""

    extent: Extent
    place: int


class Input(NamedTuple):
    position: int


@dataclass(eq=False)
class Value:
    """``origin`` is the operation that makes it, the place that it is read from, or a number."""

    extent: Extent
    origin: Op | Slot | Input | float
    operands: tuple["Value", ...] = ()
    depth: int = 0  # the longest chain of sums behind it


@dataclass
class Stage:
    """Straight code: it defines ``values`` in their order, then adds to the sums, and stores last of all."""

    values: dict[Value, Op | Slot | Input | float] = field(default_factory=dict)
    stores: list[tuple[Slot, Value]] = field(default_factory=list)


@dataclass
class Phase:
    rows: Stage = field(default_factory=Stage)
    columns: Stage = field(default_factory=Stage)
    closing: Stage = field(default_factory=Stage)
    sums: list[Value] = field(default_factory=list)

    def loop(self, extent: Extent) -> Stage:
        return self.rows if extent == Extent.ROWS else self.columns


class Schedule(NamedTuple):
    setup: list[Phase]
    step: list[Phase]
    slots: dict[int, Slot]  # of the registers that outlast a step; the outputs come first
    slot_counts: tuple[int, ...]  # for each extent, with the temporaries


def schedule(program: Program) -> Schedule:
    extents = [Extent(extent) for extent in program.extents]
    constants = {register: Value(Extent.SCALAR, number) for register, number in program.constants}
    carried = [register for register in _read_before_written(program.step) if register not in constants]
    counts = [0] * len(Extent)
    slots = {}
    for register in dict.fromkeys([*program.outputs, *program.ports, *carried]):
        slots[register] = _take_slot(counts, extents[register])

    inputs = {register: Value(extents[register], Input(place)) for place, register in enumerate(program.inputs)}
    held = {register: Value(slot.extent, slot) for register, slot in slots.items()}
    routines = []
    for code, known in ((program.setup, constants | inputs), (program.step, held | constants)):
        final = _evaluate(code, known, extents)
        changed = [register for register in slots if final.get(register) not in (None, held[register])]
        routines.append(_Scheduler([(slots[register], final[register]) for register in changed], counts))
    setup, step = routines
    return Schedule(setup.phases, step.phases, slots, tuple(map(max, setup.slot_counts, step.slot_counts)))


def _take_slot(counts: list[int], extent: Extent) -> Slot:
    counts[extent] += 1
    return Slot(extent, counts[extent] - 1)


def _read_before_written(code: list[Instruction]) -> list[int]:
    written: set[int] = set()
    read = []
    for _, result, *operands in code:
        read += [register for register in operands if register not in written]
        written.add(result)
    return read


def _evaluate(code: list[Instruction], known: dict[int, Value], extents: list[Extent]) -> dict[int, Value]:
    """Returns what each register holds after the code, as a graph of values."""
    values = dict(known)
    for op, result, *registers in code:
        operands = tuple(values[register] for register in registers)
        depth = max(operand.depth for operand in operands) + (op == Op.SUM)
        values[result] = Value(extents[result], Op(op), operands, depth)
    return values


def _sums_behind(results: list[Value]) -> list[Value]:
    seen = dict.fromkeys(results)
    pending = list(seen)
    while pending:
        fresh = [operand for operand in dict.fromkeys(pending.pop().operands) if operand not in seen]
        seen.update(dict.fromkeys(fresh))
        pending += fresh
    return [value for value in seen if value.origin is Op.SUM]


class _Scheduler:
    """Lasting slots are written in the last phase alone, so every earlier stage may read what they held before."""

    def __init__(self, results: list[tuple[Slot, Value]], slot_counts: list[int]) -> None:
        self.slot_counts = list(slot_counts)
        self.homes: dict[Value, Stage] = {}
        self.temporaries: dict[Value, Slot] = {}
        sums = _sums_behind([value for _, value in results])
        depths = [value.depth + (slot.extent != Extent.SCALAR) for slot, value in results]
        self.phases = [Phase() for _ in range(max([1, *depths]))]
        for number, phase in enumerate(self.phases):
            phase.sums = [value for value in sums if value.depth == number + 1]
            loops: list[tuple[Extent, Value]] = [(own.operands[0].extent, own.operands[0]) for own in phase.sums]
            if phase is self.phases[-1]:
                loops += [(slot.extent, value) for slot, value in results if slot.extent != Extent.SCALAR]
            # The loop over the rows runs first, so it cannot use what the other one computes.
            for extent, value in sorted(loops, key=lambda pair: pair[0]):
                self._define(value, phase.loop(extent), number)
            for value in phase.sums:
                phase.closing.values[value] = Op.SUM
                self.homes[value] = phase.closing
        last = self.phases[-1]
        for slot, value in results:
            if slot.extent == Extent.SCALAR:
                self._define(value, last.closing, len(self.phases) - 1)
                last.closing.stores.append((slot, value))
            else:
                last.loop(slot.extent).stores.append((slot, value))

    def _define(self, value: Value, stage: Stage, number: int) -> None:
        """Makes the value known in a stage of the phase with that number."""
        if value in stage.values:
            return
        if not isinstance(value.origin, Op):
            stage.values[value] = value.origin
            return
        is_scalar_in_loop = value.extent == Extent.SCALAR and stage is not self.phases[number].closing
        if is_scalar_in_loop and number > 0 and value not in self.homes:
            self._define(value, self.phases[number - 1].closing, number - 1)
        if value in self.homes:
            stage.values[value] = self._temporary(value)
            return
        for operand in value.operands:
            self._define(operand, stage, number)
        stage.values[value] = value.origin
        # The first phase has no closing stage before it, so each of its threads works out such a scalar for itself.
        if not is_scalar_in_loop:
            self.homes[value] = stage

    def _temporary(self, value: Value) -> Slot:
        if value not in self.temporaries:
            self.temporaries[value] = _take_slot(self.slot_counts, value.extent)
            self.homes[value].stores.append((self.temporaries[value], value))
        return self.temporaries[value]
