"""Reductions over a grid, one axis at a time: N^(d+1) operations in place of N^(2d)."""

import itertools
import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchot._backends.base import Gibbs
from torchot._backends.derived import DerivedBackend
from torchot._geometry.base import Geometry
from torchot._geometry.grid import GridGeometry
from torchot._geometry.matrix import MatrixGeometry

# Factors below exp(−_DEPTH) are dropped, so that no product is denormal. A sum near that is not trusted.
_DEPTH = 345
_LEAST_SUM = math.exp(50 - _DEPTH)
_LONGEST_KERNEL = 1 << 24


def _exp(exponents: Tensor) -> Tensor:
    return torch.threshold_(exponents.clamp_min_(-_DEPTH - 1).exp_(), math.exp(-_DEPTH), 0)


class SeparableBackend(DerivedBackend):
    def _along_axes(self, geometry: Geometry, v: Tensor, reduce: Callable[[int, Tensor], Tensor]) -> Tensor:
        """``reduce`` maps an axis and lines of v, (batch, lines, size), to their minima."""
        assert isinstance(geometry, GridGeometry)
        for axis, column in enumerate(geometry.form.columns):  # each turn moves the first axis to the end
            v = -reduce(axis, v.reshape(len(v), column.size, v.shape[1] // column.size).mT).flatten(1)
        return -v

    def _exact_lines(self, costs: Tensor, lines: Tensor, reg: Tensor) -> Tensor:
        return self.inner.softmin(MatrixGeometry(costs.expand(len(lines), -1, -1)), lines, reg)

    def _softmin_lines(self, costs: Tensor, lines: Tensor, reg: Tensor, kernel: Tensor | None) -> Tensor:
        regs = reg[:, None].expand(-1, lines.shape[1], 1)
        if kernel is None:
            return self._exact_lines(costs, lines.flatten(0, 1), regs.flatten(0, 1)).unflatten(0, lines.shape[:2])
        tops = lines.amax(2, keepdim=True)
        sums = _exp((lines - tops.nan_to_num(math.nan, math.inf, 0)).div_(regs)) @ kernel.mT
        doubtful = ((sums.amin(2, keepdim=True) < _LEAST_SUM) & (tops > -math.inf))[..., 0].nonzero(as_tuple=True)
        soft = sums.log_().mul_(-regs).sub_(tops)
        if len(doubtful[0]):
            soft[doubtful] = self._exact_lines(costs, lines[doubtful], regs[doubtful])
        return soft

    def _softmin_of(self, geometry: Geometry, reg: Tensor, costs: Sequence[Tensor]) -> Callable[[Tensor], Tensor]:
        """A matrix product takes one exponential for each node, not each pair, but its check reads values."""
        kernels: list[Tensor | None] = [None] * len(costs)
        if reg.is_cpu and reg.dtype == torch.float64:
            shared = reg[:1] if (reg == reg[:1]).all() else reg
            kernels = [
                _exp(x / -shared[..., None]) if len(shared) * x.numel() <= _LONGEST_KERNEL else None for x in costs
            ]
        return lambda v: self._along_axes(
            geometry, v, lambda axis, lines: self._softmin_lines(costs[axis], lines, reg, kernels[axis])
        )

    def _softmin(self, geometry: Geometry, v: Tensor, reg: Tensor) -> Tensor:
        assert isinstance(geometry, GridGeometry)
        return self._softmin_of(geometry, reg, geometry.axis_costs)(v)

    def _hardmin(self, geometry: Geometry, v: Tensor) -> Tensor:
        assert isinstance(geometry, GridGeometry)

        def minima(axis: int, lines: Tensor) -> Tensor:
            costs = MatrixGeometry(geometry.axis_costs[axis].expand(lines.shape[0] * lines.shape[1], -1, -1))
            return self.inner.hardmin(costs, lines.flatten(0, 1)).unflatten(0, lines.shape[:2])

        return self._along_axes(geometry, v, minima)

    def _plan(self, geometry: Geometry, gibbs: Gibbs) -> Tensor:
        assert isinstance(geometry, GridGeometry)
        return self.inner.plan(geometry.clouds, gibbs)

    def _product(self, geometry: Geometry, gibbs: Gibbs, right: Tensor, power: int) -> Tensor:
        assert isinstance(geometry, GridGeometry)
        (u, v, reg), costs = gibbs, geometry.axis_costs
        sums = u.new_zeros(*u.shape, right.shape[2])
        # A power of the cost is a sum of products of the axes' costs, and each factor joins its axis's kernel.
        for factors in itertools.product(range(len(costs)), repeat=power):
            for item in range(len(u)) if power else [slice(None)]:
                items = item if isinstance(item, slice) else slice(item, item + 1)
                own = [
                    x - reg[item] * factors.count(axis) * x.log() if axis in factors else x
                    for axis, x in enumerate(costs)
                ]
                softmin = self._softmin_of(geometry, reg[items], own)
                for column, sign in itertools.product(range(right.shape[2]), (1, -1)):
                    part = (sign * right[items, :, column]).clamp_min(0).to(v.dtype)
                    if not part.is_cpu or part.any():
                        soft = softmin(v[items] + reg[items] * part.log())
                        sums[items, :, column] += sign * ((u[items] - soft) / reg[items]).exp()
        return sums.to(geometry.dtype)
