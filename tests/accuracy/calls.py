"""Calls torchot on a problem as a user would, with ``tol`` and ``max_iter`` at their defaults."""

import time
import warnings
from dataclasses import dataclass

import torch

import torchot

_ITEM = 1  # The problem's place in a batch of three.


@dataclass
class Call:
    result: object  # An OTResult, or the tensor that OTLoss returns.
    outputs: dict
    has_warned: bool
    n_iter: int  # Zero for OTLoss, which does not report it.
    seconds: float


def tensors_of(problem):
    """Returns the problem's inputs by name, without the batch around them."""
    names = {"solve": "Mab", "solve_grid": "ab"}.get(problem.entry, "xyab")
    tensors = {name: torch.tensor(getattr(problem, name), dtype=getattr(torch, problem.dtype)) for name in names}
    return {name: tensor.view(problem.grid or tensor.shape) for name, tensor in tensors.items()}


def _in_batch(problem, name, tensor):
    """Puts an input between those of two easier problems, which stop at other iterations."""
    other = tensor.detach()
    is_weight = name in "ab"
    if problem.grid:
        return torch.stack([torch.full_like(other, other.mean()), tensor, (other + other.mean()) / 2])
    if problem.batch == "stacked":
        return torch.stack([other, tensor, other] if is_weight else [other / 2, tensor, other / 8])
    shorter = other[: len(other) // 2]
    longer = torch.cat([other, shorter])
    if is_weight:
        return [shorter / shorter.sum(), tensor, longer / longer.sum()]
    return [shorter / 8, tensor, longer / 8]


def _enter(problem, inputs):
    options = dict(problem.options, reg=problem.reg)
    weights = inputs.get("a"), inputs.get("b")
    if problem.entry == "solve":
        return torchot.solve(inputs["M"], *weights, **options)
    options["debias"] = problem.debias
    if problem.entry == "solve_grid":
        return torchot.solve_grid(*weights, ndim=len(problem.grid), **options)
    options["metric"] = problem.metric if isinstance(problem.metric, str) else torchot.costs.Power(problem.metric)
    if problem.entry == "OTLoss":
        loss = torchot.nn.OTLoss(reduction="none" if problem.batch else "mean", **options)
        return loss(inputs["x"], inputs["y"], *weights)
    return torchot.solve_sample(inputs["x"], inputs["y"], *weights, **options)


def call_library(problem, differentiate=None):
    """Reads the value, and its gradient in the "points" (or costs) or in the "weights", or else the maps."""

    def own(output):
        return output[_ITEM] if problem.batch else output

    inputs = tensors_of(problem)
    if problem.weighting == "uniform" and differentiate != "weights" and problem.b.sum().round(3) == 1:
        del inputs["a"], inputs["b"]
    wanted = {"points": "xyM", "weights": "ab", None: ""}[differentiate]
    leaves = {name: tensor.requires_grad_() for name, tensor in inputs.items() if name in wanted}
    if problem.batch:
        inputs = {name: _in_batch(problem, name, tensor) for name, tensor in inputs.items()}

    start = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = _enter(problem, inputs)
        is_loss = problem.entry == "OTLoss"
        outputs = {"value": own(result if is_loss else result.value)}
        if leaves:
            outputs["value"].backward()
            for name, leaf in leaves.items():
                outputs[f"grad_{name}"] = leaf.grad.flatten() if name in "ab" else leaf.grad
        elif problem.entry in ("solve_sample", "solve_grid"):
            outputs["a_to_b"] = own(result.a_to_b).flatten(end_dim=-2)
            outputs["b_to_a"] = own(result.b_to_a).flatten(end_dim=-2)
        has_converged = is_loss or bool(own(result.converged))
    return Call(
        result=result,
        outputs={name: output.double().numpy(force=True) for name, output in outputs.items()},
        has_warned=not has_converged or any(issubclass(w.category, torchot.ConvergenceWarning) for w in caught),
        n_iter=0 if is_loss else int(own(result.n_iter)),
        seconds=time.process_time() - start,
    )
