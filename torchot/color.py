"""Recolouring an image with the palette of another (Blondel et al., Smooth and Sparse Optimal Transport, §6)."""

from typing import Any

import torch
from torch import Tensor

from torchot._api import Reg, solve_sample
from torchot._arguments import count
from torchot._data import Data, to_tensor
from torchot._geometry.cells import merge
from torchot._neighbours import nearest
from torchot._numerics import wide_dtype

__all__ = ["transfer"]

_SAMPLES_PER_COLOUR, _LLOYD_STEPS = 32, 8
_WHITES = {torch.uint8: 255, torch.uint16: 65535}


def transfer(source: Data, reference: Data, reg: Reg = None, *, n_colors: int = 1024, **options: Any) -> Tensor:
    """``source`` in the colours of ``reference``, with the shape and the type of ``source``.

    Each image is (height, width, channels) or, if grey, (height, width); floats lie in [0, 1], and uint8 and
    uint16 span their range. Both are quantised to at most ``n_colors`` by k-means, and the palettes are matched by
    ``solve_sample`` with ``reg`` and the ``options``. A pixel then moves as the barycentric projection moves its
    palette colour, which keeps its detail.

    >>> dark = torch.tensor([[0, 10], [20, 30]], dtype=torch.uint8)
    >>> torchot.color.transfer(dark, dark + 100)
    tensor([[100, 110],
            [120, 130]], dtype=torch.uint8)
    """
    image, n_colors = to_tensor("source", source), count("n_colors", n_colors)
    pixels = _pixels("source", image)
    others = _pixels("reference", to_tensor("reference", reference)).to(pixels)
    if pixels.shape[1] != others.shape[1]:
        raise ValueError(f"source has {pixels.shape[1]} channel(s) and reference {others.shape[1]}; they must match")
    (x, a, members), (y, b, _) = _quantise(pixels, n_colors), _quantise(others, n_colors)
    moves = solve_sample(x, y, a, b, reg=reg, **options).a_to_b - x
    recoloured = (pixels + moves[members]).clamp(0, 1).reshape(image.shape)
    return (recoloured if image.is_floating_point() else (recoloured * _WHITES[image.dtype]).round()).to(image.dtype)


def _pixels(name: str, image: Tensor) -> Tensor:
    if image.ndim not in (2, 3) or not image.numel() or (image.ndim == 3 and image.shape[2] > 4):
        raise ValueError(
            f"{name} has shape {tuple(image.shape)}; it must be (height, width) or have 1 to 4 channels last"
        )
    if not image.is_floating_point() and image.dtype not in _WHITES:
        raise TypeError(f"{name} holds {image.dtype}; it must hold floats, uint8 or uint16")
    pixels = image.to(torch.float64 if image.dtype == torch.float64 else torch.float32) / _WHITES.get(image.dtype, 1)
    if not (pixels.min() >= 0 and pixels.max() <= 1):
        raise ValueError(f"{name} holds values from {pixels.min():g} to {pixels.max():g}; floats must lie in [0, 1]")
    return pixels.reshape(image.shape[0] * image.shape[1], -1)


@torch.no_grad()
def _quantise(pixels: Tensor, size: int) -> tuple[Tensor, Tensor, Tensor]:
    """The palette, each colour's share of the pixels, and each pixel's colour."""

    def means(points: Tensor, members: Tensor) -> tuple[Tensor, Tensor]:
        ones = torch.ones(len(points), dtype=wide_dtype(points.device), device=points.device)
        centres, counts = merge(points, ones, members, size)
        return centres[0], counts[0] / len(points)

    generator = torch.Generator().manual_seed(0)
    order = torch.randperm(len(pixels), generator=generator, device="cpu")[: _SAMPLES_PER_COLOUR * size]
    sample = pixels[order.to(pixels.device)]
    distinct = sample.unique(dim=0)
    palette = distinct[torch.randperm(len(distinct), generator=generator, device="cpu")[:size].to(pixels.device)]
    for _ in range(_LLOYD_STEPS):
        palette = means(sample, nearest(sample, palette))[0]
    members = nearest(pixels, palette)
    return *means(pixels, members), ((members.bincount() > 0).cumsum(0) - 1)[members]
