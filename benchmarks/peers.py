"""Other libraries' entropic solvers, each at the settings that might be its fastest."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from benchmarks.judge import as_array, marginal_error
from benchmarks.presence import why_absent
from benchmarks.race import Entry


def pot_threshold(tol: float, size: int) -> float:
    """POT stops on the 2-norm of the residual; this is about ``tol`` in the 1-norm."""
    return tol / size**0.5


def pot_entries(costs: np.ndarray, a: np.ndarray, b: np.ndarray, reg: float, tol: float, device: str) -> list[Entry]:
    if why_absent("ot"):
        return []
    import ot

    def entry(name: str, arrays: list[Any], method: str) -> Entry:
        options = {"method": method, "stopThr": pot_threshold(tol, len(b)), "numItermax": 10_000}
        return Entry(name, lambda: ot.sinkhorn(*arrays, reg, **options), lambda plan: marginal_error(plan, a, b))

    # Some processors are many times slower on the denormal numbers that the largest costs turn into.
    trimmed = np.where(costs - costs.min() > 400 * reg, np.inf, as_array(costs))
    entries = [entry("POT float64", [a, b, trimmed], "sinkhorn")]
    if costs.dtype == np.float32:
        entries.append(entry("POT float32", [a.astype(costs.dtype), b.astype(costs.dtype), costs], "sinkhorn"))
    if device != "cpu":
        entries.append(
            entry("POT torch", [torch.tensor(x, device=device) for x in (a, b, as_array(costs))], "sinkhorn")
        )
    return entries


def ott_solver(tol: float, acceleration: str) -> Callable[..., Any]:
    from ott.solvers.linear import acceleration as speed_ups
    from ott.solvers.linear.sinkhorn import Sinkhorn

    settings = {
        "momentum": {"momentum": speed_ups.Momentum(start=30)},
        "momentum 1.8": {"momentum": speed_ups.Momentum(start=0, value=1.8)},
        "Anderson": {"anderson": speed_ups.AndersonAcceleration(memory=5)},
    }
    # With acceleration neither marginal is exact, and OTT-JAX watches one of them.
    return Sinkhorn(threshold=tol / 2, max_iterations=2000 if tol < 1e-4 else 600, **settings[acceleration])


def ott_entries(costs: np.ndarray, a: np.ndarray, b: np.ndarray, reg: float, tol: float) -> list[Entry]:
    if why_absent("ott"):
        return []
    import jax
    from ott.geometry.geometry import Geometry
    from ott.problems.linear.linear_problem import LinearProblem

    jax.config.update("jax_enable_x64", costs.dtype == np.float64)
    arrays = [jax.numpy.asarray(x.astype(costs.dtype)) for x in (costs, a, b)]

    def error(potentials: Any) -> float:
        f, g = map(as_array, potentials)
        return marginal_error(np.exp((f[:, None] + g - costs) / reg), a, b)

    def entry(acceleration: str) -> Entry:
        solver = ott_solver(tol, acceleration)
        solve = jax.jit(lambda M, p, q: solver(LinearProblem(Geometry(M, epsilon=reg), p, q)).potentials)
        compiled = solve.lower(*arrays).compile()
        return Entry(f"OTT-JAX {acceleration}", lambda: jax.block_until_ready(compiled(*arrays)), error)

    # On the largest problem, Anderson takes minutes.
    return [entry(kind) for kind in ("momentum", "momentum 1.8", "Anderson")[: 2 if costs.size > 10**7 else 3]]


def regot_entries(costs: np.ndarray, a: np.ndarray, b: np.ndarray, reg: float, tol: float) -> list[Entry]:
    if why_absent("regot"):
        return []
    import regot

    matrix, threshold = np.asfortranarray(as_array(costs)), pot_threshold(tol, len(a) + len(b))

    def run() -> np.ndarray:
        return regot.sinkhorn_splr(matrix, a, b, reg, tol=threshold, max_iter=2000).plan

    return [Entry("RegOT", run, lambda plan: marginal_error(plan, a, b))]
