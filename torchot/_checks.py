"""The checks that read values. ``check_inputs=False`` skips them."""

import math

import torch
from torch import Tensor

from torchot._geometry.base import Geometry
from torchot._geometry.matrix import describe_item
from torchot._numerics import total
from torchot._penalties import EXACT
from torchot._problem import Term

# Masses closer than this differ by rounding. It allows for weights that were normalised in float32.
_MASS_TOLERANCE = 1e-4


def check_values(term: Term, geometry: Geometry) -> None:
    spec = term.spec
    low, high = torch.aminmax(term.reg)
    is_given = spec.reg_type != "none" and spec.accuracy is None
    if is_given and not (low.item() > 0 and high.item() < torch.inf):
        bad = high.item() if low.item() > 0 else low.item()
        raise ValueError(f"reg holds {bad}; a tensor reg must be positive and finite (None is unregularised)")
    if not spec.uniform:
        mass_a, mass_b = check_weights("a", term.a), check_weights("b", term.b)
        if spec.balanced:
            check_balance(mass_a, mass_b)
    if term.start.numel() and not term.start.isfinite().all():
        raise ValueError("potentials_init holds a NaN or an infinity; it must be finite")
    geometry.check(term.a, term.b, (spec.penalties[0].kind == EXACT, spec.penalties[1].kind == EXACT))


def check_weights(name: str, weights: Tensor) -> Tensor:
    """Returns their masses."""
    masses = total(weights)
    if weights.min().item() >= 0 and math.isfinite(masses.log().sum().item()):
        return masses
    if (bad := (~(weights >= 0) | weights.isinf()).nonzero()).numel():
        item, index = bad[0].tolist()
        raise ValueError(
            f"{name} holds {weights[item, index].item()} at index {index}{describe_item(item, len(weights))}; "
            "weights must be finite and not negative"
        )
    item = int((~masses.log().isfinite()).nonzero()[0, 0])
    raise ValueError(
        f"{name}{describe_item(item, len(weights))} sums to {masses[item].item()}; "
        "weights must have a positive, finite mass"
    )


def check_balance(mass_a: Tensor, mass_b: Tensor) -> None:
    apart = (mass_a - mass_b).abs() > _MASS_TOLERANCE * mass_a
    if apart.any():
        item = int(apart.nonzero()[0, 0])
        raise ValueError(
            f"a{describe_item(item, len(apart))} sums to {mass_a[item].item():.7g} and b to "
            f"{mass_b[item].item():.7g}; give them equal masses, or pass unbalanced=ρ to relax the marginals"
        )
