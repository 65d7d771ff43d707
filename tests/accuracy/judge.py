"""Holds each output of the library to what ``converged`` promises."""

from dataclasses import dataclass, field

import numpy as np

from tests.accuracy.calls import call_library
from tests.accuracy.truth import determined_part

TOLERANCES = {
    "value": 0.01,
    "grad_x": 0.03,
    "grad_y": 0.03,
    "grad_M": 0.03,
    "a_to_b": 0.03,
    "b_to_a": 0.03,
    "grad_a": 0.05,
    "grad_b": 0.05,
}
STATUSES = ("right", "warned", "wrong", "crashed", "uncertified")


@dataclass
class Verdict:
    status: str
    faults: dict = field(default_factory=dict)  # The relative error of each output that is too far off.
    n_iter: list = field(default_factory=list)  # One count for each call.
    seconds: float = 0.0
    note: str = ""

    def __str__(self):
        faults = [f"{name} {100 * error:.3g}%" for name, error in self.faults.items()]
        words = [*faults, self.note, f"n_iter={self.n_iter}", f"{self.seconds:.2f}s"]
        return f"{self.status}: " + ", ".join(filter(None, words))


def find_faults(problem, truth, outputs):
    """Returns the relative error of each output that is beyond both its tolerance and its floor."""
    faults = {}
    for name, output in outputs.items():
        true = determined_part(problem, truth, name, truth.outputs[name])
        if name in ("a_to_b", "b_to_a") and len(true):
            true = true - true.mean(0)  # Otherwise data far from the origin would hide any error.
        size = np.linalg.norm(true)
        error = np.linalg.norm(determined_part(problem, truth, name, output - truth.outputs[name]))
        if not error <= max(TOLERANCES[name] * size, truth.floors[name]):
            faults[name] = float(error / max(size, truth.floors[name], 1e-300))
    return faults


def judge(problem, truth):
    """Calls the library without gradients, for those in the points or costs, and for those in the weights.

    A warning excuses only the outputs of the call that gave it.
    """
    if not truth.is_certified:
        return Verdict("uncertified", note=f"the reference is off by {truth.optimality_error:.1e}")
    verdict = Verdict("right")
    warned_calls = []
    for differentiate in (None, "weights") if problem.grid else (None, "points", "weights"):
        try:
            call = call_library(problem, differentiate)
        except Exception as error:
            verdict.status = "crashed"
            verdict.note = f"{type(error).__name__}: {error}"
            return verdict
        verdict.n_iter.append(call.n_iter)
        verdict.seconds += call.seconds
        if call.has_warned:
            warned_calls.append(differentiate or "no gradient")
        else:
            verdict.faults = find_faults(problem, truth, call.outputs) | verdict.faults
    if warned_calls:
        verdict.status = "warned"
        verdict.note = "warned with " + " / ".join(warned_calls)
    if verdict.faults:
        verdict.status = "wrong"
    return verdict
