"""A quick part of the sweep, and checks on the reference and the judge that it relies on."""

from dataclasses import replace

import numpy as np
import ot
import pytest
from scipy.stats import entropy

from tests.accuracy.judge import TOLERANCES, find_faults, judge
from tests.accuracy.problems import Problem, draw
from tests.accuracy.truth import determined_part, find_truth


def test_no_output_is_wrong_and_few_solves_warn(monkeypatch):
    monkeypatch.delenv("TORCHOT_DATA", raising=False)  # The same cases then run on every machine.
    problems = [problem for seed in range(150) if (problem := draw(seed)) and len(problem.a) + len(problem.b) < 500]
    verdicts = {str(problem): judge(problem, find_truth(problem)) for problem in problems}
    report = "\n".join(f"{case} | {verdict}" for case, verdict in verdicts.items() if verdict.status != "right")
    statuses = [verdict.status for verdict in verdicts.values()]
    assert len(statuses) > 80
    assert set(statuses) <= {"right", "warned"}, report
    assert statuses.count("warned") <= 3, report


@pytest.mark.parametrize(("groups", "size", "backend"), [(100, 2, "auto"), (100, 2, "dense"), (30, 8, "auto")])
def test_more_far_groups_than_the_audit_has_cells(groups, size, backend):
    """Each group has a trace of mass too much or too little, and all of that must travel far."""
    rng = np.random.default_rng(0)
    centres = 12 * rng.normal(size=(groups, 128)).repeat(size, 0)
    x, y = (np.float32(centres + rng.normal(size=centres.shape)).astype(np.float64) for _ in range(2))
    b = np.full(len(x), 1 / len(x))
    a = b * np.exp(5e-4 * rng.normal(size=len(x)))
    a, b = (np.float32(own / own.sum()).astype(np.float64) for own in (a, b))
    problem = Problem(0, "clusters", "solve_sample", "float32", a, b, 100.0, x=x, y=y, options={"backend": backend})
    verdict = judge(problem, find_truth(problem))
    assert verdict.status == "right", str(verdict)


def clouds(reg=0.1, **fields):
    rng = np.random.default_rng(0)
    problem = Problem(0, "blobs", "solve_sample", "float64", rng.dirichlet([5] * 12), rng.dirichlet([5] * 9), reg)
    return replace(problem, **{"x": rng.random((12, 3)), "y": rng.random((9, 3)), **fields})


def on_a_line(x, y, reg, a=(0.5, 0.5), **fields):
    return clouds(reg, x=np.c_[x], y=np.c_[y], a=np.array(a), b=np.full(len(y), 1 / len(y)), **fields)


def test_reference_matches_closed_forms():
    pair = find_truth(on_a_line([0.0, 1.0], [0.0, 1.0], reg=1.0))
    assert pair.outputs["value"] == pytest.approx(-np.log((1 + np.exp(-1)) / 2), rel=1e-12)
    assert pair.outputs["a_to_b"][0, 0] == pytest.approx(1 / (1 + np.e), rel=1e-12)

    # A mass of 0.0002 must travel a distance of 100.
    far = find_truth(on_a_line([0.0, 100.0], [0.0, 100.0], reg=1.0, a=(0.5002, 0.4998), debias=True))
    flows_entropy = entropy([0.5, 0.0002, 0.4998])
    expected = 2 + (entropy([0.5002, 0.4998]) + np.log(2)) / 2 - flows_entropy
    assert far.outputs["value"] == pytest.approx(expected, rel=1e-8)
    np.testing.assert_allclose(far.outputs["grad_x"], [[-0.04], [0]], atol=1e-9)

    # Between two single points, the mass that moves is exp(−C / (reg + 2ρ)).
    single = find_truth(on_a_line([0.0], [12.0], reg=0.1, a=(1.0,), options={"unbalanced": 1.0}))
    assert single.plan[0, 0] == pytest.approx(np.exp(-144 / 2.1), rel=1e-9, abs=0)


@pytest.mark.parametrize(
    "options, solve_with_pot",
    [
        ({}, lambda a, b, M: ot.sinkhorn(a, b, M, 0.1, stopThr=1e-13)),
        ({"unbalanced": (1, 0.3)}, lambda a, b, M: ot.sinkhorn_unbalanced(a, b, M, 0.1, (1, 0.3), stopThr=1e-13)),
        ({"reg_type": "L2"}, lambda a, b, M: ot.smooth.smooth_ot_dual(a, b, M, 0.1, stopThr=1e-15, numItermax=5000)),
    ],
)
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_reference_matches_pot(options, solve_with_pot):
    problem = clouds(options=options)
    np.testing.assert_allclose(
        find_truth(problem).plan, solve_with_pot(problem.a, problem.b, problem.costs()), atol=1e-6
    )


@pytest.mark.parametrize(
    "fields",
    [
        {"metric": "cosine", "debias": True},
        {"metric": "cityblock", "options": {"unbalanced": (np.inf, 0.5)}},
        {"metric": "euclidean", "debias": True, "options": {"unbalanced": 0.5}, "b": np.full(9, 0.2)},
        {"metric": 1.5, "options": {"unbalanced": 3.0, "unbalanced_type": "L2"}},
        {"options": {"reg_type": "L2", "unbalanced": 3.0, "unbalanced_type": "L2"}},
        {"reg": None},
    ],
)
def test_true_gradients_match_finite_differences(fields):
    problem = clouds(**fields)
    truth = find_truth(problem)
    assert truth.is_certified
    rng = np.random.default_rng(1)
    for name in "xyab":
        start = getattr(problem, name)
        direction = rng.normal(size=start.shape)
        direction -= direction.mean()
        ahead = find_truth(replace(problem, **{name: start + 1e-6 * direction})).outputs["value"]
        behind = find_truth(replace(problem, **{name: start - 1e-6 * direction})).outputs["value"]
        assert (truth.outputs[f"grad_{name}"] * direction).sum() == pytest.approx((ahead - behind) / 2e-6, rel=1e-5)


@pytest.mark.parametrize("name", ["value", "grad_x", "grad_b", "a_to_b"])
def test_judge_draws_the_line_at_the_tolerance_even_far_from_the_origin(name):
    problem = clouds()
    problem = replace(problem, x=problem.x + 100, y=problem.y + 100, dtype="float32")
    truth = find_truth(problem)
    true = truth.outputs[name]
    error = TOLERANCES[name] * (true - true.mean(0) if name == "a_to_b" else true)
    assert not find_faults(problem, truth, {name: true + 0.9 * error})
    assert name in find_faults(problem, truth, {name: true + 1.1 * error})
    assert name in find_faults(problem, truth, {name: true * np.nan})


def test_judge_ignores_only_the_shift_between_balanced_far_groups():
    problem = on_a_line([0.0, 1.0, 100.0, 103.0], [0.0, 2.0, 100.0, 101.0], reg=1.0, a=[0.25] * 4)
    truth = find_truth(problem)
    assert not find_faults(problem, truth, {"grad_a": truth.outputs["grad_a"] + [50, 50, 0, 0]})
    assert find_faults(problem, truth, {"grad_a": truth.outputs["grad_a"] + [1, 0, 0, 0]})


def test_judge_ignores_only_the_tied_rows_of_an_exact_plan():
    problem = on_a_line([0.0, 0.0, 10.0], [-1.0, 1.0, 12.0], reg=None, a=[1 / 3] * 3)
    truth = find_truth(problem)
    np.testing.assert_allclose(determined_part(problem, truth, "a_to_b", truth.outputs["a_to_b"]), [[12]])
