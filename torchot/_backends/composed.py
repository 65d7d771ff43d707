"""Reductions that a backend can put together from simpler ones."""

from collections.abc import Callable, Sequence

from torch import Tensor

from torchot._backends.base import Gibbs, Iterate, Sweeper
from torchot._geometry.base import Geometry


def sweeper_by_softmins(
    softmin: Callable[[Geometry, Tensor, Tensor], Tensor], geometry: Geometry, a: Tensor, b: Tensor, penalty: int
) -> Sweeper:
    """The sweep for a backend that cannot fuse it: one softmin along the rows, and one along the columns."""
    transposed = geometry.transposed()

    def sweep(at: Iterate) -> tuple[Tensor, Tensor]:
        v = b.log().mul_(at.reg).add_(at.g)
        f = softmin(geometry, v, at.reg)
        back = softmin(transposed, at.row_masses(penalty, a, f).log().mul_(at.reg).add_(f), at.reg)
        return f.masked_fill_(a == 0, 0), v.sub_(back).div_(at.reg).exp_()

    return sweep


def pull_back_by_rows(
    in_rows: Callable[[Geometry, Gibbs, Tensor, Tensor, int], Tensor],
    geometry: Geometry,
    gibbs: Gibbs,
    left: Tensor,
    right: Tensor,
    power: int,
    wanted: Sequence[bool],
) -> list[Tensor | None]:
    """``Backend.pull_back`` for two clouds, from the gradient in the row points."""
    return [
        in_rows(geometry, gibbs, left, right, power) if wanted[0] else None,
        in_rows(geometry.transposed(), gibbs.transposed(), right, left, power) if wanted[1] else None,
    ]
