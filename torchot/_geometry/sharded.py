"""A cost whose rows are divided among the ranks of a process group."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from torchot._distributed import Shard, agreement
from torchot._geometry.base import Form, Geometry, Survey, Tile


@dataclass(frozen=True, eq=False)
class Sharded:
    """The first tensor is indexed by row. It is ``whole`` on every rank, unless it is the caller's matrix."""

    inner: Form
    shard: Shard
    whole: bool
    flipped: bool = False

    def bind(self, tensors: Sequence[Tensor], stored: Tensor | None = None) -> "ShardedGeometry":
        return ShardedGeometry(self, tensors)

    def plain(self) -> tuple[Any, ...]:
        raise TypeError("a result with a process_group cannot be saved; save the outputs that you need")

    def own_tensors(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        """This rank's part, with gradients that add up over the ranks."""
        return [self.shard.take(tensors[0]) if self.whole else tensors[0], *map(self.shard.share, tensors[1:])]


class ShardedGeometry(Geometry):
    """``local`` is this rank's rows, and is never transposed."""

    form: Sharded

    def __init__(self, form: Sharded, tensors: Sequence[Tensor]) -> None:
        self.shard, self.own = form.shard, slice(form.shard.start, form.shard.stop)
        self.local = form.inner.bind([tensors[0][:, self.own] if form.whole else tensors[0], *tensors[1:]])
        sizes = form.shard.total, self.local.m
        super().__init__(form, tensors, None, *(sizes[::-1] if form.flipped else sizes))

    @property
    def footprint(self) -> int:
        return self.local.footprint

    def compute(self, tile: Tile) -> Tensor:
        if not self.form.whole:
            raise NotImplementedError("with a process_group, a cost matrix has first derivatives only")
        return self.form.inner.bind(self.tensors).compute(tile)

    def transposed(self) -> Geometry:
        return replace(self.form, flipped=not self.form.flipped).bind(self.tensors)

    def survey(self, reg: Tensor) -> Survey:
        spread, cancellation = self.local.survey(reg)
        return Survey(*(self.shard.stack(own + 0 * reg).amax(0) for own in (spread, cancellation)))

    def cancellation(self) -> Tensor | float:
        own = self.local.cancellation()
        return self.shard.stack(own).amax(0) if isinstance(own, Tensor) else own

    def check(self, a: Tensor, b: Tensor, exact: tuple[bool, bool]) -> None:
        with agreement(self.shard.group):  # a column may have its only partners on another rank
            self.local.check(a[:, self.own], b, (exact[0], False))

    def pull_back(self, tile: Tile, weights: Tensor, gradients: Sequence[Tensor | None]) -> None:
        raise NotImplementedError("the sharded backend pulls back on the local geometry")
