"""The backends under test. A target is a backend on a device, an instruction set, or with little memory."""

from contextlib import contextmanager

from torchot._backends.cpu import cpu_backend

SOLVE_TARGETS = ["native", "dense"]
CONTRACT_TARGETS = [
    *(f"native-{name}" for name in cpu_backend().instruction_sets),
    "native-unstored",
    "dense",
]


@contextmanager
def use(target, monkeypatch):
    name, _, variant = target.partition("-")
    if variant == "unstored":
        monkeypatch.setenv("TORCHOT_MEMORY_MB", "0")
    elif variant:
        monkeypatch.setenv("TORCHOT_ISA", variant)
    yield name
