"""Faint points: those that a relaxed marginal leaves with almost none of their weight.

A solver that watches the marginals cannot see their potentials, yet these decide where such a point is mapped.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchot._autograd.cost import Cost
from torchot._geometry.grid import GridGeometry
from torchot._geometry.sharded import ShardedGeometry
from torchot._numerics import total
from torchot._penalties import EXACT, KL, Penalty
from torchot._sharp.diagnosis import Potentials

# A point is faint if it keeps this much less of its weight than the plan does as a whole.
_FAINT_SHARE = 1e-3
_ACCURACY = 1e-3  # of the potentials, in units of reg
# When all the mass is less than this share of the weights, a sum over the plan is too near underflow to trust.
_LEAST_MASS = 1e-30


class Settled(NamedTuple):
    potentials: Potentials
    has_faint_points: bool
    unsettled: Tensor  # a mask of the items whose potentials were still moving


def _is_faint(penalty: Penalty, potential: Tensor, weights: Tensor) -> Tensor:
    if penalty.kind == EXACT:
        return torch.zeros_like(weights, dtype=torch.bool)
    marginal = penalty.marginal(potential, weights)
    kept = total(marginal) / total(weights)
    return (weights > 0) & ((marginal < _FAINT_SHARE * kept * weights) | (kept < _LEAST_MASS))


def settle(cost: Cost, at: Potentials, reg: Tensor, a: Tensor, b: Tensor, items: Tensor, max_iter: int) -> Settled:
    """Runs Sinkhorn's iteration in the log domain on the faint points of the items in a mask."""
    penalties = cost.spec.penalties
    weights = a, b
    potentials = [at.f, at.g]
    offsets = -at.shift, at.shift
    faint = [
        _is_faint(penalties[side], potentials[side] + offsets[side], weights[side]) & items[:, None] for side in (0, 1)
    ]
    sides = [side for side in (0, 1) if faint[side].any()]
    running = torch.zeros_like(items)
    if not sides:
        return Settled(at, has_faint_points=False, unsettled=running)

    backend, geometry = cost.widened().open()
    parts = {}
    for side in sides:
        oriented = geometry.transposed() if side else geometry
        if isinstance(geometry, (GridGeometry, ShardedGeometry)):  # these reduce over all their points at once
            parts[side] = oriented, torch.arange(oriented.n, device=a.device)
        else:
            points = faint[side].any(0).nonzero()[:, 0]
            parts[side] = oriented.of_rows(points), points
    # Under KL an iteration shrinks the error by ρ / (ρ + reg) at worst, so the error may be that many steps long.
    strength = min((penalty.rho for penalty in penalties if penalty.kind == KL), default=0.0)
    goal = _ACCURACY * reg / (1 + strength / reg)
    for _ in range(max_iter):
        running = torch.zeros_like(items)
        for side, (part, points) in parts.items():
            soft = backend.softmin(part, potentials[1 - side] + reg * weights[1 - side].log(), reg) + offsets[side]
            old = potentials[side][:, points]
            own = weights[side][:, points]
            new = penalties[side].potential(penalties[side].limit(soft, own, reg), own, reg) - offsets[side]
            new = torch.where(faint[side][:, points] & soft.isfinite(), new, old)
            potentials[side] = potentials[side].scatter(1, points.expand_as(new), new)
            running |= ((new - old).abs() > goal + 16 * torch.finfo(new.dtype).eps * new.abs()).any(1)
        if len(sides) == 1:  # nothing that these points depend on has moved
            running = torch.zeros_like(items)
        if not running.any():
            break
    return Settled(Potentials(potentials[0], potentials[1], at.shift), has_faint_points=True, unsettled=running)
