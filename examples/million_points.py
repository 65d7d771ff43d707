"""A million points are carried onto a million others. With FINUFFT, the backend is fast summation."""

import time

import matplotlib.pyplot as plt
import torch
from common import command_line, save

import torchot

arguments = command_line(__doc__, "million_points.png").parse_args()
count = 8000 if arguments.small else 1_000_000
torch.manual_seed(0)
square = 2 * torch.rand(count, 2) - 1
angles, radii = 2 * torch.pi * torch.rand(count), 0.5 + 0.4 * torch.rand(count)
wreath = torch.view_as_real(torch.polar(radii + 0.12 * (6 * angles).cos(), angles))

start = time.perf_counter()
result = torchot.solve_sample(square, wreath, reg=0.02)
images = result.a_to_b
summary = f"{count:,} points, {time.perf_counter() - start:.1f} s on {result.backend}"

figure, axes = plt.subplots(1, 3, figsize=(12, 4.2), layout="tight")
chequers, shown = (4 * square).floor().sum(1) % 2, slice(150_000)
for axis, title, points, colours in zip(
    axes, ("source", "target", summary), (square, wreath, images), (chequers, 0 * chequers, chequers), strict=True
):
    axis.scatter(*points[shown].T, s=0.2, c=colours[shown], cmap="cividis", linewidths=0)
    axis.set(title=title, xlim=(-1.1, 1.1), ylim=(-1.1, 1.1), aspect="equal", xticks=[], yticks=[])
save(figure, arguments.output)
