"""Points in the cells of a regular lattice: to merge them, to sort them, and to find neighbours."""

import math

import torch
from torch import Tensor

_MORTON_BITS = 16


def cell_numbers(cells: Tensor, counts: list[int]) -> Tensor:
    """One number for each row of integer coordinates, with the last coordinate running fastest."""
    numbers = cells[:, 0].long()
    for axis in range(1, len(counts)):
        numbers = numbers * counts[axis] + cells[:, axis].long()
    return numbers


def clusters(points: Tensor, side: float) -> tuple[Tensor, int] | None:
    """For (n, d) points, the index of each one's cell among those in use, and how many are."""
    low = points.amin(0)
    counts = [int(extent / side) + 2 for extent in (points.amax(0) - low).tolist()]
    if math.prod(counts) > 2**62:
        return None
    numbers = cell_numbers((points - low) / side, counts)
    if math.prod(counts) > 4 * len(points):
        used, members = numbers.unique(return_inverse=True)
        return members, len(used)
    ranks = (numbers.bincount() > 0).cumsum(0)
    return ranks[numbers] - 1, int(ranks[-1])


def merge(points: Tensor, weights: Tensor, members: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The centre of mass and the mass of each cluster that has any, as a batch of one."""

    # Unlike index_add, this gives the same bits from run to run on a GPU.
    def sums(values: Tensor) -> Tensor:
        zeros = values.new_zeros(count)
        return zeros.index_add_(0, members, values) if values.is_cpu else zeros.index_put_((members,), values, True)

    masses = sums(weights)
    centres = torch.stack([sums(weights * coordinate) for coordinate in points.T], 1) / masses[:, None]
    return centres[masses > 0].to(points.dtype)[None], masses[masses > 0][None]


def morton_order(points: Tensor) -> Tensor:
    """Sorts (batch, n, d ≤ 3) points along a Z curve, on which a run of points is mostly compact."""
    shifted = (points - points.amin(1, keepdim=True)).nan_to_num(0, 0, 0)
    cells = (shifted / shifted.amax((1, 2), keepdim=True).clamp_min(1e-30) * (2**_MORTON_BITS - 1)).long()
    dim = points.shape[2]
    spread = torch.zeros_like(cells)
    for bit in range(_MORTON_BITS):
        spread |= (cells >> bit & 1) << (bit * dim)
    return (spread << torch.arange(dim, device=points.device)).sum(2).argsort(dim=1, stable=True)
