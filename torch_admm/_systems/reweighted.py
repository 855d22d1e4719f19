"""The stepwise x-update under a noise model, by iteratively reweighted least squares.

The data term puts z at Ax − w(Ax − b), with a weight w for each value. Fitting z alone would move
Ax by that share in each step, which for a small w is far too slow.
"""

import copy
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from .._common.tensors import inner, per_sample
from .._noise.terms import DataTerm
from .stepwise import Equation, StepwiseSystem

# No value counts for more than so many times the median. The rays through air have next to no
# photon noise, and would leave the rest with too little say.
_MOST_WEIGHT = 3.0
# At most this share of the values count as outliers, or the edges would while x is still rough.
_MOST_OUTLIERS = 0.1


class ReweightedSystem(StepwiseSystem):
    """Its coordinates are plain, and an x-update also carries on its weights."""

    # If these are set, z is taken as b, with them for its weights.
    weights: Tensor | None = None
    # These are the data term's b and w, and the weights that are used for that w.
    measurements: Tensor
    stated: Tensor
    limited: Tensor

    def under(self, term: DataTerm) -> Self:
        twin = copy.copy(self)
        twin.is_tall, twin.measurements, twin.stated = False, term.b, term.w.expand(term.b.shape)
        twin.limited = _against(twin.stated, _MOST_WEIGHT * _quantile(twin.stated, 0.5))
        return twin

    def encode(self, values: Tensor) -> Tensor:
        return values

    def decode(self, values: Tensor) -> Tensor:
        return values

    def adjoint_of_b(self) -> Tensor:
        return self.At(self.b)

    def misfit(self, carried: Sequence[Tensor]) -> Tensor:
        """Return the weighted ‖Ax − b‖² of the x-update that has `carried` those."""
        residual = carried[0] - self.measurements
        return inner(residual, carried[-1] * residual)

    def alongside(self, carried: Sequence[Tensor]) -> Self:
        twin = copy.copy(self)
        twin.weights = carried[-1]
        return twin

    def _equation(self, z: Tensor, Ax: Tensor) -> Equation:
        residual, w = z - Ax, self.weights
        if w is None:
            pull, residual = residual.abs(), self.measurements - Ax
            uncut = self.stated * residual.abs()
            # What is left of the pull, after outliers and saturation.
            kept = torch.where(
                uncut > 0, pull / torch.where(uncut > 0, uncut, 1), self.stated.sign()
            )
            w = self.limited * _against(kept, _quantile(kept, _MOST_OUTLIERS))
        gain = w.flatten(1).mean(1)
        return Equation(self.At(w * residual), lambda Av: self.At(w * Av), gain, (w,))


def _quantile(weights: Tensor, share: float) -> Tensor:
    """Return that of each sample's positive weights."""
    ordered = weights.flatten(1).sort(descending=True, stable=True).values
    index = ((1 - share) * (ordered > 0).sum(1, keepdim=True)).long()
    return ordered.gather(1, index.clamp(max=ordered.shape[1] - 1))[:, 0]


def _against(weights: Tensor, full: Tensor) -> Tensor:
    full = torch.where(full > 0, full, 1).clamp(max=1)
    return (weights / per_sample(full, weights)).clamp(max=1)
