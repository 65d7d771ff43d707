"""Where the benchmarks draw."""

from pathlib import Path
from typing import Any

import matplotlib

matplotlib.use("Agg")

import matplotlib.pyplot as plt


def figure(rows: int, columns: int) -> Any:
    return plt.subplots(rows, columns, figsize=(4.2 * columns, 3.4 * rows), layout="tight")[1]


def save(name: str) -> None:
    path = Path("output", f"{name}.png")
    path.parent.mkdir(exist_ok=True)
    plt.savefig(path, dpi=80)
    print(f"saved {path}")
