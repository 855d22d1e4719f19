"""The penalties ρ₁ and ρ₂: their automatic values, and their course along the iteration."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._common.derivatives import kept_within
from .._common.sizes import elements
from .._common.tensors import inner, per_sample, rows_of, total

# Noise is measured against the contrast of the data. Under the floor, float32 rounding takes over.
NOISE_FLOOR = 3e-4
# Stands in where σ is neither given nor measurable, and the stopping rule does not need it.
NOMINAL_NOISE = 0.02
# For exact data, where ρ changes only the speed.
EXACT_NOISE = 2e-3
# The over-relaxation of the classical problem, when its ρ₂ is automatic.
RELAXATION = 1.8
# A learned factor stays within e^±10, whatever the optimiser does.
_LOG_LIMIT = 10.0


class Rho(NamedTuple):
    rho1: Tensor
    rho2: Tensor


class Schedule(NamedTuple):
    """ρ at step k = 1, 2, ... is `base` times row k of `factors`, or its last row.

    The factors are (steps, 2), or (steps, 2, B) if they differ between samples.
    """

    base: Rho
    factors: Tensor | None

    def at(self, k: int) -> Rho:
        rho1, rho2 = self.base
        if self.factors is not None:
            first, second = self.factors[min(k, self.factors.shape[0]) - 1].unbind()
            rho1, rho2 = rho1 * first, rho2 * second
        return Rho(rho1, rho2)

    def changes_after(self, k: int) -> bool:
        return self.factors is not None and k < self.factors.shape[0]

    def select(self, rows: Tensor) -> "Schedule":
        factors = self.factors
        if factors is not None and factors.ndim == 3:
            factors = factors[..., rows]
        return Schedule(Rho(*(rows_of(rho, rows) for rho in self.base)), factors)


def continued(tables: Sequence[Tensor], done: Tensor) -> Tensor:
    """The product of some tables of factors, from the step after each sample's `done`-th."""
    steps = torch.arange(max(table.shape[0] for table in tables), device=done.device)
    rows = (steps[:, None, None] + done).expand(-1, 2, -1)
    parts = [
        table.reshape(table.shape[0], 2, -1)
        .expand(-1, -1, done.shape[0])
        .gather(0, rows.clamp(max=table.shape[0] - 1))
        for table in tables
    ]
    return math.prod(parts[1:], start=parts[0])


def learned_factors(log_rho: Tensor) -> Tensor:
    return kept_within(log_rho, -_LOG_LIMIT, _LOG_LIMIT).exp()


def contrast(b: Tensor, observed: Tensor | None) -> Tensor:
    """The standard deviation of each sample's measurements; positive, even if they are constant."""
    peak = b.detach().abs().flatten(1).amax(1)
    unit = torch.where(peak > 0, peak, 1)
    b = b / per_sample(unit, b)
    axes = tuple(range(min(2, b.ndim - 1), b.ndim))
    if observed is None:
        deviation, count = b - b.mean(axes, keepdim=True), elements(b)
    else:
        seen = observed.expand_as(b)
        deviation = seen * (
            b - b.sum(axes, keepdim=True) / seen.sum(axes, keepdim=True).clamp(min=1)
        )
        count = total(seen).clamp(min=1)
    variance = (inner(deviation, deviation) + 1e-8 * inner(b, b)) / count
    return unit * torch.where(peak > 0, variance, 1).sqrt()


class Units(NamedTuple):
    """The sizes that make ρ independent of the scales of b and A. The tensors are (B,)."""

    contrast: Tensor  # of x
    norm: Tensor  # ‖A‖
    strength: float  # of the prior, relative to TV

    def restore(self, rho1: Tensor, rho2: Tensor | float) -> Rho:
        """From the ρ for unit contrast, gain and strength."""
        unit = self.strength / self.contrast
        return Rho(rho1 * (unit / self.norm) / self.norm, rho2 * unit)


def automatic(
    noise: Tensor, sharpness: Tensor, eigenvalue: Tensor | None, spiky: bool
) -> tuple[Tensor, float]:
    """ρ₁ and ρ₂ in `Units`, for noise relative to the contrast of the data.

    k·ρ₁ plays the part of the classical weight's reciprocal, and the best weight goes as σ^1.5. So
    the best iterate comes after a like number of steps at every noise level. A wide blur, of low
    `sharpness`, needs a harder push.

    Where A is well conditioned, or x is `spiky`, so large a ρ₁ would fit the data before the prior
    has acted. A typical non-zero `eigenvalue` of AᵀA then limits ρ₁/ρ₂.
    """
    noise = noise.clamp(min=NOISE_FLOOR)
    # The threshold is 1/ρ₂, and spikes stand far above their contrast.
    rho1, rho2 = 0.075 * noise**-1.5 * sharpness**-0.3, 0.16 if spiky else 1.8
    if eigenvalue is not None:
        ratio = (0.5 if spiky else 1.5) * (NOMINAL_NOISE / noise).clamp(min=1).sqrt() / eigenvalue
        rho1 = torch.minimum(rho1, ratio * rho2)
    return rho1, rho2


def gentle(rho1: Tensor, noise: Tensor, eigenvalue: Tensor) -> tuple[Tensor, float]:
    """The automatic ρ₁ again, with its ρ₂, for a rule that watches a well-conditioned problem.

    There one step can fit all the noise, so it takes about twenty small ones to pass the best x.
    `scripts/benchmarks/operators.py` scores both numbers against TV with its best weight.
    """
    return torch.minimum(rho1, 0.03 / (noise.clamp(min=NOISE_FLOOR) * eigenvalue.sqrt())), 0.9


def within_support(rho1: Tensor, rho2: float, noise: Tensor, sharpness: Tensor) -> Tensor:
    """The automatic ρ₁ again, for a scene that ends.

    Only ρ₂ holds x at zero around the scene, and a larger ρ₁ fits the data with light from there.
    `scripts/benchmarks/fields.py` scores these numbers against an exact x-update on the scene.
    """
    return torch.minimum(rho1, 0.08 * rho2 * noise.clamp(min=NOISE_FLOOR) ** -0.7 * sharpness**-0.3)


def for_weight(spiky: bool) -> float:
    """The ρ₂, in `Units`, with which the classical problem converges fastest at any weight."""
    return 0.5 if spiky else 4.5


def for_distance(reciprocal_weight: Tensor, sigma: Tensor | None) -> Tensor:
    """The ρ₁ with which a noise model's own distance, of curvature 1/σ², converges fastest."""
    return 0.3 * reciprocal_weight / (1 if sigma is None else sigma.square())
