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

The constraint Ax = b becomes Ax = z, where z is a copy of b that may move where b is uncertain. It
takes one pointwise step beside y. So the x-update stays what it was: for a blur, one division
between FFTs, though with four FFTs a step rather than two. The unknown boundary is the same step,
with all that lies outside the frame as not measured.

Without `weight`, λ adds up the gradient of the distance, as the paper's adds up Ax − b, and
stopping early still regularises. With even Gaussian noise that is the paper itself. With `weight`,
z is the proximal step of D, and the layer converges to the minimiser of D + weight·f(Wx).

`Discrepancy`, `GCV` and `history.data_residual` measure the misfit in the model's own distance,
scaled so that the truth gives about δ: weighted squares, or Pearson's χ² for counts. Outliers
beyond 5σ are left out of it.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._common.tensors import rows_of, safe_sqrt, squared_modulus, total
from .likelihoods import Likelihood

# A misfit leaves out what lies beyond this many σ, or twice Huber's threshold if that is more.
# Gaussian noise almost never does, so the rest needs no correction.
_LEAST_TRIM = 5.0


class Penalty(NamedTuple):
    """The objective holds D / weight, which has this `curvature` near b."""

    weight: Tensor
    curvature: Tensor
    relaxation: float


class DataTerm(NamedTuple):
    """Each tensor broadcasts against Ax, on the grid of the x-update."""

    b: Tensor
    w: Tensor
    likelihood: Likelihood
    saturated: Tensor | None = None
    # The σ of each value, over `sigma`. `None` without a noise model.
    spread: Tensor | None = None
    sigma: Tensor | None = None
    # Huber's, in units of each value's σ.
    threshold: float | None = None
    penalty: Penalty | None = None

    def step(self, Ax: Tensor, z: Tensor, lam: Tensor, rho1: Tensor) -> tuple[Tensor, Tensor]:
        """Return the next z, and what λ gains over ρ₁."""
        if self.penalty is None:
            r = self.likelihood.gradient(self._cut(Ax - self.b, 1.0), self.b, self.w, self.sigma)
            if self.saturated is not None:
                r = torch.where(self.saturated, torch.minimum(r, -lam / rho1), r)
            return Ax - r, r
        Ax = z.lerp(Ax, self.penalty.relaxation)
        v = Ax + lam / rho1
        pull = (v - self.likelihood.prox(v, self.b, rho1 * self.penalty.weight)) * (self.w > 0)
        pull = self._cut(pull, self.penalty.curvature / rho1)
        if self.saturated is not None:
            pull = torch.where(self.saturated, pull.clamp(max=0), pull)
        return v - pull, Ax - v + pull

    @torch.no_grad()
    def misfit(self, Ax: Tensor) -> Tensor:
        """Measure what ‖Ax − b‖² is to even Gaussian noise: about δ² where Ax is the truth."""
        assert self.spread is not None
        assert self.sigma is not None
        r, measured = Ax - self.b, (self.w > 0).expand_as(Ax)
        exact = measured
        if self.saturated is not None:
            r, exact = torch.where(self.saturated, r.clamp(max=0), r), measured & ~self.saturated
        variance, expected = self.likelihood.expected_squares(Ax, self.b, self.spread, self.sigma)
        squares, expected = measured * squared_modulus(r) / variance, exact.to(variance) * expected
        every = [total(part) for part in (squares, expected, exact)]
        if (trim := self.trim()) is None:
            return self.pooled(every, None)
        inliers = exact & (squares <= trim)
        return self.pooled(every, [total(inliers * part) for part in (squares, expected, exact)])

    @staticmethod
    def pooled(every: Sequence[Tensor], inliers: Sequence[Tensor] | None) -> Tensor:
        """Compute the misfit from three sums: of the squares, of their means, and of values."""
        squares, expected, number = every
        mean = squares / expected.clamp(min=1)
        if inliers is None:
            return number * mean
        squares, expected, kept = inliers
        # If most values are off, it is x that is wrong.
        return number * torch.where(2 * kept > number, squares / expected.clamp(min=1), mean)

    def trim(self) -> Tensor | None:
        """Return the largest square that counts in the misfit."""
        if self.threshold is None or self.sigma is None:
            return None
        return (max(_LEAST_TRIM, 2 * self.threshold) * self.sigma).square()

    def limit(self) -> Tensor | None:
        """Return Huber's threshold in the units of b."""
        if self.threshold is None or self.sigma is None or self.spread is None:
            return None
        return self.threshold * self.sigma * self.spread

    def allowed(self, z: Tensor) -> Tensor:
        if self.saturated is None:
            return z
        return torch.where(self.saturated, torch.maximum(z, self.b), z)

    def mapped(self, function: Callable[[Tensor], Tensor]) -> "DataTerm":
        """Apply a function to each of its tensors."""

        def of(part: Any) -> Any:
            if isinstance(part, (Penalty, DataTerm)):
                return type(part)(*map(of, part))
            if isinstance(part, Likelihood):
                return part.mapped(function)
            return function(part) if isinstance(part, Tensor) else part

        return of(self)

    def select(self, rows: Tensor, batch: int) -> "DataTerm":
        chosen = self.mapped(lambda values: rows_of(values, rows))
        return chosen._replace(likelihood=self.likelihood.select(rows, batch))

    def tensors(self) -> list[Tensor]:
        parts = (*self, *self.likelihood.tensors().values(), *(self.penalty or ()))
        return [part for part in parts if isinstance(part, Tensor)]

    def _cut(self, r: Tensor, factor: Tensor | float) -> Tensor:
        """Cut r off at a multiple of Huber's threshold."""
        if (limit := self.limit()) is None:
            return r
        limit = limit * factor
        if not r.is_complex():
            return r.clamp(-limit, limit)
        tiny = torch.finfo(limit.dtype).tiny ** 0.5
        return r * (limit / torch.maximum(safe_sqrt(squared_modulus(r)), limit).clamp(min=tiny))
