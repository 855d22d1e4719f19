"""Likelihoods for one solve. Their tensors broadcast against Ax, on the grid of the x-update."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from .._common.tensors import among, rows_of, safe_sqrt

# The ρ, over 1/σ², at which a proximal step stands in for a gradient. At this one Gaussian noise
# keeps 4/5 of its pull, and that of Laplace noise is cut off at 5.7σ.
_ENVELOPE = 0.25


@dataclass(frozen=True)
class Likelihood(ABC):
    """A negative log-likelihood D, as the data term uses it."""

    @abstractmethod
    def prox(self, v: Tensor, b: Tensor, rho: Tensor) -> Tensor:
        """Return the z that minimises D(z) + (ρ/2)‖z − v‖²."""

    def gradient(self, r: Tensor, b: Tensor, w: Tensor, sigma: Any) -> Tensor:
        """Return that of D at b + r, scaled to be at most r. `w` weights each value by its σ."""
        return w * r

    def expected_squares(
        self, Ax: Tensor, b: Tensor, spread: Tensor, sigma: Tensor
    ) -> tuple[Tensor, Tensor | float]:
        """Return a divisor for each (Ax − b)², and the mean of that ratio over σ² at the truth."""
        return spread.square(), 1.0

    def tensors(self) -> dict[str, Tensor]:
        return {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}

    def mapped(self, function: Callable[[Tensor], Tensor]) -> Self:
        return dataclasses.replace(self, **{k: function(v) for k, v in self.tensors().items()})

    def select(self, rows: Tensor, batch: int) -> Self:
        return self.mapped(lambda values: rows_of(values, rows))

    def on_grid(self, pad: Callable[[Tensor, float], Tensor], variances: Tensor | None) -> Self:
        """Move it to the grid by `pad`, which takes a fill. The `variances` are already there."""
        return self


@dataclass(frozen=True)
class Gaussian(Likelihood):
    """D(z) = ½‖z − b‖², over the variance of each value if that is stated."""

    variances: Tensor | None = None

    def prox(self, v: Tensor, b: Tensor, rho: Tensor) -> Tensor:
        return v - (v - b) / (1 + (rho if self.variances is None else rho * self.variances))

    def on_grid(self, pad: Callable[[Tensor, float], Tensor], variances: Tensor | None) -> Self:
        return type(self)(variances)


@dataclass(frozen=True)
class Poisson(Likelihood):
    """(b + shift) / gain is a Poisson count. The shift gives it the read noise's variance too."""

    gain: Tensor
    shift: Tensor

    def variance(self, mean: Tensor) -> Tensor:
        return self.gain * (mean + self.shift).clamp(min=0)

    def prox(self, v: Tensor, b: Tensor, rho: Tensor) -> Tensor:
        step = 1 / (rho * self.gain)
        middle = (v + self.shift - step) / 2
        product = step * (b + self.shift).clamp(min=0)
        root = safe_sqrt(middle.square() + product)
        # Each form of the quadratic's root is free of cancellation on its own side.
        negative = middle < 0
        small = product / torch.where(negative, root - middle, 1)
        return torch.where(negative, small, middle + root) - self.shift

    def expected_squares(
        self, Ax: Tensor, b: Tensor, spread: Tensor, sigma: Tensor
    ) -> tuple[Tensor, Tensor]:
        # This is Pearson's χ². One count more keeps it steady where next to none are expected.
        full = self.variance(Ax) + self.gain.square()
        return full / sigma.square(), self.gain * (b + self.shift) / full

    def on_grid(self, pad: Callable[[Tensor, float], Tensor], variances: Tensor | None) -> Self:
        return type(self)(pad(self.gain, 1.0), pad(self.shift, 0.0))


@dataclass(frozen=True)
class OwnLikelihood(Likelihood):
    """A user's D, of which only the proximal step is known."""

    step: Callable[[Tensor, Tensor, Tensor], Tensor]

    def prox(self, v: Tensor, b: Tensor, rho: Tensor) -> Tensor:
        return self.step(v, b, rho)

    def gradient(self, r: Tensor, b: Tensor, w: Tensor, sigma: Any) -> Tensor:
        """Return the gradient of Moreau's envelope of D, which is smooth even where D is not."""
        return (w > 0) * (b + r - self.prox(b + r, b, _ENVELOPE / sigma.square()))

    def select(self, rows: Tensor, batch: int) -> Self:
        return type(self)(among(self.step, rows, batch))
