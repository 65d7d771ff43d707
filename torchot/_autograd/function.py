"""The base of our autograd functions, and what their backward passes share."""

import sys
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

# It is private, so a release of torch may drop it. That must cost a little speed, and no more.
_unwrap_dead_wrappers = getattr(sys.modules.get("torch._functorch.utils"), "unwrap_dead_wrappers", None)


def partial_gradients(
    function: Callable[..., Sequence[Tensor]],
    primals: Sequence[Tensor],
    wanted: Sequence[bool],
    cotangents: Sequence[Tensor],
) -> list[Any]:
    """The vector-Jacobian product of ``function``, for use in a backward pass, and itself differentiable."""
    places = [place for place, want in enumerate(wanted) if want]
    if not places:
        return [None] * len(primals)

    def of_wanted(*chosen: Tensor) -> tuple[Tensor, ...]:
        given = dict(zip(places, chosen, strict=True))
        return tuple(function(*(given.get(place, primal) for place, primal in enumerate(primals))))

    if torch._C._are_functorch_transforms_active():
        found = torch.func.vjp(of_wanted, *(primals[place] for place in places))[1](tuple(cotangents))
    else:
        keep = torch.is_grad_enabled()
        with torch.enable_grad():
            # Gradients stop at a view, so the history that the primals share is not counted twice.
            views = [primals[place].view_as(primals[place]) if keep else primals[place].detach() for place in places]
            views = [view if view.requires_grad else view.detach().requires_grad_() for view in views]
            live = [pair for pair in zip(of_wanted(*views), cotangents, strict=True) if pair[0].requires_grad]
        if not live:
            return [torch.zeros_like(x) if want else None for x, want in zip(primals, wanted, strict=True)]
        found = torch.autograd.grad(
            [x for x, _ in live], views, [x for _, x in live], create_graph=keep, materialize_grads=True
        )
    gradients = dict(zip(places, found, strict=True))
    return [gradients.get(place) for place in range(len(primals))]


def needs_derivatives(values: Sequence[Any]) -> bool:
    if forward_ad._current_level >= 0 or torch._C._are_functorch_transforms_active():
        return True
    return torch.is_grad_enabled() and any(isinstance(value, Tensor) and value.requires_grad for value in values)


class Differentiable(torch.autograd.Function):
    """Saves its tensor arguments, keeps the others as ``ctx.plain``, and works under ``torch.func``."""

    generate_vmap_rule = True

    @classmethod
    def call(cls, *inputs: Any) -> Any:
        """``apply``, without its cost when no derivative can be asked for."""
        if not needs_derivatives(inputs):
            return cls.forward(*inputs)
        if _unwrap_dead_wrappers is None or torch._C._are_functorch_transforms_active():
            return cls.apply(*inputs)
        # Past Function.apply, which inspects the signature of forward at every call.
        return super(torch.autograd.Function, cls).apply(*_unwrap_dead_wrappers(inputs))  # type: ignore[misc]

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.plain = [value for value in inputs if not isinstance(value, Tensor)]
        ctx.save_for_backward(*inputs[len(ctx.plain) :])


class SavesOutput(Differentiable):
    """Saves its result too, after the arguments."""

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        Differentiable.setup_context(ctx, (*inputs, output), None)
