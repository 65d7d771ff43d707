from torchot._couplings.base import Coupling
from torchot._couplings.entropic import Entropic
from torchot._couplings.sparse import Sparse
from torchot._problem import Solution, Term


def coupling_of(term: Term, solution: Solution) -> Coupling:
    return Entropic(term, solution) if term.spec.entropic else Sparse(term, solution)
