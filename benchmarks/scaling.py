"""``python -m benchmarks.scaling``: time and peak memory of a value and its gradient, from 10³ to 10⁷ points.

These are Tables 1 to 4 of Lakshmanan, Pichler and Potts: uniform points and DOTmark images, at reg 1/20.
"""

import torch

import torchot
from benchmarks import plots
from benchmarks.isolated import measure

_REG = 0.05
_SIZES = {
    "dense": [10**3, 10**4],
    "keops": [10**3, 10**4],
    "native": [10**3, 10**4, 10**5],
    "nfft": [10**3, 10**4, 10**5, 10**6, 10**7],
}


def main() -> None:
    axes, usable = plots.figure(2, 3), torchot.backends()
    series = [
        (column, kind, name, sizes) for column, kind in enumerate(("line", "square")) for name, sizes in _SIZES.items()
    ]
    series += [(2, "ClassicImages", "native", [32, 128, 512])]
    print(f"on {torch.get_num_threads()} threads\n\n| data | backend | points | seconds | MB |\n" + "| --- " * 5 + "|")
    for column, kind, name, sizes in series:
        if not usable[name]:
            continue
        counts = sizes if column < 2 else [side**2 for side in sizes]
        usages = [measure(kind, size, gradient=True, reg=_REG, backend=name) for size in sizes]
        for count, usage in zip(counts, usages, strict=True):
            print(f"| {kind} | {name} | {count:,} | {usage.seconds:.3g} | {usage.megabytes:.0f} |", flush=True)
        for axis, values, label in zip(
            axes[:, column], zip(*usages, strict=True), ("seconds", "peak MB above torch"), strict=True
        ):
            axis.loglog(counts, values, "o-", label=name)
            axis.set(title=("1-D points", "2-D points", "images, by solve_grid")[column], xlabel="points", ylabel=label)
    axes[0, 0].legend()
    plots.save("scaling")


if __name__ == "__main__":
    main()
