"""Puts the arguments of an entry point together as a problem, checking their types and shapes."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchot._arguments import number
from torchot._data import Argument, common_batch_shape, common_device, common_dtype, read
from torchot._distributed import Agreement, Shard, fingerprint
from torchot._geometry.base import Form
from torchot._geometry.matrix import Matrix
from torchot._geometry.sharded import Sharded
from torchot._numerics import device_memory, wide_dtype
from torchot._options import Options
from torchot._problem import Layout, Problem, Term
from torchot._result import OTResult
from torchot._spec import Spec
from torchot.solvers._base import Solver

_MOST_POINTS = 1 << 31  # the kernels number points in 32 bits, and pairs in 64
_POINT_BYTES = 100


class Side(NamedTuple):
    """The points of one side: the argument and the axis that count them."""

    source: Argument
    axis: int


class TermCost(NamedTuple):
    form: Form
    tensors: Sequence[Tensor]
    symmetric: bool = False


class Builder:
    """Holds what is common to every kind of cost: the batch, the weights, reg and the warm start."""

    def __init__(
        self, rows: Side, columns: Side, a: Any, b: Any, reg: Any, options: Options, grid: tuple[int, ...] | None = None
    ) -> None:
        self.options = options
        weights = [None if value is None else read(name, value, 1) for name, value in (("a", a), ("b", b))]
        start, reg = _read_start(options.potentials_init), _read_reg(reg)
        sources, given = [rows.source, columns.source], [side for side in weights if side is not None]
        arguments = [*sources, *given, *[x for x in (reg, start) if isinstance(x, Argument)]]
        self.device, self.dtype = common_device(arguments), common_dtype(sources, given)
        self.batch_shape = common_batch_shape(arguments)
        self.batch = 1
        for size in self.batch_shape:
            self.batch *= size
        self.wide = wide_dtype(self.device)
        self.dtype = self.dtype if self.wide == torch.float64 else self.wide

        _check_size(self.batch, rows.source.size(rows.axis) + columns.source.size(columns.axis), self.device)
        self.has_reg = isinstance(reg, Argument) or reg > 0
        self.uniform, self.has_a = not given, weights[0] is not None
        self.a, self.b = self._weights(rows, weights[0]), self._weights(columns, weights[1])
        if isinstance(reg, Argument):
            self.reg = reg.flat(self.batch_shape, self.wide, self.device)[:, None]
        else:
            self.reg = torch.full((self.batch, 1), reg, dtype=self.wide, device=self.device)
        self.cold = self.start = self.reg.new_empty(self.batch, 0)
        if start is not None:
            _check_length(start, columns)
            self.start = start.flat(self.batch_shape, self.wide, self.device).detach()
        counts = rows.source.counts(rows.axis), columns.source.counts(columns.axis)
        self.layout = Layout(self.batch_shape, self.dtype, counts[0], counts[1], grid)

    def flat(self, argument: Argument, copy: bool = True) -> Tensor:
        return argument.flat(self.batch_shape, self.dtype, self.device, copy)

    def resolve(self, form: Form) -> tuple[Solver, Spec]:
        return self.options.resolve(form, self.dtype, self.uniform, self.has_reg)

    def _weights(self, side: Side, given: Argument | None) -> Tensor:
        if given is not None:
            _check_length(given, side)
            return given.flat(self.batch_shape, self.wide, self.device)
        size, counts = side.source.size(side.axis), side.source.counts(side.axis)
        if counts is None:
            return torch.full((self.batch, size), 1 / size, dtype=self.wide, device=self.device)
        lengths = torch.tensor(counts, dtype=self.wide, device=self.device)[:, None]
        return (torch.arange(size, device=self.device) < lengths) / lengths

    def offer(self, ranks: Agreement, common: dict[str, Any]) -> None:
        """Tells the other ranks this one's rows, and what they must all have in ``common``."""
        if self.options.process_group is None:
            return
        if self.layout.row_counts is not None or self.layout.column_counts is not None:
            raise ValueError("process_group cannot take lists of clouds; pad them with zero weights")
        _, spec = self.resolve(Matrix())
        if spec.backend == "nfft":
            raise ValueError("backend='nfft' cannot be used with a process_group")
        common = {"the options": spec.plain(), "whether a is given": (self.has_a, self.a.requires_grad), **common}
        common |= {"b": self.b, "reg": self.reg, "potentials_init": self.start}
        ranks.rows = self.a.shape[1]
        ranks.common = [
            (name, fingerprint(x, spec.check) if isinstance(x, Tensor) else x) for name, x in common.items()
        ]

    def distribute(self, shard: Shard | None) -> None:
        if shard is not None:
            self.layout = self.layout._replace(shard=shard)
            self.a = shard.join(self.a) if self.has_a else self.a.new_full((self.batch, shard.total), 1 / shard.total)

    def sharded(self, form: Form, rows: int | None) -> Form:
        """Every rank has the ``rows`` points whole; None stands for a matrix of which each has its part."""
        shard = self.layout.shard
        if shard is None:
            return form
        if rows is not None and rows != shard.total and (shard := shard.evenly(rows)) is None:
            return form
        return Sharded(form, shard, whole=rows is not None)

    def solve(self, costs: Sequence[TermCost], points: tuple[Tensor, ...] = ()) -> OTResult:
        """``costs`` are from a to b and, to debias, from a to a and from b to b, or both of those as one batch."""
        solver, spec = self.resolve(costs[0].form)
        rows, columns = spec.penalties
        alike = rows.kind == columns.kind and rows.rho == columns.rho
        is_ragged = self.layout.row_counts is not None or self.layout.column_counts is not None
        if is_ragged and spec.fills_empty_points:  # padding would receive mass too
            raise ValueError("unbalanced_type='L2' takes lists only with reg_type='KL' and a reg; solve each item")
        if spec.classes and (len(costs) > 1 or len(spec.classes) != self.a.shape[1]):
            raise ValueError(
                f"reg_type has {len(spec.classes)} labels for {self.a.shape[1]} rows; a GroupLasso needs one for each, "
                "and cannot be debiased"
            )
        first = spec.for_term(spec.form, spec.check, True, heard=True) if costs[0].symmetric and alike else spec
        terms = [Term(first, self.a, self.b, self.reg, self.start, tuple(costs[0].tensors))]
        reg, cold, sides = self.reg, self.cold, [self.a, self.b]
        if len(costs) == 2:
            reg, cold, sides = torch.cat([reg, reg]), torch.cat([cold, cold]), [torch.cat(sides)]
        for (form, tensors, symmetric), weights in zip(costs[1:], sides, strict=False):
            check, symmetric = spec.check and not symmetric, symmetric and alike
            own = spec.for_term(form, check, symmetric, heard=False)
            terms.append(Term(own, weights, weights, reg, cold, tuple(tensors)))
        return solver(Problem(tuple(terms), self.layout, points))


def _check_size(batch: int, points: int, device: torch.device) -> None:
    if torch.compiler.is_compiling() or batch * points < 1 << 20 or device.type == "meta":
        return
    if points >= _MOST_POINTS:
        raise ValueError(f"the problem has {points:,} points on its two sides; the limit is {_MOST_POINTS - 1:,}")
    if (needed := batch * points * _POINT_BYTES) > device_memory(device):
        raise MemoryError(
            f"{batch * points:,} points need at least {needed / 2**30:,.0f} GiB of solver state, more than {device} "
            "has; solve fewer at a time"
        )


def _check_length(given: Argument, side: Side) -> None:
    source, axis = side
    own, expected = given.counts(0), source.counts(axis)
    if given.size(0) != source.size(axis) or (own != expected and len({*(own or ()), *(expected or ())}) > 1):
        raise ValueError(
            f"{given.name} has length {own or given.size(0)}, but {source.name} has "
            f"{expected or source.size(axis)} points on that side; they must match"
        )


def _read_reg(reg: Any) -> Argument | float:
    if isinstance(reg, (Tensor, np.ndarray, list, tuple)):
        argument = read("reg", reg, 0)
        # As in torch, a single number on the CPU goes with any device.
        return argument if argument.values.ndim else Argument("reg", argument.values, 0, False, False)
    return 0.0 if reg is None else number("reg", reg, "a positive, finite number, a tensor of them, or None", zero=True)


def _read_start(potentials: Any) -> Argument | None:
    """f follows from g in the first sweep, so only g is kept."""
    if potentials is None:
        return None
    if not isinstance(potentials, (list, tuple)) or len(potentials) != 2:
        raise TypeError(f"potentials_init is a {type(potentials).__name__}; it must be a pair (f, g)")
    return read("potentials_init", potentials[1], 1)
