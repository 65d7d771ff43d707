"""Which coupling a solution has."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torchot._couplings.base import Coupling
from torchot._couplings.entropic import Entropic
from torchot._couplings.sparse import Sparse
from torchot._problem import Solution, Term, term_of
from torchot._spec import spec_from_plain
from torchot._transforms import UNREAD


def coupling_of(term: Term, solution: Solution) -> Coupling:
    return Entropic(term, solution) if term.spec.entropic else Sparse(term, solution)


def _output(plain: Any, operands: Sequence[Tensor], solution: Sequence[Tensor], name: str, arguments: Any) -> Any:
    return coupling_of(term_of(spec_from_plain(plain), operands), Solution(*solution)).compute(name, *arguments)


UNREAD["output"] = _output
