"""Finds out whether a user's function may be evaluated block by block.

That needs a pairwise function: the cost of a pair depends on its two points alone, and a call changes nothing. One
that normalises by the largest distance, or holds dropout or batch normalisation, gives other costs in every block.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchot._geometry.base import TILE_ELEMENTS
from torchot._geometry.sandbox import Sandbox, sandboxed

# The sample's sides are primes, so a tensor with an entry for each pair is known by its size. They exceed 25, where
# torch.cdist changes its formula.
_ROWS = 29
_COLUMNS = 31
# Blocks of different shapes may be summed in different orders, which changes costs by this share.
_ROUNDING = {torch.float32: 1e-5, torch.float64: 1e-11}
_SMALL_BLOCK_ROUNDING = 1e-3  # a small block may take another formula altogether
_MOST_ROUNDING = 1e-2

Evaluate = Callable[[Tensor, Tensor], Tensor]


class Behaviour(NamedTuple):
    """``objection`` says why the function is not pairwise. ``footprint`` is the numbers that it holds for a pair."""

    objection: str | None
    footprint: int


def sample(points: Tensor, count: int) -> Tensor:
    """Points from all along the second last axis, with repeats if there are too few."""
    size = points.shape[-2]
    places = torch.arange(count, device=points.device) * max(size // count, 1) % size
    return points.detach()[..., places, :]


def probe(function: object, evaluate: Evaluate, x: Tensor, y: Tensor) -> Behaviour:
    """Tries the function on the points (n, d) and (m, d), at the cost of some 30 pairs for each point."""
    dim = x.shape[1]
    try:
        with torch.no_grad(), sandboxed(function, x.device) as sandbox:
            trial = _Trial(evaluate, sandbox, sample(x, _ROWS), sample(y, _COLUMNS).flip(0))
            pairs = _ROWS * _COLUMNS
            # Compiled code shows none of its tensors. Most functions broadcast over the coordinates.
            footprint = max((size // pairs for size in sandbox.sizes if size and size % pairs == 0), default=dim)
            is_pairwise = trial.ignores_other_points(x.detach(), y.detach(), max(footprint, 1))
    except Exception as error:  # it may need the whole, as a function that adds an n × m mask does
        return Behaviour(f"it fails on a block of the points ({error})", 1)
    if sandbox.had_effects:
        return Behaviour("it is random or keeps state, as dropout and batch normalisation do in training", footprint)
    if not is_pairwise:
        return Behaviour("the cost of a pair depends on the other points, or on chance", footprint)
    return Behaviour(None, footprint)


def relative_difference(found: Tensor, expected: Tensor) -> float:
    """In the 1-norm. Equal infinities and NaNs agree, and unequal ones give NaN or infinity."""
    agree = (found == expected) | (found.isnan() & expected.isnan())
    difference = torch.where(agree, 0, found - expected).abs().sum()
    # Costs that stand for forbidden pairs must not drown the others.
    sizes = expected.abs().nan_to_num(0, 0)
    size = sizes.clamp_max(1e3 * sizes[sizes > 0].median().nan_to_num(0)).sum()
    return 0.0 if difference == 0 else (difference / size).item()


class _Trial:
    """Holds the costs of a sample, which a pairwise function repeats whatever other points come with it."""

    def __init__(self, evaluate: Evaluate, sandbox: Sandbox, x: Tensor, y: Tensor) -> None:
        self.evaluate = evaluate
        self.sandbox = sandbox
        self.x = x
        self.y = y
        self.costs = self._costs(x, y)

    def _costs(self, x: Tensor, y: Tensor) -> Tensor:
        x = x.clone()
        y = y.clone()
        self.sandbox.ignore(x)
        self.sandbox.ignore(y)
        with self.sandbox:
            return self.evaluate(x, y)

    def ignores_other_points(self, x: Tensor, y: Tensor, footprint: int) -> bool:
        """Every point takes part once, since a single outlier may be what the function reacts to."""
        step = max(_COLUMNS, TILE_ELEMENTS // (_COLUMNS * footprint))
        with_rows = (self._costs(torch.cat([more, self.x]), self.y)[-_ROWS:] for more in x.split(step))
        with_columns = (self._costs(self.x, torch.cat([more, self.y]))[:, -_COLUMNS:] for more in y.split(step))
        # The sample may already hold the point that sets a maximum, so parts of it are tried too.
        quarters = [[self._costs(rows, columns) for columns in self.y.chunk(2)] for rows in self.x.chunk(2)]
        in_parts = torch.cat([torch.cat(half, 1) for half in quarters])
        tolerance = self._tolerance()
        if not relative_difference(in_parts, self.costs) <= max(tolerance, _SMALL_BLOCK_ROUNDING):
            return False
        return all(
            relative_difference(costs, self.costs) <= tolerance for side in (with_rows, with_columns) for costs in side
        )

    def _tolerance(self) -> float:
        """A function that cancels, as |x|² + |y|² − 2⟨x, y⟩ does, shows it when its inputs move by their rounding."""
        nudge = 1 + 2 * torch.finfo(self.x.dtype).eps
        sensitivity = relative_difference(self._costs(nudge * self.x, nudge * self.y), self.costs)
        rounding = _ROUNDING[self.x.dtype]
        return rounding + (4 * sensitivity if 4 * sensitivity < _MOST_ROUNDING else _MOST_ROUNDING)
