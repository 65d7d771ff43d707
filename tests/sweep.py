"""Seeded, extreme problems, each judged by duality in float64. ``python -m tests.sweep 0 10000`` runs many.

A run must be right, or say that it has not converged, or refuse clearly.
"""

import collections
import math
import random
import sys
import warnings
from typing import NamedTuple

import torch

import torchot
from tests import reference

REFUSALS = ("cannot serve", "overflow", "zero vector")
DOUBLE = torch.float64


class Case(NamedTuple):
    x: torch.Tensor
    y: torch.Tensor
    a: torch.Tensor
    b: torch.Tensor
    metric: str | float
    as_matrix: bool
    options: dict


def costs_of(x, y, metric):
    if metric in ("cosine", "spherical"):
        chords = costs_of(*(points / points.norm(dim=1, keepdim=True) for points in (x, y)), "euclidean")
        return chords.square() / 2 if metric == "cosine" else 2 * (chords / 2).clamp_max(1).asin()
    if metric == "cityblock":
        return (x[:, None] - y).abs().sum(2)
    return (x[:, None] - y).norm(dim=2) ** {"sqeuclidean": 2, "euclidean": 1}.get(metric, metric)


def draw(seed):
    pick, generator = random.Random(seed), torch.Generator().manual_seed(seed)
    n, m = (pick.choice([1, 2, 3, 5, 9, 17, 33, 70]) for _ in range(2))
    dim, dtype = pick.choice([1, 2, 3, 5, 20]), pick.choice([torch.float32, DOUBLE])
    x, y = (torch.randn(size, dim, dtype=DOUBLE, generator=generator) for size in (n, m))
    if pick.random() < 0.3:
        x[n // 2 :], y[: min(n, m) // 2] = x[0].clone(), x[: min(n, m) // 2]
    if pick.random() < 0.2:
        pick.choice([x, y])[-1] *= 10 ** pick.uniform(1, 4)
    offset, scale = pick.choice([0, 0, 1e3]), 10 ** pick.choice([0, pick.uniform(-8, 8)])
    x, y = ((scale * (points + offset)).to(dtype) for points in (x, y))
    orders, mass = pick.choice([0, 1, 6, 30]), pick.choice([1, 1, 1e-3, 1e3])
    a, b = (10 ** (-orders * torch.rand(size, dtype=DOUBLE, generator=generator)) for size in (n, m))
    if pick.random() < 0.2:
        a[1::3], b[1::2] = 0, 0
    a, b = (mass * weights / weights.sum() for weights in (a, b))
    metric = pick.choice(reference.METRICS)
    costs = costs_of(x.double(), y.double(), metric)
    spread = (costs.max() - costs.min()).item() or scale

    family = pick.choice(["KL"] * 5 + ["L2", "L2", "none", "none"])
    options = {"backend": pick.choice(["native"] * 5 + ["dense"])}
    if family == "none":
        options["method"] = pick.choice(["exact"] * 9 + ["admm"])
    else:
        methods = ["fista"] * 3 + ["lbfgs", "sinkhorn"] + ["newton"] * (family == "KL" and pick.random() < 0.3)
        options |= {"reg": spread * 10 ** pick.uniform(-6, 3), "reg_type": family, "method": pick.choice(methods)}
    if family != "L2" and options["method"] != "admm" and pick.random() < 0.3:
        rho = spread * 10 ** pick.uniform(-2, 4)
        options["unbalanced"] = pick.choice([(rho, rho), (rho, math.inf), (math.inf, rho)])
    as_matrix = pick.random() < 0.3
    if family == "KL" and metric == "sqeuclidean" and dim < 3 and not as_matrix and pick.random() < 0.5:
        options["backend"] = "nfft"
    in_torch = options["backend"] != "native" or options["method"] in ("newton", "admm")
    if options["method"] != "exact":
        options["max_iter"] = {"newton": 30, "admm": 200}.get(options["method"], 60) if in_torch else 5000
    return Case(x, y, a, b, metric, as_matrix, options)


def primal(case, costs, plan):
    reg, rhos = case.options.get("reg", 0), case.options.get("unbalanced", (math.inf,) * 2)
    value = (plan * costs).sum()
    if reg:
        is_quadratic = case.options["reg_type"] == "L2"
        value += reg * (plan.square().sum() / 2 if is_quadratic else reference.kl(plan, case.a[:, None] * case.b))
    for marginal, weights, rho in zip((plan.sum(1), plan.sum(0)), (case.a, case.b), rhos, strict=True):
        value += rho * reference.kl(marginal, weights) if rho < math.inf else 0
    return value


def dual(case, costs, g):
    """At g and the best f for it: no plan costs less."""
    reg, rhos = case.options.get("reg", 0), case.options.get("unbalanced", (math.inf,) * 2)
    a, b, g = case.a[case.a > 0], case.b[case.b > 0], g[case.b > 0]
    slack, value = costs[case.a > 0][:, case.b > 0] - g, 0
    if not reg:
        f = slack.amin(1)
    elif case.options["reg_type"] == "L2":
        f = ((slack.sort(1).values.cumsum(1) + reg * a[:, None]) / torch.arange(1, len(b) + 1)).amin(1)
        value = -(f[:, None] - slack).clamp_min(0).square().sum() / (2 * reg)
    else:
        f = -reg * (b.log() - slack / reg).logsumexp(1) / (1 + reg / rhos[0])
        value = reg * (a.sum() * b.sum() - a @ (-f / rhos[0]).exp())
    for potential, weights, rho in zip((f, g), (a, b), rhos, strict=True):
        value += weights @ (potential if rho == math.inf else -rho * (-potential / rho).expm1())
    return value


def judge(seed):
    """Says how the run ended, or raises."""
    case = draw(seed)
    (x, y, a, b, metric, as_matrix, options), leaf = case, case.x.double().clone().requires_grad_()
    costs = costs_of(leaf, y.double(), metric)
    given = (costs.detach().to(x.dtype) if as_matrix else x).clone().requires_grad_()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            if as_matrix:
                result = torchot.solve(given, a, b, **options)
            else:
                result = torchot.solve_sample(given, y, a, b, reference.metric_argument(metric), **options)
        except ValueError as error:
            assert any(reason in str(error) for reason in REFUSALS), error
            return "refused"
    assert bool(result.converged) == (not caught), [str(warning.message) for warning in caught]
    assert result.value.isfinite(), "the value is not finite"
    if not result.converged:
        return "did not converge"

    with torch.no_grad():
        plan, g, value = result.plan.double(), result.potentials[1].double(), result.value.double()
        exact_costs = given.double() if as_matrix else costs
        tol, eps = 1e-6 if x.dtype == DOUBLE else 1e-3, torch.finfo(x.dtype).eps
        if "unbalanced" not in options:
            assert reference.marginal_error(plan, a, b) <= tol, "the marginals are off"
        mass, reg, rho = max(a.sum(), plan.sum()), options.get("reg", 0), min(options.get("unbalanced", (0,)))
        size = exact_costs.max() - exact_costs.min() + 10 * reg * max(1, mass) + g[b > 0].abs().max()
        # Directions are rounded to the inputs' type, and an angle near π feels that most.
        turning = {"cosine": eps * exact_costs.max().sqrt(), "spherical": eps ** (0.5 if exact_costs.max() > 3 else 1)}
        rounding = eps * (value.abs() + mass * (size + rho + exact_costs.max())) + mass * turning.get(metric, 0)
        room = 16 * rounding + (0 if options["method"] == "exact" else 4 * tol * mass * size)
        gap = 0  # a stiff penalty charges the plan dearly for the residual that tol allows
        for side, strength in enumerate(options.get("unbalanced", ())):
            wanted = (a, b)[side] * (-result.potentials[side].double() / strength).exp()
            gap += strength * reference.kl(plan.sum(1 - side), wanted.clamp_min(1e-300)) if strength < math.inf else 0
        assert abs(value + gap - primal(case, exact_costs, plan)) <= room, "the value is not the plan's"
        assert abs(value - dual(case, exact_costs, g)) <= room, "the value is not optimal"

    (found,) = torch.autograd.grad(result.value, given)
    assert found.isfinite().all(), "the gradient is not finite"
    if as_matrix or metric in ("sqeuclidean", "euclidean", "cityblock", 1.5):
        expected = plan if as_matrix else torch.autograd.grad(costs, leaf, plan)[0]
        unit = 1 if as_matrix else costs.max().item() / ((x[:, None] - y).abs().max().item() or 1)
        assert (found - expected).abs().sum() <= tol * mass * unit * x.shape[1] + 1e-35, "the gradient is off"
    return "right"


if __name__ == "__main__":
    torch.set_num_threads(1)
    outcomes = collections.Counter()
    for seed in range(*map(int, sys.argv[1:])):
        try:
            outcomes[judge(seed)] += 1
        except Exception as fault:
            outcomes["wrong"] += 1
            x, y, _, _, *settings = draw(seed)
            print(seed, repr(fault)[:90], tuple(x.shape), len(y), x.dtype, *settings, flush=True)
    print(dict(outcomes))
