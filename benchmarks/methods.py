"""``python -m benchmarks.methods``: which method is quickest where, as milliseconds (iterations)."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import torch

import torchot
from benchmarks import datasets
from benchmarks.dense import digit_problem
from benchmarks.race import seconds

METHODS = ("fista", "lbfgs", "sinkhorn", "newton")


def _problems() -> dict[str, Callable[..., Any]]:
    def bind(solve: Callable[..., Any], arrays: Any, **options: Any) -> Callable[..., Any]:
        return partial(solve, *map(torch.tensor, arrays), **options)

    return {
        "digits 64², reg 2e-3": bind(torchot.solve, digit_problem(64, 64), reg=2e-3),
        "digits 1000², reg 2e-3": bind(torchot.solve, digit_problem(1000, 1000), reg=2e-3),
        "DOTmark 32², reg 1e-3": bind(torchot.solve, datasets.dotmark("ClassicImages", 32), reg=1e-3),
        "DOTmark 32², reg 1e-4": bind(torchot.solve, datasets.dotmark("GRFmoderate", 32), reg=1e-4),
        "rooms 2000², reg 8e-4": bind(torchot.solve_sample, datasets.rooms(2000), reg=8e-4),
        "rooms 2000², unbalanced": bind(torchot.solve_sample, datasets.rooms(2000), reg=8e-4, unbalanced=0.1),
        "colours 1024², L2, reg 1": bind(torchot.solve_sample, datasets.palettes(1024), reg=1, reg_type="L2"),
    }


def _cell(solve: Callable[..., Any], method: str, tol: float) -> str:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            took, result = seconds(run := partial(solve, method=method, tol=tol, max_iter=3000))
            took = min([took, *(seconds(run)[0] for _ in range(3 * (took < 0.5)))])
    except ValueError:
        return ""
    decimals = 1 if took < 0.01 else 0
    return f"{1000 * took:,.{decimals}f} ({result.n_iter})" if result.converged else "over 3,000 iterations"


def main() -> None:
    print(f"| float64 | tol | {' | '.join(METHODS)} |\n" + "| --- " * 6 + "|")
    for name, solve in _problems().items():
        for tol in (1e-3, 1e-6, 1e-10):
            print(f"| {name} | {tol:.0e} | {' | '.join(_cell(solve, method, tol) for method in METHODS)} |", flush=True)


if __name__ == "__main__":
    main()
