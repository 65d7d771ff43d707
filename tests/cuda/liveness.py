"""Finds the registers that a kernel's PTX may read before it writes them.

No run is sure to show such a read, since a register mostly holds a harmless number from earlier work.
"""

import re
from dataclasses import dataclass, field

_REGISTER = re.compile(r"%[a-z]{1,2}\d+")
_INSTRUCTION = re.compile(r"(?P<guard>@!?%\w+)?\s*(?P<opcode>[a-z][\w.:]*)\s*(?P<first>\{[^}]*\}|[^,]*)(?P<rest>.*)")
_WITHOUT_RESULT = ("st.", "bra", "bar.sync", "bar.warp", "ret", "exit", "call", "red.", "cp.")


@dataclass
class _Block:
    label: str
    exposed: set = field(default_factory=set)  # read here before any write here
    written: set = field(default_factory=set)
    targets: list = field(default_factory=list)
    falls_through: bool = True


def _blocks(body):
    blocks = [_Block("")]
    for line in body.splitlines():
        line = line.split("//")[0].strip()
        if line.endswith(":"):
            blocks.append(_Block(line[:-1]))
        for statement in line.split(";")[:-1]:
            if instruction := _INSTRUCTION.match(statement.lstrip("{ \t")):
                _add(blocks, instruction)
    return blocks


def _add(blocks, instruction):
    guard, opcode, first, rest = instruction.groups("")
    block = blocks[-1]
    has_result = not opcode.startswith(_WITHOUT_RESULT)
    block.exposed |= set(_REGISTER.findall(guard + rest + ("" if has_result else first))) - block.written
    if has_result and not guard:
        block.written.update(_REGISTER.findall(first))
    if opcode.startswith(("bra", "ret", "exit")):
        block.targets += [first.strip()] * opcode.startswith("bra")
        block.falls_through = bool(guard)
        blocks.append(_Block(""))


def unwritten_registers(ptx, entry):
    body = ptx.split(f".entry {entry}(")[1].split("\n{", 1)[1]
    blocks = _blocks(re.split(r"\n\.(?:visible |weak |func)", body)[0])
    places = {block.label: place for place, block in enumerate(blocks)}
    live = [set() for _ in range(len(blocks) + 1)]
    has_changed = True
    while has_changed:
        has_changed = False
        for place, block in reversed(list(enumerate(blocks))):
            successors = [places[target] for target in block.targets] + [place + 1] * block.falls_through
            own = block.exposed | (set().union(*(live[other] for other in successors)) - block.written)
            has_changed |= own != live[place]
            live[place] = own
    return live[0]
