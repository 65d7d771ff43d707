"""The plan a ⊗ b · exp((f ⊕ g − C) / reg)."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchot._autograd.cost import Cost
from torchot._autograd.envelope import Envelope
from torchot._autograd.gibbs import product, softmin
from torchot._autograd.implicit import solved_potentials
from torchot._autograd.kernel import kernel
from torchot._autograd.plan import dense_plan
from torchot._certificates import entropic_bounds
from torchot._couplings.base import Coupling
from torchot._geometry.sharded import Sharded
from torchot._numerics import total
from torchot._penalties import TINY
from torchot._spec import Spec


@kernel(lambda spec, a, *_: [a.new_empty(len(a), 1), a.new_empty(len(a), 1)])
def _entropic_bounds(spec: Spec, *tensors: Tensor) -> list[Tensor]:
    return entropic_bounds(*Cost(spec, tensors[5:]).open_exactly(), *tensors[:5])


class Entropic(Coupling):
    def _attached(self) -> tuple[Cost, Tensor, Tensor, Tensor, Tensor, Tensor]:
        """The cost, f, g, reg, a and b, with gradients attached."""
        cost, reg, (a, b), solution = self.cost, self.term.reg, self.term.weights(), self.solution
        if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in self.term.operands):
            cost = cost.widened()  # the terms of an implicit gradient cancel, and must do so exactly
        f, g = solved_potentials(cost, solution.f, solution.g, solution.shift, reg, a, b)
        return cost, f, g, reg, a, b

    def value(self) -> Tensor:
        if self.is_constant and self.term.spec.reg_type == "KL":
            return self.solution.value.clone()
        term, (f, g, shift, value, *_), weights = self.term, self.solution, self.term.weights()
        value = Envelope.call(term.spec, value, f, g, shift, term.reg, *weights, *self.cost.operands)
        if term.spec.reg_type != "entropy":
            return value
        for own, given, penalty in zip(weights, (term.a, term.b), term.spec.penalties, strict=True):
            entropy = total(own * (own.clamp_min(TINY).log() + 0.5))
            value = value + penalty.divergence(own, given) + term.reg * entropy
        return value - term.reg * total(weights[0]) * total(weights[1])

    def value_linear(self) -> Tensor:
        cost, f, g, reg, a, b = self._attached()
        return total(a * product(cost, f, g, reg, b, power=1))

    def potentials(self) -> Sequence[Tensor]:
        _, f, g, _, a, b = self._attached()
        balanced = self.term.spec.balanced
        shift = (total(a * f) - total(b * g)) / (2 * total(a)) if balanced else self.solution.shift
        return f - shift, g + shift

    def plan(self) -> Tensor:
        cost, f, g, reg, a, b = self._attached()
        if isinstance(form := cost.spec.form, Sharded):  # each rank forms its own rows
            cost = Cost(replace(cost.spec, form=form.inner), cost.operands).with_tensors(form.own_tensors(cost.tensors))
            (f, a), (g, reg, b) = map(form.shard.take, (f, a)), map(form.shard.share, (g, reg, b))
        return dense_plan(cost, f, g, reg, a, b)

    def apply(self, side: int, vectors: Tensor) -> Tensor:
        cost, f, g, reg, a, b = self._attached()
        if side:
            f, g, a, b = g, f, b, a
        return a[..., None] * product(cost, f, g, reg, b[..., None] * vectors, flipped=side == 1)

    def average(self, side: int, vectors: Tensor) -> Tensor:
        cost, f, g, reg, *weights = self._attached()
        other, factors = (g, f)[side], weights[1 - side][..., None]
        with torch.no_grad():  # any row scaling cancels in the ratio; this one cannot underflow
            own = softmin(cost, side, other, weights, reg)
        centre = ((factors * vectors).sum(1, keepdim=True) / factors.sum(1, keepdim=True)).detach()
        right = torch.cat([factors, factors * (vectors - centre)], 2)
        sums = product(cost, own, other, reg, right, flipped=side == 1)
        return centre + sums[..., 1:] / torch.where(sums[..., :1] == 0, 1, sums[..., :1])

    def bounds(self) -> Sequence[Tensor]:
        tensors = (*self.term.weights(), self.solution.f, self.solution.g, self.term.reg, *self.cost.operands)
        return _entropic_bounds(self.term.spec, (), *tensors)
