"""The data term as one pointwise step.

The paper's constraint Ax = b becomes Ax = z, where z stands in for b and is updated with y. So the
x-update stays what it was, whatever is known about each value:

    not measured, or outside the frame    z = Ax
    of weight w < 1                       z = Ax − w(Ax − b)
    perhaps an outlier                    the same, with Ax − b cut off at a few σ
    saturated                             z ≥ b, so λ ≤ 0

With w = 1 and nothing else, z = b and this is the paper. Otherwise λ adds up the gradient of a
weighted or Huber distance, as it adds up Ax − b there, and early stopping still regularises.

With `weight` the distance D is a part of the objective instead, and z is its proximal step.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._common.tensors import rows_of, safe_sqrt, squared_modulus, total

# A misfit leaves out what lies beyond this many σ, or twice Huber's threshold if that is more.
# Gaussian noise almost never does, so the rest needs no correction.
_LEAST_TRIM = 5.0


class Counts(NamedTuple):
    """(b + shift) / gain is a Poisson count. The shift gives it the read noise's variance too."""

    gain: Tensor
    shift: Tensor

    def variance(self, mean: Tensor) -> Tensor:
        return self.gain * (mean + self.shift).clamp(min=0)

    def prox(self, v: Tensor, b: Tensor, stiffness: Tensor) -> Tensor:
        """The z that minimises the negative log-likelihood + (stiffness/2)(z − v)²."""
        step = 1 / (stiffness * self.gain)
        middle = (v + self.shift - step) / 2
        product = step * (b + self.shift).clamp(min=0)
        root = safe_sqrt(middle.square() + product)
        # Each form of the quadratic's root is free of cancellation on its own side.
        negative = middle < 0
        small = product / torch.where(negative, root - middle, 1)
        return torch.where(negative, small, middle + root) - self.shift


class Penalty(NamedTuple):
    """D / weight. Its `curvature` is that near b."""

    weight: Tensor
    curvature: Tensor
    relaxation: float


class DataTerm(NamedTuple):
    """Each tensor broadcasts against Ax, on the grid of the x-update."""

    b: Tensor
    w: Tensor
    saturated: Tensor | None = None
    # The σ of each value, over `sigma`. `None` without a noise model.
    spread: Tensor | None = None
    sigma: Tensor | None = None
    # Huber's, in units of each value's σ.
    threshold: float | None = None
    counts: Counts | None = None
    penalty: Penalty | None = None

    def step(self, Ax: Tensor, z: Tensor, lam: Tensor, rho1: Tensor) -> tuple[Tensor, Tensor]:
        """The next z, and what λ gains over ρ₁."""
        if self.penalty is None:
            r = self.w * self._cut(Ax - self.b, 1.0)
            if self.saturated is not None:
                r = torch.where(self.saturated, torch.minimum(r, -lam / rho1), r)
            return Ax - r, r
        Ax = z.lerp(Ax, self.penalty.relaxation)
        v, curvature = Ax + lam / rho1, self.penalty.curvature
        if self.counts is None:
            pull = (v - self.b) * (curvature / (curvature + rho1))
        else:
            pull = (v - self.counts.prox(v, self.b, rho1 * self.penalty.weight)) * (self.w > 0)
        pull = self._cut(pull, curvature / rho1)
        if self.saturated is not None:
            pull = torch.where(self.saturated, pull.clamp(max=0), pull)
        return v - pull, Ax - v + pull

    @torch.no_grad()
    def misfit(self, Ax: Tensor) -> Tensor:
        """What ‖Ax − b‖² is to Gaussian noise: about δ² where Ax is the truth."""
        assert self.spread is not None
        assert self.sigma is not None
        r, measured = Ax - self.b, (self.w > 0).expand_as(Ax)
        exact = measured
        if self.saturated is not None:
            r, exact = torch.where(self.saturated, r.clamp(max=0), r), measured & ~self.saturated
        variance, expected = self.spread.square(), exact.to(self.spread.dtype)
        if self.counts is not None:
            # Pearson's χ². One count more keeps it steady where next to none are expected.
            full = self.counts.variance(Ax) + self.counts.gain.square()
            variance, expected = (
                full / self.sigma.square(),
                exact * self.counts.gain * (self.b + self.counts.shift) / full,
            )
        squares = measured * squared_modulus(r) / variance
        every = [total(part) for part in (squares, expected, exact)]
        if (trim := self.trim()) is None:
            return self.pooled(every, None)
        inliers = exact & (squares <= trim)
        return self.pooled(every, [total(inliers * part) for part in (squares, expected, exact)])

    @staticmethod
    def pooled(every: Sequence[Tensor], inliers: Sequence[Tensor] | None) -> Tensor:
        """The misfit, from the sums of the squares, of what is expected of them, and of values."""
        squares, expected, number = every
        mean = squares / expected.clamp(min=1)
        if inliers is None:
            return number * mean
        squares, expected, kept = inliers
        # If most values are off, it is x that is wrong.
        return number * torch.where(2 * kept > number, squares / expected.clamp(min=1), mean)

    def trim(self) -> Tensor | None:
        """The largest square that counts in the misfit."""
        if self.threshold is None or self.sigma is None:
            return None
        return (max(_LEAST_TRIM, 2 * self.threshold) * self.sigma).square()

    def limit(self) -> Tensor | None:
        """Huber's threshold in the units of b."""
        if self.threshold is None or self.sigma is None or self.spread is None:
            return None
        return self.threshold * self.sigma * self.spread

    def allowed(self, z: Tensor) -> Tensor:
        if self.saturated is None:
            return z
        return torch.where(self.saturated, torch.maximum(z, self.b), z)

    def select(self, rows: Tensor) -> "DataTerm":
        def chosen(part: object) -> object:
            if isinstance(part, (Counts, Penalty, DataTerm)):
                return type(part)(*map(chosen, part))  # type: ignore[arg-type]
            return rows_of(part, rows) if isinstance(part, Tensor) else part

        return chosen(self)  # type: ignore[return-value]

    def tensors(self) -> list[Tensor]:
        parts = (*self, *(self.counts or ()), *(self.penalty or ()))
        return [part for part in parts if isinstance(part, Tensor)]

    def _cut(self, r: Tensor, factor: Tensor | float) -> Tensor:
        """r, cut off at a multiple of Huber's threshold."""
        if (limit := self.limit()) is None:
            return r
        limit = limit * factor
        if not r.is_complex():
            return r.clamp(-limit, limit)
        tiny = torch.finfo(limit.dtype).tiny ** 0.5
        return r * (limit / torch.maximum(safe_sqrt(squared_modulus(r)), limit).clamp(min=tiny))
