"""Decides which samples need cross-validation to find their step, and on which path.

The discrepancy principle needs the whole error of b, of which the noise may be a small part. So an
untuned layer follows it only while b bears σ out, and δ is reached in the usual number of steps.
`scripts/benchmarks/mismatch.py` scores the constants.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._iteration.schedule import Rho, Schedule
from .._noise import NOISE_FLOOR
from .._operators import Mask, Properties
from .estimates import noise_at_most
from .measuring import Measurements

# The automatic ρ mostly reaches a true δ within so many steps. Under a blur they are larger,
# and spikes or a lensless camera need many.
_LATE, _LATE_UNDER_BLUR, _LATE_UNLESS_SMOOTH = 30, 20, 350
# b contradicts σ if it shows this many times as much noise.
DOUBT = 1.15
# Where b is no image, the search begins at a noise within these shares of its contrast.
_FIRST_NOISE = (0.003, 0.15)
# With no σ, it ends at this share of the noise that it began at.
_LAST_NOISE = 0.01
# ρ₁ begins at this share of the automatic one. It grows by the first factor with each step, and by
# the second once it is this many times the automatic one for the noise that the residual implies.
_FIRST_RHO, _GROWTH, _SLOW_GROWTH, _MUCH_RHO = 0.3, 1.15, 1.05, 2.5
# With more than so many times that for the lowest noise, or for the noise that b shows, the prior
# acts too slowly.
_MOST_RHO, _MOST_FOR_SHOWN = 2.0, 3.0


class Levels(NamedTuple):
    """The noise of each sample lies between `low` and `high`. All three are (B,)."""

    doubted: Tensor
    low: Tensor
    high: Tensor


class Search(NamedTuple):
    """This says which samples are cross-validated, and how."""

    # These do not try the paper's rule first, and the others do for `late` steps.
    doubted: list[bool]
    late: int
    levels: Levels
    # This gives the automatic ρ for a noise level.
    rho_for: Callable[[Tensor], Rho]
    # If not, as for spikes, ρ₁ never leaves its automatic values, and δ is taken as it is.
    is_smooth: bool
    # Whether the paper's own iterate is the result, for a sample whose σ the search bears out.
    defers: bool
    # Whether λ is held and the weight falls, as in `weight_search`.
    by_weight: bool = False
    # Whether it falls fast, as in `scan_search`.
    is_brisk: bool = False

    def first_factor(self) -> float:
        return _FIRST_RHO if self.is_smooth and not self.by_weight else 1.0


def levels_of(A: Properties, data: Measurements) -> Levels:
    """Hold σ against what b shows. Only the estimate under a blur is good enough to stop at."""
    assert data.contrast is not None
    sigma, is_blur, least = data.sigma, A.stated.ill_conditioned, NOISE_FLOOR * data.contrast
    is_known = ~sigma.isnan() & (is_blur or not data.estimated)
    if data.estimated and is_known.all():
        return Levels(~is_known, sigma, sigma)
    shown = noise_at_most(data)
    if data.estimated:  # Both err upwards.
        shown = torch.where(sigma < shown, sigma, shown)
    sigma = sigma.nan_to_num(0.0)
    if is_blur and not data.estimated and (shown > DOUBT * sigma).any():
        own = A.operator.estimate_noise(data.b, data.trusted(), overall=True)
        # A lensless camera's b is all texture, and tells nothing.
        shown = torch.where(own < shown, own, torch.where(own.isnan(), sigma, shown))
    doubted = ~is_known | (shown > torch.maximum(DOUBT * sigma, least)) & (not data.estimated)
    if not A.operator.is_image:
        shown = shown.clamp(*(share * data.contrast for share in _FIRST_NOISE))
    high = torch.maximum(shown, least)
    if is_blur:
        high = torch.where(doubted, high, sigma)
    low = torch.where(is_known, sigma, torch.maximum(_LAST_NOISE * high, least))
    return Levels(doubted, low, torch.maximum(high, low))


def search_for(
    A: Properties, levels: Levels, rho_for: Callable[[Tensor], Rho], *, is_smooth: bool
) -> Search:
    """Plan a search. Where b is no image, σ is seldom the whole error, so it is always made."""
    doubted = levels.doubted | (is_smooth and not A.operator.is_image)
    late = _LATE_UNDER_BLUR if A.stated.ill_conditioned else _LATE
    late = late if is_smooth else _LATE_UNLESS_SMOOTH
    # Under a mask one more run would be by conjugate gradients, for the same result.
    defers = is_smooth and A.operator.is_image and not isinstance(A.operator, Mask)
    return Search(doubted.tolist(), late, levels, rho_for, is_smooth, defers)


def search_by_weight(levels: Levels, rho_for: Callable[[Tensor], Rho], *, is_brisk: bool) -> Search:
    every = [True] * len(levels.low)
    return Search(
        every, 0, levels, rho_for, is_smooth=True, defers=False, by_weight=True, is_brisk=is_brisk
    )


class Ramp:
    """This is the course of ρ₁ in one search, which is written as it goes.

    The sum of ρ₁ so far acts as one over the classical weight, so it is the search's clock.
    """

    def __init__(self, search: Search, steps: int) -> None:
        self.search, base = search, search.rho_for(search.levels.high)
        self.factors = base.rho1.new_ones((steps + 2, 2, len(base.rho1)))
        self.factors[:, 0] = search.first_factor()
        self.schedule = Schedule(base, self.factors)
        self.most = search.rho_for(search.levels.low).rho1 / base.rho1
        self.most = self.most * (_MOST_RHO if search.is_smooth else 1)
        self.k, self.clock = 1, self.factors[0, 0].clone()

    def pace(self) -> Tensor:
        """Return the relative change of the weight in this step."""
        return self.factors[self.k - 1, 0] / self.clock

    def advance(self, sigma: Tensor, *, held: Tensor) -> None:
        """Choose ρ₁ for the step after the next, since the iteration has read the next one's."""
        search, latest = self.search, self.factors[self.k, 0]
        automatic = search.rho_for(torch.maximum(sigma, search.levels.low)).rho1
        much, slow = (_MUCH_RHO, _SLOW_GROWTH) if search.is_smooth else (1.0, 1.0)
        is_low = latest * _GROWTH <= much * automatic / self.schedule.base.rho1
        grown = torch.where(is_low, _GROWTH * latest, slow * latest)
        # Neither the flat parts of b nor the residual leave room for a far lower noise.
        shown = search.rho_for(sigma.clamp(search.levels.low, search.levels.high)).rho1
        most = torch.minimum(self.most, _MOST_FOR_SHOWN * shown / self.schedule.base.rho1)
        grown = torch.maximum(torch.minimum(grown, most), latest)
        self.factors[self.k + 1, 0] = torch.where(held, latest, grown)
        self.k, self.clock = self.k + 1, self.clock + latest
