"""What all solvers have in common: they are modules, and can be named in plain values."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchot._autograd.cost import route_of
from torchot._autograd.kernel import kernel
from torchot._backends.base import Backend
from torchot._backends.select import select, worth_storing
from torchot._checks import check_values
from torchot._geometry.base import Geometry
from torchot._numerics import no_autocast
from torchot._problem import Problem, Solution, Term, term_of
from torchot._result import OTResult
from torchot._spec import Spec, spec_from_plain
from torchot._transforms import UNREAD
from torchot.solvers._accuracy import anneal

SOLVERS: dict[str, type["Solver"]] = {}


class Solver(torch.nn.Module):
    """Pass one as ``method``. The entry points build the problem and call ``solver(problem)``."""

    _name: ClassVar[str]
    _setting_names: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        if "_name" in vars(cls):
            SOLVERS[cls._name] = cls

    def _plain(self) -> tuple[Any, ...]:
        return (self._name, *[getattr(self, name) for name in self._setting_names])

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={getattr(self, name)}" for name in self._setting_names)

    def _refuse(self, spec: Spec) -> None:
        """Raises if this method cannot solve such a problem."""

    def _plan_sizes(self, n: int, m: int) -> tuple[int, int]:
        """The lengths of a solution's ``pairs`` and ``masses``."""
        return 0, 0

    def _solve(self, term: Term, backend: Backend, geometry: Geometry) -> Solution:
        raise NotImplementedError

    def forward(self, problem: Problem) -> OTResult:
        plain = self._plain()
        terms = tuple(
            term if term.spec.solver == plain else Term(replace(term.spec, solver=plain), *term[1:])
            for term in problem.terms
        )
        self._refuse(terms[0].spec)
        if torch.compiler.is_compiling():
            from torchot._compile import call_unread

            solutions = [Solution(*call_unread("solve", term.spec.plain(), term.operands)) for term in terms]
        else:
            solutions = [Solution(*solve_term(term.spec, (), *term.operands)) for term in terms]
        if terms[0].spec.accuracy is not None:
            pairs = zip(terms, solutions, strict=True)
            terms = tuple([Term(term.spec, term.a, term.b, found.reg, *term[4:]) for term, found in pairs])
        return OTResult(Problem(terms, problem.layout, problem.points), solutions)


_instances: dict[tuple[Any, ...], Solver] = {}


def solver_from_plain(plain: tuple[Any, ...]) -> Solver:
    """Shared, since a module is slow to build. It must not reach the user."""
    if plain not in _instances:
        if len(_instances) > 256:
            _instances.clear()
        kind = SOLVERS[plain[0]]
        return _instances.setdefault(plain, kind(**dict(zip(kind._setting_names, plain[1:], strict=False))))
    return _instances[plain]


def _empty_solution(spec: Spec, *operands: Tensor) -> Sequence[Tensor]:
    term = term_of(spec, operands)
    geometry = spec.form.bind(term.tensors)
    batch, like = geometry.batch, term.reg
    kept = (geometry.n, geometry.m) if spec.entropic and worth_storing(spec.backend, geometry) else (0, 0)
    pairs, masses = solver_from_plain(spec.solver)._plan_sizes(geometry.n, geometry.m)
    return (
        like.new_empty(batch, geometry.n),
        like.new_empty(batch, geometry.m),
        *(like.new_empty(batch, 1, dtype=dtype) for dtype in (None, None, None, torch.bool, torch.int64)),
        torch.empty(batch, 2, dtype=torch.int64, device="cpu"),
        like.new_empty(batch, *kept, dtype=geometry.dtype if kept[0] else None),
        like.new_empty(batch, int(spec.accuracy is not None)),
        like.new_empty(batch, pairs, dtype=torch.int64),
        like.new_empty(batch, masses),
    )


@kernel(_empty_solution)
def solve_term(spec: Spec, *operands: Tensor) -> Sequence[Tensor]:
    term = term_of(spec, operands)
    geometry = spec.form.bind(term.tensors)
    backend = select(spec.backend, geometry, spec.tol)
    if geometry.batch == 0:
        return Solution(*_empty_solution(spec, *operands))._replace(route=route_of(0, False, backend))
    with no_autocast(geometry.device):
        stored = None
        if spec.entropic and worth_storing(spec.backend, geometry):
            stored = geometry.stored = backend.costs(geometry)
        if spec.check:
            check_values(term, geometry)
        solve = solver_from_plain(spec.solver)._solve
        found = solve(term, backend, geometry) if spec.accuracy is None else anneal(solve, term, backend, geometry)
        return found if stored is None else found._replace(stored=stored)


UNREAD["solve"] = lambda plain, operands: tuple(solve_term(spec_from_plain(plain), (), *operands))
