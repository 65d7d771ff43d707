"""The debiased loss of flash-sinkhorn and of GeomLoss, each with the least work that reaches a given accuracy.

Neither stops on an accuracy of its own: both run a schedule that the caller fixes. So each variant climbs a ladder of
settings, which about doubles its work at each rung, until the judge accepts its answer.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

from benchmarks.presence import why_absent
from benchmarks.race import LONG_RUN, Entry, seconds

# Every loss here is the divergence under the cost |x − y|², as torchot's is.
Loss = Callable[[Tensor, Tensor], Tensor]
Ladder = Iterable[tuple[str, Loss]]

_RUNGS = 12
_MOST_TENSORIZED_PAIRS = 5000**2  # as in GeomLoss's own choice of a backend


def _geomloss(backend: str, reg: float) -> Iterator[tuple[str, Loss]]:
    """It takes one iteration for each factor of ``scaling`` by which its blur shrinks, and halves the cost."""
    import geomloss

    for rung in range(_RUNGS):
        scaling = 0.5 ** (0.5**rung)
        loss = geomloss.SamplesLoss(blur=(reg / 2) ** 0.5, scaling=scaling, backend=backend)
        yield f"scaling {scaling:.4g}", lambda x, y, loss=loss: 2 * loss(x, y)


def _flash(backend: str, reg: float, diameter: float, *, tf32: bool) -> Iterator[tuple[str, Loss]]:
    """Its cost is not halved, its reg is blur², and it does not debias unless asked."""
    from flash_sinkhorn import SamplesLoss

    make = partial(SamplesLoss, blur=reg**0.5, debias=True, backend=backend, allow_tf32=tf32)
    # Its own annealing, which quarters reg at each iteration.
    annealing = [diameter**2 / 4**stage for stage in range(math.ceil(math.log(diameter**2 / reg, 4)))]
    for rung in range(_RUNGS):
        if backend == "symmetric":
            yield f"{len(annealing)} + {2**rung} iterations", make(eps_list=annealing + [reg] * 2**rung)
        elif backend == "alternating":
            yield f"{4 << rung} iterations", make(use_epsilon_scaling=False, eps=reg, n_iters=4 << rung)
        else:
            yield f"tol {0.04 / 2**rung:.1e}", make(tol=0.04 / 2**rung)


def ladders(x: Tensor, y: Tensor, reg: float) -> dict[str, Ladder]:
    """Every variant that is installed and that takes these clouds."""
    found: dict[str, Ladder] = {}
    dim = x.shape[1]
    if not why_absent("geomloss"):
        if len(x) * len(y) <= _MOST_TENSORIZED_PAIRS:
            found["GeomLoss tensorized"] = _geomloss("tensorized", reg)
        if not why_absent("pykeops", on_gpu=True):
            for backend in ("online", "multiscale") if dim <= 3 else ("online",):
                found[f"GeomLoss with KeOps, {backend}"] = _geomloss(backend, reg)
    if not why_absent("flash_sinkhorn"):
        points = torch.cat([x, y]).detach()
        diameter = (points.amax(0) - points.amin(0)).norm().item()
        for backend in ("symmetric", "alternating"):
            found[f"flash-sinkhorn {backend} TF32"] = _flash(backend, reg, diameter, tf32=True)
            found[f"flash-sinkhorn {backend} float32"] = _flash(backend, reg, diameter, tf32=False)
        if dim == 3 and not x.requires_grad:  # it has no gradient
            found["flash-sinkhorn multiscale"] = _flash("multiscale", reg, diameter, tf32=True)
    return found


def entries(
    variants: dict[str, Ladder], use: Callable[[Loss], Any], error: Callable[[Any], float], accuracy: float
) -> list[Entry]:
    """``use`` is what is timed. A variant that fails gives its last try, which the race then lists as failed."""
    return [_first_accurate(name, ladder, use, error, accuracy) for name, ladder in variants.items()]


def _first_accurate(
    name: str, ladder: Ladder, use: Callable[[Loss], Any], error: Callable[[Any], float], accuracy: float
) -> Entry:
    try:
        for rung, (setting, loss) in enumerate(ladder):
            entry = Entry(f"{name}, {setting}", partial(use, loss), error)
            took, result = seconds(entry.run)
            reached = error(result)
            if rung == 0:
                print(f"    {entry.name}: error {reached:.1e} at the least work", flush=True)
            # The first run compiles, so its time says nothing.
            if not reached > accuracy or (rung and took > LONG_RUN):
                break
    except Exception as failure:  # a peer may lack memory or a compiler, which must not end the whole table
        return Entry(f"{name} ({type(failure).__name__}: {failure})", lambda: None, lambda _: math.nan)
    return entry
