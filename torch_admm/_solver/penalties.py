"""The automatic penalties ρ₁ and ρ₂.

With automatic ρ, scaling b or A only scales the result. To keep that true, two more things change:

- The prior's small quadratic term, ν, counts relative to the range of x. `weight` and `Tolerance`
  are exceptions, for they solve the problem exactly as it is stated.
- `Discrepancy` takes A at unit norm, and has ρ₁² in place of max(ρ₁², ρ₂²).

Some operators get more care when `Discrepancy` or `GCV` stops the layer and ρ is not learned:

- Anything but a blur. One step could fit all the noise, and jump past the best iterate. So with a
  convex prior other than `Sparsity` the layer takes smaller steps, about 20 to 60 of them.
  `Discrepancy` then weighs ‖Wx − y‖² by ρ₁ρ₂ where that is less than ρ₂². On seven standard tasks
  this ends within 1 dB of TV with its best weight. Where b is no image, a rough solve corrects the
  contrast.
- A band-pass kernel, such as a room's response. Neither it nor a gradient sees the slow swings of
  x, so these are pulled towards zero. With `Fixed` they are not.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._common import checks
from .._common.derivatives import kept_within
from .._common.sizes import elements
from .._common.tensors import transformed
from .._iteration.schedule import Rho
from .._noise import NOISE_FLOOR, NOMINAL_NOISE
from .._operators import Properties
from .._priors import AdaptivePrior
from .._priors.adaptive import Levels
from .measuring import Measurements
from .settings import Settings

# This stands in for the noise of exact data, where ρ changes only the speed.
_EXACT_NOISE = 2e-3
# The over-relaxation of the classical problem, when its ρ₂ is automatic.
RELAXATION = 1.8
# With this ρ₂ the classical problem converges fastest, at any weight. Spikes need a ninth of it.
_CLASSICAL_RHO2 = 4.5
# Against σ‖A‖. The best weight is at most about 1, when denoising.
_HEAVY_WEIGHT = 2.5
# ρ₁‖A‖²/ρ₂ under a scanner. With more, the first rough steps leave streaks that b cannot show.
_FIRST_RATIO = 12.0
# A learned factor stays within e^±10, whatever the optimiser does.
_LOG_LIMIT = 10.0


class Scales(NamedTuple):
    """These sizes make ρ independent of the scales of b and A. The tensors are (B,)."""

    contrast: Tensor  # of x
    norm: Tensor  # ‖A‖
    strength: float  # of the prior, against TV
    noise: Tensor  # σ over the contrast
    sharpness: Tensor
    unknowns: int

    @staticmethod
    def of(
        settings: Settings, A: Properties, data: Measurements, norm: Tensor, frame: Tensor
    ) -> "Scales":
        """Measure them for a result that is shaped like `frame`."""
        assert data.contrast is not None
        unknowns = elements(frame)
        # In a tensor, for an exporter cannot always follow a ratio of two sizes.
        share = (torch.ones_like(norm) if transformed() else 1.0) * elements(data.b) / unknowns
        return Scales(
            data.contrast / norm * share**0.5,
            norm,
            settings.prior.relative_strength(frame),
            _relative_noise(settings, A, data, unknowns),
            A.sharpness(norm).clamp(min=1e-6),
            unknowns,
        )

    def told(self, settings: Settings, A: Properties, data: Measurements) -> "Scales":
        """Return these for data that have another σ."""
        return self._replace(noise=_relative_noise(settings, A, data, self.unknowns))

    def restore(self, rho1: Tensor, rho2: Tensor | float) -> Rho:
        """Convert from the ρ for unit contrast, norm and strength."""
        unit = self.strength / self.contrast
        return Rho(rho1 * (unit / self.norm) / self.norm, rho2 * unit)


def _relative_noise(settings: Settings, A: Properties, data: Measurements, unknowns: int) -> Tensor:
    assert data.contrast is not None
    noise = data.sigma.nan_to_num(0.0, math.inf) / data.contrast
    if A.stated.repeats:
        noise = noise / (data.number / unknowns).clamp(min=1).sqrt()
    stand_in = _EXACT_NOISE if settings.stop.to_convergence else NOMINAL_NOISE
    return noise.masked_fill(data.sigma.isnan(), stand_in).clamp(min=NOISE_FLOOR)


def base_rho(
    settings: Settings,
    A: Properties,
    data: Measurements,
    scales: Scales | None,
    like: Tensor,
    *,
    scene_ends: bool,
) -> Rho:
    """Take each ρ that the user gave, and choose the others."""
    rho1, rho2 = (
        None if value is None else checks.levels(name, value, like)
        for name, value in (("rho1", settings.rho1), ("rho2", settings.rho2))
    )
    if settings.weight is not None:
        rho1 = 1 / checks.levels("weight", settings.weight, like)
        if (seen := data.observations) is not None:
            # With this one a noise model's own distance, of curvature 1/σ², converges fastest.
            rho1 = 0.3 * rho1 / (1 if seen.sigma is None else seen.sigma.square())
    if rho1 is not None and rho2 is not None:
        return Rho(rho1, rho2)
    assert scales is not None
    if settings.weight is not None and rho1 is not None:
        is_sparse = settings.prior.favours_zeros
        return Rho(rho1, scales.restore(rho1, 0.5 if is_sparse else _CLASSICAL_RHO2).rho2)
    chosen = scales.restore(*_automatic(settings, A, data, scales, scene_ends))
    return Rho(chosen.rho1 if rho1 is None else rho1, chosen.rho2 if rho2 is None else rho2)


def of_heavy_weight(scales: Scales, sigma: Tensor, *, is_scan: bool) -> Rho:
    """Return the ρ of the classical problem, for a weight that smooths too much under any A."""
    rho1 = scales.strength / (_HEAVY_WEIGHT * sigma * scales.norm)
    rho2 = scales.restore(rho1, _CLASSICAL_RHO2).rho2
    if is_scan:
        rho1 = rho1.minimum(_FIRST_RATIO * rho2 / scales.norm.square())
    return Rho(rho1, rho2)


def takes_small_steps(settings: Settings, A: Properties) -> bool:
    """Tell whether one usual step could fit all the noise, and so jump past the best x."""
    smooth = settings.prior.is_convex and not settings.prior.favours_zeros
    return smooth and settings.stops_itself() and not A.stated.ill_conditioned


def _automatic(
    settings: Settings, A: Properties, data: Measurements, scales: Scales, scene_ends: bool
) -> tuple[Tensor, float]:
    """Choose ρ₁ and ρ₂ for unit contrast, norm and strength.

    k·ρ₁ plays the part of the classical weight's reciprocal, and the best weight goes as σ^1.5. So
    the best iterate comes after a like number of steps at every noise level. A wide blur, of low
    sharpness, needs a harder push.
    """
    noise, sharpness, sparse = scales.noise, scales.sharpness, settings.prior.favours_zeros
    # The threshold is 1/ρ₂, and spikes stand far above their contrast.
    rho1, rho2 = 0.075 * noise**-1.5 * sharpness**-0.3, 0.16 if sparse else 1.8
    if sparse or not A.stated.ill_conditioned:
        # So large a ρ₁ would fit the data before the prior has acted. A typical non-zero eigenvalue
        # of AᵀA then limits ρ₁/ρ₂.
        eigenvalue = sharpness * (scales.unknowns / data.number).clamp(min=1)
        ratio = (0.5 if sparse else 1.5) * (NOMINAL_NOISE / noise).clamp(min=1).sqrt() / eigenvalue
        rho1 = torch.minimum(rho1, ratio * rho2)
        if takes_small_steps(settings, A):
            # About twenty then pass the best x. `scripts/benchmarks/operators.py` scores them.
            rho1, rho2 = torch.minimum(rho1, 0.03 / (noise * eigenvalue.sqrt())), 0.9
    if scene_ends:
        # Only ρ₂ holds x at zero around the scene, and a larger ρ₁ fits the data with light from
        # there. `scripts/benchmarks/fields.py` scores these numbers.
        rho1 = torch.minimum(rho1, 0.08 * rho2 * noise**-0.7 * sharpness**-0.3)
    return rho1, rho2


def is_as_stated(settings: Settings) -> bool:
    """Tell whether f counts as it is written, and not against the size and range of x."""
    return settings.weight is not None or settings.stop.to_convergence or not settings.automatic()


def unit_of_nu(settings: Settings, scales: Scales | None) -> Tensor | float:
    # The paper's ν is for a range of 1, which is about five standard deviations.
    return 1.0 if scales is None or is_as_stated(settings) else 0.2 / scales.contrast


def learned_factors(settings: Settings, like: Tensor) -> Tensor | None:
    if settings.log_rho is None:
        return None
    return kept_within(settings.log_rho.to(like), -_LOG_LIMIT, _LOG_LIMIT).exp()


def priors_factors(settings: Settings, base: Rho, scales: Scales, levels: Levels) -> Tensor | None:
    """Return the factors that turn the base into an adaptive prior's own ρ, if none is explicit."""
    assert isinstance(settings.prior, AdaptivePrior)
    steps = settings.stop.max_iter if settings.stop.watches == "nothing" else None
    own = None if settings.explicit() else settings.prior.penalty_schedule(levels, steps)
    if own is None:
        return None
    return torch.stack(scales.restore(*own.unbind(1)), 1) / torch.stack(base)


def continued(tables: Sequence[Tensor], done: Tensor) -> Tensor:
    """Multiply some tables of factors, from the step after each sample's `done`-th."""
    steps = torch.arange(max(table.shape[0] for table in tables), device=done.device)
    rows = (steps[:, None, None] + done).expand(-1, 2, -1)
    parts = [
        table.reshape(table.shape[0], 2, -1)
        .expand(-1, -1, done.shape[0])
        .gather(0, rows.clamp(max=table.shape[0] - 1))
        for table in tables
    ]
    return math.prod(parts[1:], start=parts[0])
