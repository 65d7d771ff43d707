"""Decides whether a problem may take the short way, and makes its result."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, from_numpy
from torch.autograd import forward_ad

from torchot._audit.verdict import is_negative_by_rounding
from torchot._backends.cpu import CpuBackend
from torchot._backends.select import host_kernels
from torchot._checks import MASS_TOLERANCE
from torchot._data import Argument
from torchot._direct.entropic import solve_entropic
from torchot._direct.terms import KINDS, LARGEST, Measure, Method, solve_exact
from torchot._direct.value import Share, attach_gradient
from torchot._geometry.base import Form, Survey
from torchot._geometry.clouds import Clouds
from torchot._geometry.matrix import Matrix
from torchot._numerics import memory_budget
from torchot._options import Options
from torchot._problem import Layout, Problem, Solution, Term
from torchot._result import OTResult
from torchot._transforms import is_transformed
from torchot.solvers._base import solver_from_plain
from torchot.solvers._driver import SYMMETRIC, SemiDualSolver
from torchot.solvers._exact import GUESS_ITER, GUESS_TOL, Exact
from torchot.solvers._fista import FISTA

# Larger clouds start from a coarse solve, which the short way lacks.
MOST_PAIRS = 1 << 18
# A matrix has no such start. At the default tol, a hard one is soon left to the general way, so little work is lost.
_MOST_MATRIX_PAIRS = 1 << 21
_PLAIN = {type(None), bool, int, float, str}
_LAYOUTS = {dtype: Layout((), dtype) for dtype in KINDS}
# The measures on the two sides of each term, and its factor in the value.
_CROSS, _SELVES = ((0, 1), 1.0), (((0, 0), -0.5), ((1, 1), -0.5))


def solve_directly(
    form: Matrix | Clouds, sources: Sequence[Argument], a: Any, b: Any, reg: Any, options: Options, debias: bool = False
) -> OTResult | None:
    """``sources`` is the cost matrix, or two clouds under a metric that takes them as they are."""
    if is_transformed() or forward_ad._current_level >= 0 or not _PLAIN.issuperset(map(type, (reg, *options))):
        return None
    first, last, is_matrix = sources[0].values, sources[-1].values, len(sources) == 1
    dtype, backend = first.dtype, host_kernels()
    if not (first.ndim == last.ndim == 2 and first.is_cpu and last.is_cpu and dtype == last.dtype in _LAYOUTS):
        return None
    n, m = first.shape if is_matrix else (first.shape[0], last.shape[0])
    pairs = max(n, m) ** 2 if debias else n * m
    most_pairs = _MOST_MATRIX_PAIRS if is_matrix and reg and options.tol is None else MOST_PAIRS
    if backend is None or not sources[0].has_dtype or pairs > most_pairs or 8 * pairs > memory_budget():
        return None
    if (reg is not None and (type(reg) in (bool, str) or not 0 <= reg < LARGEST[dtype])) or (debias and not reg):
        return None
    methods = _resolve(form, dtype, a is None and b is None, bool(reg), *options)
    rows, columns = _measure(backend, a, n), _measure(backend, b, m)
    if not (methods and rows and columns and abs(rows.mass - columns.mass) <= MASS_TOLERANCE * rows.mass):
        return None

    # As in the general way, the result keeps its own points, and watches a matrix for changes.
    tracked = (first.requires_grad or last.requires_grad) and torch.is_grad_enabled()
    tensors = [first.clone(), last.clone()] if not is_matrix else [first.clone() if first.is_inference() else first]
    tensors = [(x.detach() if x.requires_grad and not tracked else x).unsqueeze(0) for x in tensors]
    if not type(tensors[0]) is type(tensors[-1]) is Tensor:
        return None
    values = [x.detach() for x in tensors] if tracked else tensors
    measures = (rows, columns)
    terms = (_CROSS, *_SELVES) if debias else (_CROSS,)
    geometries = [form.bind(values if is_matrix else [values[side] for side in sides]) for sides, _ in terms]
    if reg:
        outcomes = solve_entropic(methods, backend, geometries, measures, reg)
    else:
        outcome = solve_exact(methods[0], backend, geometries[0], rows, columns)
        outcomes = None if outcome is None else [outcome]
    if outcomes is None:
        return None
    shares = [Share(sides[: len(tensors)], factor, own) for (sides, factor), own in zip(terms, outcomes, strict=True)]
    cross, describe = shares[0].outcome, partial(_problem, methods, measures, reg, _LAYOUTS[dtype])

    def assemble() -> tuple[Problem, Solution]:
        problem = describe(False, tensors)
        return problem, cross.solution(problem.terms[0])

    if tracked and cross.pull is None:
        problem, solution = assemble()
        return OTResult(problem, [solution])
    number = sum(share.factor * share.outcome.value for share in shares)
    if debias and methods[0].spec.has_default_tol and is_negative_by_rounding(number, cross.value, dtype):
        number = 0.0
    value = from_numpy(np.array(number, KINDS[dtype]))
    if tracked:
        value = attach_gradient(value, form, shares, partial(_general_value, partial(describe, debias)), tensors)
    return OTResult._deferred(value, _LAYOUTS[dtype], tensors[0], assemble, None if tracked else cross.plan)


def _problem(
    methods: Sequence[Method],
    measures: Sequence[Measure],
    reg: float | None,
    layout: Layout,
    debias: bool,
    tensors: Sequence[Tensor],
) -> Problem:
    """What the general way would have made of the arguments."""
    weights = [from_numpy(measure.weights) for measure in measures]
    rest = from_numpy(np.full((1, 1), reg or 0, np.float64)), from_numpy(np.empty((1, 0)))
    terms = [Term(methods[0].spec, weights[0], weights[1], *rest, tuple(tensors))]
    if debias:
        terms += [Term(methods[1].spec, own, own, *rest, (x, x)) for own, x in zip(weights, tensors, strict=True)]
    return Problem(tuple(terms), layout, tuple(tensors) if len(tensors) == 2 else ())


def _general_value(describe: Any, *tensors: Tensor) -> list[Tensor]:
    problem = describe(tensors)
    return [solver_from_plain(problem.terms[0].spec.solver)(problem).value]


@lru_cache(maxsize=64, typed=True)
def _resolve(form: Form, dtype: torch.dtype, uniform: bool, has_reg: bool, *fields: Any) -> tuple[Method, ...]:
    """The methods for the transport from a to b and, if entropic, for that of a measure to itself."""
    options = Options(*fields)
    solver, spec = options.resolve(form, dtype, uniform, has_reg)
    if options.potentials_init is not None or spec.accuracy is not None or spec.backend not in ("auto", "native"):
        return ()
    if not spec.balanced or spec.tol == 0 or spec.verbose:
        return ()
    if isinstance(solver, Exact) and spec.reg_type == "none":
        guesser = FISTA()
        givens = guesser._givens(0, None, Survey(None), GUESS_ITER, GUESS_TOL, torch.float64, False)
        return (Method(spec, guesser._program(replace(spec, reg_type="KL")), givens, GUESS_ITER),)
    if not (isinstance(solver, SemiDualSolver) and solver._recordable and spec.reg_type == "KL"):
        return ()
    limits = spec.max_iter or solver._default_max_iter, spec.tol, dtype, dtype != torch.float64
    return tuple(
        Method(own, method._program(own), method._givens(0, None, Survey(None), *limits), solver._default_max_iter)
        for method, own in ((solver, spec), (SYMMETRIC, spec.for_term(form, False, True, heard=False)))
    )


def _measure(backend: CpuBackend, given: Any, size: int) -> Measure | None:
    """A copy of the weights, if they are plain and sound."""
    if given is None:
        weights = np.empty((1, size))
        weights.fill(1 / size)
        return Measure(weights, weights, 1.0)
    if type(given) is np.ndarray and given.dtype.kind == "f":
        given = from_numpy(given.astype("d"))
    if type(given) is not Tensor or given.requires_grad or given.dtype not in _LAYOUTS or not given.is_cpu:
        return None
    if given.layout != torch.strided or given.is_nested or given.shape != (size,) or given.is_neg():
        return None
    weights = np.empty((1, size))
    mass = backend.module.copy_weights(given.data_ptr(), given.dtype == torch.float64, size, given.stride(0), weights)
    return Measure(weights, weights / mass, mass) if 1e-8 < mass < 1e8 else None
