"""GeomLoss's Sinkhorn loss, by changing one import."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchot._api import solve_sample
from torchot._arguments import flag, number
from torchot._result import OTResult
from torchot.costs import Power

__all__ = ["SamplesLoss"]


class SamplesLoss(torch.nn.Module):
    """``geomloss.SamplesLoss("sinkhorn")``, run to convergence.

    Call it on (x, y), (α, x, β, y) or (labels_x, α, x, labels_y, β, y), with points (N, D) or (B, N, D).
    The cost is ‖x − y‖ᵖ / p, or ``cost(x, y)`` from (B, N, D) and (B, M, D) to (B, N, M). The
    regularisation is ``blur``ᵖ, and the KL penalty on the marginals is ``reach``ᵖ. With ``potentials`` it
    returns the dual potentials, shaped like the weights.

    ``diameter``, ``scaling``, ``truncate``, ``cluster_scale``, ``verbose``, ``backend`` and the labels tune
    GeomLoss's approximation, and have no effect here. Its other losses raise ``NotImplementedError``.

    >>> loss = torchot.compat.SamplesLoss("sinkhorn", p=2, blur=0.05)
    >>> round(loss(torch.tensor([[0.0]]), torch.tensor([[3.0]])).item(), 3)
    4.5
    """

    def __init__(
        self,
        loss: str = "sinkhorn",
        p: float = 2,
        blur: float = 0.05,
        reach: float | None = None,
        diameter: float | None = None,
        scaling: float = 0.5,
        truncate: float | None = 5,
        cost: Callable[[Tensor, Tensor], Tensor] | None = None,
        kernel: Any = None,
        cluster_scale: float | None = None,
        debias: bool = True,
        potentials: bool = False,
        verbose: bool = False,
        backend: str = "auto",
    ) -> None:
        super().__init__()
        if loss in ("hausdorff", "energy", "gaussian", "laplacian") or kernel is not None:
            raise NotImplementedError(f"loss={loss!r} with kernel={kernel!r} is a kernel loss; only 'sinkhorn' is here")
        if loss != "sinkhorn":
            raise ValueError(f"loss is {loss!r}; it must be 'sinkhorn'")
        if cost is not None and not callable(cost):
            raise TypeError(f"cost is {cost!r}; it must be a function of two batches of points, not a KeOps formula")
        self.p, self.blur = number("p", p, "a positive number"), number("blur", blur, "a positive number")
        self.reach = None if reach is None else number("reach", reach, "a positive number or None", infinite=True)
        self.cost, self.debias, self.potentials = cost, flag("debias", debias), flag("potentials", potentials)
        self.diameter, self.scaling, self.truncate, self.cluster_scale = diameter, scaling, truncate, cluster_scale
        self.loss, self.verbose, self.backend = loss, verbose, backend

    @property
    def _unit(self) -> float:
        """Our cost over GeomLoss's."""
        return self.p if self.cost is None else 1

    def _solve(self, x: Tensor, y: Tensor, a: Tensor | None, b: Tensor | None, debias: bool) -> OTResult:
        cost, reg = self.cost, self._unit * self.blur**self.p
        metric: Any = {1: "euclidean", 2: "sqeuclidean"}.get(self.p) or Power(self.p)  # type: ignore[call-overload]
        if cost is not None:
            metric = lambda first, second: cost(first[None], second[None])[0]  # noqa: E731
        rho = None if self.reach is None else self._unit * self.reach**self.p
        return solve_sample(x, y, a, b, metric, reg, debias=debias, unbalanced=rho)

    def forward(self, *args: Any) -> Any:
        if len(args) not in (2, 4, 6):
            raise ValueError(
                f"SamplesLoss takes (x, y), (α, x, β, y) or (l_x, α, x, l_y, β, y), not {len(args)} arguments"
            )
        half = len(args) // 2
        x, y = args[half - 1], args[-1]
        alpha, beta = (args[half - 2], args[-2]) if half > 1 else (None, None)
        a, b = _flat_weights(alpha, x), _flat_weights(beta, y)
        result = self._solve(x, y, a, b, self.debias and not self.potentials)
        if self.potentials:
            f, g = result.potentials
            if self.debias:
                f = f - self._solve(x, x, a, a, False).potentials[0]
                g = g - self._solve(y, y, b, b, False).potentials[1]
            return tuple(
                (potential if like is None else potential.view_as(like)) / self._unit
                for potential, like in ((f, alpha), (g, beta))
            )
        value = result.value / self._unit
        if self.debias or a is None or b is None:
            return value
        # GeomLoss leaves the masses out of its KL term.
        mass_a, mass_b = a.sum(-1), b.sum(-1)
        return value + self.blur**self.p * ((mass_a + mass_b) / 2 - mass_a * mass_b)


def _flat_weights(weights: Tensor | None, points: Tensor) -> Tensor | None:
    """GeomLoss also takes weights as a column."""
    if weights is not None and weights.ndim == points.ndim and weights.shape[-1] == 1:
        return weights[..., 0]
    return weights
