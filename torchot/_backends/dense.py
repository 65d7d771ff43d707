"""Reductions in plain torch, on any device, one tile at a time."""

import math

import torch
from torch import Tensor

from torchot._backends.base import Backend, Gibbs, Iterate, Sweeper
from torchot._geometry.base import WHOLE, Geometry
from torchot._numerics import matmul

# Each step at least halves the count of entries or their surplus, so this is past rounding for any real row.
_MOST_PROJECTION_STEPS = 40


def _exponents(geometry: Geometry, v: Tensor, reg: Tensor) -> Tensor:
    offsets, scale = (v / reg).to(geometry.dtype), (-1 / reg).to(geometry.dtype)
    return torch.addcmul(offsets[:, None], geometry.block(WHOLE), scale[:, None])


def _exp_(exponents: Tensor) -> Tensor:
    """In place, with zero for anything near underflow: denormals are slow in exp and in what follows."""
    floor = math.log(torch.finfo(exponents.dtype).tiny) + 6
    return torch.threshold_(exponents.clamp_min_(floor).exp_(), math.exp(floor + 1), 0)


def _row_kernel(geometry: Geometry, v: Tensor, reg: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The kernel with each row's largest entry scaled to 1, its row sums, and the softmin."""
    exponents = _exponents(geometry, v, reg)
    tops = exponents.amax(2).nan_to_num(math.nan, math.inf, 0)
    kernel = _exp_(exponents.sub_(tops[..., None]))
    sums = kernel.sum(2).to(v.dtype)
    return kernel, sums, -reg * (tops + sums.log())


class DenseBackend(Backend):
    name = "dense"

    def _sweeper(self, geometry: Geometry, a: Tensor, b: Tensor, penalty: int, keep: bool) -> Sweeper:
        log_b, empty = b.log(), a == 0

        def sweep(at: Iterate) -> tuple[Tensor, Tensor]:
            kernel, sums, f = _row_kernel(geometry, at.g + at.reg * log_b, at.reg)
            masses = at.row_masses(penalty, a, f)
            weights = torch.where((masses == 0) | (sums == 0), 0, masses / sums).to(kernel.dtype)
            return f.masked_fill_(empty, 0), kernel.mul_(weights[..., None]).sum(1).to(b.dtype)

        return sweep

    def _softmin(self, geometry: Geometry, v: Tensor, reg: Tensor) -> Tensor:
        return _row_kernel(geometry, v, reg)[2]

    def _hardmin(self, geometry: Geometry, v: Tensor) -> Tensor:
        return (geometry.block(WHOLE) - v[:, None].to(geometry.dtype)).amin(2).to(v.dtype)

    def _plan(self, geometry: Geometry, gibbs: Gibbs) -> Tensor:
        u, v, reg = gibbs
        return _exp_(_exponents(geometry, v, reg).add_((u / reg).to(geometry.dtype)[..., None]))

    def _excess(self, geometry: Geometry, u: Tensor, v: Tensor, right: Tensor) -> Tensor:
        over = v[:, None].to(geometry.dtype) - geometry.block(WHOLE)
        over.add_(u[..., None].to(geometry.dtype)).clamp_min_(0)
        return torch.stack([matmul(over, right)[..., 0], torch.linalg.vecdot(over, over), over.sign().sum(2)], 2)

    def _project(self, geometry: Geometry, v: Tensor, masses: Tensor) -> Tensor:
        """Newton's method on the threshold drops entries for good at each step, so it ends exactly."""
        entries = v[:, None].to(geometry.dtype) - geometry.block(WHOLE)
        tops, masses = entries.amax(2, keepdim=True), masses[..., None].to(geometry.dtype)
        depths, counts = masses, torch.full_like(masses, math.inf)
        entries.sub_(tops.nan_to_num(math.nan, math.inf, 0))
        for _ in range(min(geometry.m, _MOST_PROJECTION_STEPS)):
            over = (entries + depths).clamp_min_(0)
            sums, inside = over.sum(2, keepdim=True), over.sign_().sum(2, keepdim=True)
            moves = (inside > 0) & (inside < counts)
            if moves.is_cpu and not moves.any():
                break
            depths = torch.where(moves, depths - (sums - masses) / inside, depths)
            counts = torch.minimum(inside, counts)
        return (depths.to(v.dtype) - tops)[..., 0]
