"""The experiments of the five papers, on torchot. docs/papers.md sets the results beside theirs."""

from collections.abc import Iterable
from typing import Any


def header(*names: str) -> None:
    print(f"\n| {' | '.join(names)} |\n" + "| --- " * len(names) + "|")


def row(cells: Iterable[Any]) -> None:
    print(f"| {' | '.join(cell if isinstance(cell, str) else f'{float(cell):.6g}' for cell in cells)} |", flush=True)
