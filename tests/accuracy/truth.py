"""The true outputs of a problem, which of their entries are determined, and how far rounding moves them.

**The floor.** An input stands for any number that rounds to it, so an output is known only as well as it stays put
when the inputs move by their rounding. We measure that: each coordinate, cost and weight is multiplied by 1 + δ, with
δ uniform within the unit roundoff u, and the problem is solved again. Equal coordinates move together, as they would
have been rounded together, so duplicates stay duplicates. The floor is three times the larger of two such movements,
or about what an error of one unit in the last place of every input would do. To that is added 4u times the size of
the output, for its own rounding; for a divergence, times the sizes of its three terms. A map is an average of the
other cloud, whose terms can cancel, so each of its points also gets 4u times the largest point of that cloud. In
float64, u is taken as 1e-11, since the reference is no better than that.

**Groups.** Where the plan falls into groups that exchange no more mass than the weights' rounding, the value has a
kink in the weights, and each group's potentials can shift freely. The gradient in the weights is then taken through a
normalisation of each group, which removes those shifts and nothing else on that side. The perturbed weights keep each
group's mass, so that the kink does not raise the floor of what is determined.

**Ties.** An unregularised plan can change along any cycle of pairs with no reduced cost. Only points that lie on no
such cycle have their gradients and maps judged. A point of no weight has no map, and under a sparse plan only a
subgradient in its weight.
"""

import hashlib
import os
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.special import softmax

from tests.accuracy import reference
from tests.accuracy.metrics import cost_matrix, point_gradient
from tests.accuracy.reference import Entropic, Marginal, Quadratic

ROUNDOFF = {"float32": 2.0**-24, "float64": 1e-11}
_CACHE_FORMAT = 1  # Raise this when a change here or in the reference alters what is stored.


@dataclass
class Truth:
    """``outputs`` has "value", "grad_a" and "grad_b", and those of "grad_x", "grad_y", "grad_M", "a_to_b" and
    "b_to_a" that the entry point offers. ``groups`` labels the rows and then the columns, and so does ``is_tied``."""

    f: np.ndarray
    g: np.ndarray
    plan: np.ndarray
    outputs: dict
    floors: dict
    groups: np.ndarray
    is_tied: np.ndarray
    optimality_error: float

    @property
    def is_certified(self):
        return bool(self.optimality_error < 1e-8)


def _regulariser(problem):
    if problem.reg is None:
        return None
    return Quadratic(problem.reg) if problem.options.get("reg_type") == "L2" else Entropic(problem.reg)


def _marginals(problem):
    rhos = np.broadcast_to(problem.options.get("unbalanced", np.inf), 2)
    b = problem.b * (problem.a.sum() / problem.b.sum()) if np.isinf(rhos).all() else problem.b
    penalties = ["exact" if rho == np.inf else problem.options.get("unbalanced_type", "KL") for rho in rhos]
    return Marginal(problem.a, penalties[0], rhos[0]), Marginal(b, penalties[1], rhos[1])


def _positive_part(side):
    return replace(side, weights=side.weights[side.weights > 0])


def _extend(regulariser, costs, rows, columns, f, g):
    """Returns f on all rows, from f and g on the points that have weight."""
    has_weight = rows.weights > 0
    extended = np.zeros(len(costs))
    extended[has_weight] = f
    surplus = g - costs[np.ix_(~has_weight, columns.weights > 0)]
    if isinstance(regulariser, Entropic):
        empty = replace(rows, weights=rows.weights[~has_weight])
        with np.errstate(over="ignore", invalid="ignore"):
            step, _ = regulariser.balance_rows(surplus, extended[~has_weight], empty, _positive_part(columns))
        extended[~has_weight] = step
    else:
        extended[~has_weight] = -surplus.max(1)
    return extended


def _solve(problem, costs, start=None, start_error=None):
    """Returns the potentials of each term, the error of the worst, and the support of an unregularised plan."""
    regulariser = _regulariser(problem)
    rows, columns = _marginals(problem)
    kept_rows = np.flatnonzero(problem.a)
    kept_columns = np.flatnonzero(problem.b)
    kept = costs[np.ix_(kept_rows, kept_columns)], _positive_part(rows), _positive_part(columns)
    solution = {}
    if regulariser is None:
        f, g, plan, error = reference.solve_exact(kept[0], kept[1].weights, kept[2].weights)
        i, j = plan.nonzero()
        solution.update(support=np.stack([kept_rows[i], kept_columns[j]]), flows=plan[i, j])
    else:
        guess = start and (start["f"][kept_rows], start["g"][kept_columns])
        f, g = reference.solve_regularised(regulariser, *kept, guess, start_error)
        error = reference.optimality_error(regulariser, *kept, f, g)
    solution["f"] = _extend(regulariser, costs, rows, columns, f, g)
    solution["g"] = _extend(regulariser, costs.T, columns, rows, g, f)
    for name, points, side in _self_terms(problem):
        has_weight = side.weights > 0
        self_costs = cost_matrix(points, points, problem.metric)
        kept_costs = self_costs[np.ix_(has_weight, has_weight)]
        kept_side = _positive_part(side)
        f = reference.solve_symmetric(regulariser, kept_costs, kept_side, start and start[name][has_weight])
        error = np.maximum(error, reference.optimality_error(regulariser, kept_costs, kept_side, kept_side, f, f))
        solution[name] = _extend(regulariser, self_costs, side, side, f, f)
    solution["error"] = error
    return solution


def _self_terms(problem):
    rows, columns = _marginals(problem)
    return [("self_a", problem.x, rows), ("self_b", problem.y, columns)] if problem.debias else []


def _regularised_term(regulariser, costs, rows, columns, f, g):
    """Returns the plan, the value, and the value's gradients in the two weights, by the envelope theorem."""
    has_weight = (rows.weights > 0)[:, None] & (columns.weights > 0)
    plan = regulariser.plan(np.where(has_weight, f[:, None] + g - costs, -np.inf), rows, columns)
    value = rows.gain(0 * f, f) + columns.gain(0 * g, g) - regulariser.conjugate(plan)
    gradients = [rows.weight_gradient(f), columns.weight_gradient(g)]
    if isinstance(regulariser, Entropic):
        # The regulariser is relative to a ⊗ b, so it depends on the weights too.
        value += regulariser.reg * rows.weights.sum() * columns.weights.sum()
        for k, (side, other, potential) in enumerate([(rows, columns, f), (columns, rows, g)]):
            density = side.demand(potential) / side.weights if side.penalty == "L2" else np.exp(-potential / side.rho)
            gradients[k] = gradients[k] + regulariser.reg * (other.weights.sum() - density)
    return plan, value, *gradients


def _map(problem, plan, costs, potential, weights, targets):
    if isinstance(_regulariser(problem), Entropic):
        # A softmax is right even for a point whose mass underflows.
        has_weight = weights > 0
        logits = (potential - costs)[:, has_weight] / problem.reg + np.log(weights[has_weight])
        return softmax(logits, axis=1) @ targets[has_weight]
    return plan @ targets / np.maximum(plan.sum(1, keepdims=True), 1e-300)


def _outputs(problem, costs, solution):
    """Returns the plan, and for each output the list of terms that add up to it."""
    regulariser = _regulariser(problem)
    rows, columns = _marginals(problem)
    f = solution["f"]
    g = solution["g"]
    if regulariser is None:
        support = tuple(solution["support"])
        plan = np.zeros_like(costs)
        plan[support] = np.where(costs[support] < reference.FORBIDDEN, solution["flows"], 0)
        terms = {"value": [plan[plan > 0] @ costs[plan > 0]], "grad_a": [f], "grad_b": [g]}
    else:
        plan, value, grad_a, grad_b = _regularised_term(regulariser, costs, rows, columns, f, g)
        terms = {"value": [value], "grad_a": [grad_a], "grad_b": [grad_b]}
    if problem.entry == "solve":
        terms["grad_M"] = [plan]
    elif problem.entry != "solve_grid":
        terms["grad_x"] = [point_gradient(problem.x, problem.y, problem.metric, plan)]
        terms["grad_y"] = [point_gradient(problem.y, problem.x, problem.metric, plan.T)]
    if problem.entry in ("solve_sample", "solve_grid"):
        terms["a_to_b"] = [_map(problem, plan, costs, g, problem.b, problem.y)]
        terms["b_to_a"] = [_map(problem, plan.T, costs.T, f, problem.a, problem.x)]
    for name, points, side in _self_terms(problem):
        self_costs = cost_matrix(points, points, problem.metric)
        potential = solution[name]
        self_plan, value, gradient, _ = _regularised_term(regulariser, self_costs, side, side, potential, potential)
        terms["value"].append(-value / 2)
        terms["grad_a" if name == "self_a" else "grad_b"].append(-gradient)
        if problem.entry != "solve_grid":
            gradient = point_gradient(points, points, problem.metric, self_plan)
            terms["grad_x" if name == "self_a" else "grad_y"].append(-gradient)
    if problem.debias:
        excess = rows.weights.sum() - columns.weights.sum()
        terms["value"].append(problem.reg * excess**2 / 2)
        terms["grad_a"].append(np.full_like(f, problem.reg * excess))
        terms["grad_b"].append(np.full_like(g, -problem.reg * excess))
    return plan, terms


def _components(size, tails, heads, connection="weak"):
    graph = coo_array((np.ones(len(tails)), (tails, heads)), shape=(size, size))
    return connected_components(graph, connection=connection)[1]


def _find_groups(problem, plan):
    """Joins points, and then groups, that exchange over thirty times the rounding of the lighter one's mass."""
    n, m = plan.shape
    if "unbalanced" in problem.options:
        return np.zeros(n + m, dtype=int)  # A penalty ties each potential to its own marginal.
    threshold = 30 * ROUNDOFF[problem.dtype]
    i, j = np.nonzero(plan > threshold * np.minimum(problem.a[:, None], problem.b))
    groups = _components(n + m, i, n + j)
    while True:
        count = groups.max() + 1
        flows = np.bincount((groups[:n, None] * count + groups[n:]).ravel(), plan.ravel(), count**2)
        flows = flows.reshape(count, count)
        masses = flows.sum(1)
        merged = _components(count, *np.nonzero(flows + flows.T > threshold * np.minimum(masses[:, None], masses)))
        if merged.max() + 1 == count:
            return groups
        groups = merged[groups]


def _find_ties(problem, costs, solution, plan):
    n, m = plan.shape
    if problem.reg is not None:
        return np.zeros(n + m, dtype=bool)
    f = solution["f"]
    g = solution["g"]
    allowed = (costs < reference.FORBIDDEN) & (problem.a > 0)[:, None] & (problem.b > 0)
    rounding = 4 * ROUNDOFF[problem.dtype] * np.abs(costs) + 1e-12 * (np.abs(f).max() + np.abs(g).max())
    reduced_costs = costs - f[:, None] - g
    # Reduced costs should be zero on the support, so there they show the error of the potentials.
    rounding += 4 * np.abs(reduced_costs[plan > 0]).max()
    i, j = np.nonzero(allowed & (reduced_costs <= rounding))
    # Mass can be added to any pair with no reduced cost, and taken from any pair that has some.
    used_i, used_j = plan.nonzero()
    pieces = _components(n + m, np.append(i, n + used_j), np.append(n + j, used_i), connection="strong")
    edges = np.stack([i, n + j])[:, pieces[i] == pieces[n + j]]
    # Stripping the leaves again and again leaves the cycles, and the paths between them.
    while True:
        degrees = np.bincount(edges.ravel(), minlength=n + m)
        is_inner = (degrees[edges] > 1).all(0)
        if is_inner.all():
            return degrees > 0
        edges = edges[:, is_inner]


def determined_part(problem, truth, name, output):
    """Returns what is judged of an output, or of its error. The result is linear in ``output``."""
    if name == "value":
        return np.atleast_1d(output)
    n = len(problem.a)
    is_row_output = name in ("grad_a", "grad_x", "grad_M", "a_to_b")
    side = slice(n) if is_row_output else slice(n, None)
    weights = problem.a if is_row_output else problem.b
    is_entropic = isinstance(_regulariser(problem), Entropic)
    if name in ("grad_a", "grad_b"):
        groups = truth.groups[side]
        has_weight = weights > 0
        if is_entropic and len(np.unique(groups[has_weight])) == 1:
            centred = output - weights @ output / weights.sum()
        else:
            groups = groups[has_weight]
            weights = weights[has_weight]
            output = output[has_weight]
            centred = output - np.bincount(groups, weights * output)[groups] / np.bincount(groups, weights)[groups]
        # These are the gradients in the logits of a softmax, and in w for weights w / Σw.
        return centred * weights / weights.mean() if problem.weighting == "softmax" else centred
    is_judged = ~truth.is_tied[side]
    if name in ("a_to_b", "b_to_a"):
        is_judged &= weights > 0
        if not is_entropic:
            # A sparse plan may drop a point, and its map is then 0 / 0.
            masses = truth.plan.sum(1 if is_row_output else 0)
            is_judged &= masses > np.maximum(1e-3 * weights, ROUNDOFF[problem.dtype] * weights.mean())
    return output[is_judged]


def _perturb(problem, groups, rng):
    def jitter(array):
        return array * (1 + ROUNDOFF[problem.dtype] * rng.uniform(-1, 1, array.shape))

    def jitter_weights(weights, labels):
        moved = jitter(weights)
        if "unbalanced" in problem.options:
            return moved
        return moved * (np.bincount(labels, weights) / np.maximum(np.bincount(labels, moved), 1e-300))[labels]

    n = len(problem.a)
    moved = replace(problem, a=jitter_weights(problem.a, groups[:n]), b=jitter_weights(problem.b, groups[n:]))
    if problem.M is not None:
        moved.M = np.where(problem.M < reference.FORBIDDEN, jitter(problem.M), problem.M)
    elif not problem.grid:
        points = np.concatenate([problem.x, problem.y])
        numbers, places = np.unique(points, return_inverse=True)
        moved.x, moved.y = np.split(jitter(numbers)[places].reshape(points.shape), [n])
    return moved


def _measure_floors(problem, costs, solution, truth, terms):
    """Returns the floor of each output, and the worst optimality error of the solves that this takes."""
    rng = np.random.default_rng(problem.seed)
    movements = dict.fromkeys(terms, 0.0)
    support = truth.plan >= truth.plan.max(1, keepdims=True) / 1e3
    support &= truth.plan > 0
    error = 0.0
    for _ in range(2):
        moved = _perturb(problem, truth.groups, rng)
        moved_costs = moved.costs()
        largest_change = np.abs(moved_costs[support] - costs[support]).max(initial=0)
        moved_solution = _solve(moved, moved_costs, solution, largest_change)
        error = np.maximum(error, moved_solution["error"])
        for name, moved_terms in _outputs(moved, moved_costs, moved_solution)[1].items():
            change = determined_part(problem, truth, name, sum(moved_terms) - truth.outputs[name])
            movements[name] = max(movements[name], np.linalg.norm(change))
    floors = {}
    for name, movement in movements.items():
        sizes = sum(np.abs(term) for term in terms[name])
        if name not in ("grad_a", "grad_b"):
            sizes = determined_part(problem, truth, name, sizes)
        own_rounding = 4 * ROUNDOFF[problem.dtype] * sizes + float(np.finfo(problem.dtype).tiny)
        floors[name] = 3 * movement + np.linalg.norm(own_rounding)
    return floors, error


def _cache_file(problem, folder):
    digest = hashlib.sha256(f"{_CACHE_FORMAT} {problem}".encode())
    for array in (problem.a, problem.b, problem.x, problem.y, problem.M):
        if array is not None:
            digest.update(array.tobytes())
    return Path(folder) / f"{problem.seed}-{digest.hexdigest()[:16]}.npz"


def find_truth(problem, cache=None):
    """Solves the problem, or rebuilds its truth from the potentials and floors stored in the folder ``cache``."""
    file = _cache_file(problem, cache) if cache else None
    is_stored = file is not None and file.exists()
    costs = problem.costs()
    solution = dict(np.load(file)) if is_stored else _solve(problem, costs)
    plan, terms = _outputs(problem, costs, solution)
    truth = Truth(
        f=solution["f"],
        g=solution["g"],
        plan=plan,
        outputs={name: sum(parts) for name, parts in terms.items()},
        floors={},
        groups=_find_groups(problem, plan),
        is_tied=_find_ties(problem, costs, solution, plan),
        optimality_error=np.nan,
    )
    if not is_stored:
        floors, error = _measure_floors(problem, costs, solution, truth, terms)
        solution.update({f"floor_{name}": floor for name, floor in floors.items()})
        solution["error"] = np.maximum(solution["error"], error)
        if file is not None:
            # Renaming a finished file lets several processes share the folder.
            file.parent.mkdir(parents=True, exist_ok=True)
            partial = file.with_suffix(f".{os.getpid()}.npz")
            np.savez(partial, **solution)
            partial.replace(file)
    truth.floors = {name: float(solution[f"floor_{name}"]) for name in terms}
    for name, targets in (("a_to_b", problem.y), ("b_to_a", problem.x)):
        if name in terms:
            entry_rounding = 4 * ROUNDOFF[problem.dtype] * np.linalg.norm(targets, axis=1).max()
            truth.floors[name] += entry_rounding * np.sqrt(len(truth.outputs[name]))
    truth.optimality_error = float(solution["error"])
    return truth
