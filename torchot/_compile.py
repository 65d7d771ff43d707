"""The two calls that ``torch.compile`` puts into its graph unread. Only a compilation imports this file."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchot._couplings.kinds import coupling_of
from torchot._numerics import no_autocast
from torchot._problem import Solution, term_of
from torchot._spec import spec_from_plain
from torchot.solvers._base import solve_term


@torch.compiler.allow_in_graph
def traced_solve(spec: Sequence[Any], operands: Sequence[Tensor]) -> tuple[Tensor, ...]:
    return tuple(solve_term(spec_from_plain(spec), (), *operands))


@torch.compiler.allow_in_graph
def traced_output(
    spec: Sequence[Any],
    operands: Sequence[Tensor],
    solution: Sequence[Tensor],
    output: str,
    arguments: Sequence[Any],
) -> Any:
    coupling = coupling_of(term_of(spec_from_plain(spec), operands), Solution(*solution))
    with no_autocast(operands[0].device):
        return getattr(coupling, output)(*arguments)
