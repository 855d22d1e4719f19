"""Finds values that no blurred scene could have given: hot and dead pixels, columns and streaks.

A value is suspect if its neighbours fail to predict it. It is an outlier if it also stands out,
and the PSF does not fit under it. The PSF does fit under every star, bead and highlight.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from . import levels, repair

# Gaussian noise goes this far once in 25 million values.
_SIGMAS = 5.5
# A value stands out if it lies this many times its neighbours' scatter from their median, and this
# share of that distance is a surprise. That finds lines and clusters too.
_SCATTERS, _LEAST_SHARE = 2.0, 0.08
# Or if its surprise is this many times what remains around it. That works within texture.
_LEAST_ISOLATION = 8.0
# For each of those two, a value is the scene's if a PSF under it reaches this share of its height.
_FIT_IF_APART, _FIT_IF_ISOLATED = 0.25, 0.6
# Either way, its surprise is this many times the median further out, and this share is height.
_LEAST_PROMINENCE, _LEAST_HEIGHT = 12.0, 0.4
# A gross fault needs no prominence: it is this many scatters out, and this share of the contrast.
_GROSS_SCATTERS, _GROSS_HEIGHT = 4.0, 0.8
# At the frame's edge, this share of its height must remain beyond a straight line.
_LEAST_BEND = 0.5
# All faults together must amount to one of this many σ, or they do no harm.
_HARMLESS = 22.0
# The PSF's shape is that of its strongest values, down to this share of its peak.
_TAPS, _FAINTEST_TAP = 14, 0.2
# Its flank has up to this many values, each known only to this share of the peak.
_FLANK_TAPS, _FLANK_ERROR = 96, 0.02
# Strong faults hide weak ones, and the rim of a cluster hides its middle.
_ROUNDS = 5
# So many values make a line: enough for a median, and too many to be equal by chance.
_LINE = 48
# Suspects are judged this many at a time, to bound the memory.
_CHUNK = 2**14


class _Heights(NamedTuple):
    """Of the faintest fault, of a gross one, and of the highest value, which may be clipped."""

    least: float
    gross: float
    top: float


class Screening(NamedTuple):
    """Of one channel: where the outliers are, if anywhere, and the channel without them."""

    outliers: Tensor | None
    mended: Tensor
    # What the neighbours fail to predict, with the variance of the noise.
    surprise: Tensor


def screen(
    b: Tensor, psf: Tensor, measured: Tensor | None, *, find: bool, harmless: float = _HARMLESS
) -> Screening:
    """b and `psf` are (1, 1, *size), and b is of a size near 1."""
    noise, spread = levels.rough_noise(b, measured)
    taps = levels.surprise_filter(psf, spread / noise).to(b.dtype).to(b.device)
    outliers, gain = torch.zeros_like(b, dtype=torch.bool), float(taps.norm())
    find &= min(b.shape[2:][-2:]) > 2

    def mended(b: Tensor, trusted: Tensor) -> Tensor:
        return levels.mirrored_fill(b, trusted, psf, repair.SCENE_POWER * (spread / noise) ** 2)

    def kept() -> Tensor:
        return ~outliers if measured is None else measured & ~outliers

    b = b if measured is None else repair.filled(b, measured)
    if find and (lines := bad_lines(b, psf, max(noise, levels.quantum(b, measured)))) is not None:
        outliers = lines & kept()
        b = repair.filled(b, kept())
    if measured is not None or outliers.any():
        b = mended(b, kept())
    surprise, top = levels.convolved(b, taps), float(b.max())
    for _ in range(_ROUNDS * find):
        least = _SIGMAS * max(levels.typical_size(surprise, measured), levels.quantum(b, measured))
        places = (surprise[0, 0].abs() > least).nonzero()
        places = places[kept()[0, 0][places.unbind(1)]] if len(places) else places
        places, middle = _outliers_among(
            places, b, surprise, taps, psf, _Heights(least, _GROSS_HEIGHT * spread, top)
        )
        if len(places) and (
            curve := levels.fitted_curve(*levels.blocks(b, surprise / gain, measured))
        ):
            # A few counts more, since Poisson's tail is long where the mean is low.
            limit = (
                _SIGMAS * gain * (curve.variance(middle) + curve.gain**2).sqrt() + 2 * curve.gain
            )
            beyond = surprise[0, 0][places.unbind(1)].abs() > limit
            places, middle = places[beyond], middle[beyond]
        harm = surprise[0, 0][places.unbind(1)].norm() * _SIGMAS / least
        if not len(places) or not (outliers.any() or harm > harmless):
            break
        b = b.clone()
        outliers[0, 0][places.unbind(1)], b[0, 0][places.unbind(1)] = True, middle
        b = mended(b, kept())
        surprise = levels.convolved(b, taps)
    return Screening(outliers if outliers.any() else None, b, surprise / gain)


def _outliers_among(
    places: Tensor, b: Tensor, surprise: Tensor, taps: Tensor, psf: Tensor, heights: _Heights
) -> tuple[Tensor, Tensor]:
    """Their places, and the median of the 5 × 5 values around each, or of 7 in a signal."""
    rank = b.ndim - 2
    steps = torch.arange(-2 - (rank == 1), 3 + (rank == 1), device=b.device)
    around = torch.cartesian_prod(*[steps] * min(rank, 2)).reshape(-1, min(rank, 2))
    around, centre = F.pad(around, (rank - around.shape[1], 0)), len(around) // 2
    pattern = taps[0, 0][(around + taps.shape[-1] // 2).unbind(1)]
    last = torch.tensor(b.shape[2:], device=b.device) - 1
    parts, (least, high, top) = [], heights
    for chunk in places.split(_CHUNK):
        values, surprises = (_at(v, chunk[:, None] + around) for v in (b, surprise))
        middle = values.sort().values[:, centre]
        scatter = (values - middle[:, None]).abs().sort().values[:, centre]
        offset, own = values[:, centre] - middle, surprises[:, centre]
        apart = (offset.abs() > least + _SCATTERS * scatter) & (own / offset > _LEAST_SHARE)
        rest = (surprises - own[:, None] * pattern).square().mean(1).sqrt()
        isolated = own.abs() > _LEAST_ISOLATION * rest
        allowed = torch.where(isolated, _FIT_IF_ISOLATED, _FIT_IF_APART)
        texture = _at(surprise, chunk[:, None] + 2 * around).abs().sort().values[:, centre]
        gross = offset.abs() > torch.maximum(_GROSS_SCATTERS * scatter, offset.new_tensor(high))
        # A faint line is more likely a wire in the scene.
        alone = isolated | (((values - middle[:, None]) / offset[:, None] > 0.5).sum(1) < 4)
        prominent = alone & (own.abs() > _LEAST_PROMINENCE * texture)
        chosen = (apart | isolated) & (gross | prominent)
        # At the frame's edge a mere slope looks like a peak, but a straight line predicts it.
        inward = ((chunk == 0).long() - (chunk == last).long()) * (around != 0).any(0)
        bend = values[:, centre] - 2 * _at(b, chunk + inward) + _at(b, chunk + 2 * inward)
        chosen &= (inward == 0).all(1) | (bend / offset > _LEAST_BEND)
        # Clipping leaves notches around a light.
        clipped = (values == top).sum(1) + (_at(b, chunk[:, None] + 2 * around) == top).sum(1)
        chosen &= (values[:, centre] == top) | (clipped < 3)
        parts.append([v[chosen] for v in (chunk, middle, own, allowed)])
    places, middle, own, allowed = map(torch.cat, zip(*parts, strict=True))
    found = torch.zeros_like(own, dtype=torch.bool)
    for sign in (1, -1):
        if (chosen := sign * own > 0).any():
            peaks = _peaks(sign * b)
            # The end of a streak of light is a surprise too, but no peak.
            peaked = _at(peaks, places[chosen]) > _LEAST_HEIGHT * own[chosen].abs()
            found[chosen] = peaked & (_fit(peaks, psf, places[chosen]) < allowed[chosen])
    return places[found], middle[found]


def _fit(peaks: Tensor, psf: Tensor, places: Tensor) -> Tensor:
    """The share of each place's height that a PSF can have there, if it stays under all `peaks`."""
    shape = _peaks(F.pad(psf, [3] * 2 * (psf.ndim - 2)))[0, 0].to(peaks)
    heights, index = shape.flatten().topk(min(_FLANK_TAPS, shape.numel()))
    if not heights[0] > 0.01 * psf.max():  # It has no peak at all.
        return peaks.new_zeros(len(places))
    # `torch.unravel_index` would first import SymPy, which takes over a second.
    offsets = torch.ones_like(shape).nonzero()[index]
    strong = int((heights[:_TAPS] > _FAINTEST_TAP * heights[0]).sum())
    flank = torch.where(heights > 1e-3 * heights[0], heights + _FLANK_ERROR * heights[0], 0)
    fits, size = [], torch.tensor(peaks.shape[2:], device=places.device)
    for chunk in places.split(_CHUNK // _TAPS):
        # For each of the PSF's values that may be the one at this place, all the strong ones.
        others = chunk[:, None, None] + (offsets[:strong] - offsets[:, None])
        outside = ((others < 0) | (others >= size)).any(-1)
        under = torch.where(
            outside, _at(peaks, chunk)[:, None, None] * _FLANK_TAPS, _at(peaks, others)
        )
        # Light from beside the frame shows as more than a single value, except in a signal.
        visible = (~outside).sum(2) >= min(strong, peaks.ndim - 2, 2)
        fits.append(
            ((under / heights[:strong]).amin(2) * flank * visible).amax(1) / _at(peaks, chunk)
        )
    return torch.cat(fits).nan_to_num(1.0)


def _peaks(b: Tensor) -> Tensor:
    """What rises above the surroundings and is under 5 wide: b less its morphological opening."""
    opened = b
    for extreme in (torch.minimum, torch.maximum):
        for axis in range(max(2, b.ndim - 2), b.ndim):
            for _ in range(2):
                sides = extreme(repair.moved(opened, -1, axis), repair.moved(opened, 1, axis))
                opened = extreme(opened, sides)
    return b - opened


def _at(values: Tensor, places: Tensor) -> Tensor:
    """Places outside the frame are mirrored into it."""
    last = torch.tensor(values.shape[2:], device=places.device) - 1
    return values[0, 0][(last - (last - places.abs()).abs()).clamp(min=0).unbind(-1)]


def bad_lines(b: Tensor, psf: Tensor, noise: float) -> Tensor | None:
    """Whole columns and rows, which show in the median along them even if they are faint."""
    found = None
    for axis in (-1, -2) if b.ndim > 3 and min(b.shape[-2:]) >= _LINE else ():
        across = b.movedim(axis, -1).flatten(0, -2)
        across = across[:: len(across) // _LINE].cpu()
        steps = across.diff()
        profile = F.pad(steps.median(0).values.cumsum(0), (1, 0))
        kinked = F.pad(profile[None], (1, 1), "reflect").diff(n=2)[0].abs() > 3 * noise
        if not kinked.any():
            continue
        spread = psf.movedim(axis, -1).flatten(0, -2).sum(0).cpu()
        outliers, mended, _ = screen(
            profile[None, None], spread[None, None], None, find=True, harmless=0
        )
        wobble = (steps - steps.median(0).values).abs().median(0).values
        wobble = torch.maximum(F.pad(wobble, (0, 1)), F.pad(wobble, (1, 0)))
        high = (profile - mended[0, 0]).abs() > 2 * noise + wobble
        bad = torch.zeros_like(high) if outliers is None else outliers[0, 0] & high
        # A line along a motion blur may be the scene's, but not if it has no noise.
        stuck = (across == across[:1]).all(0)
        bad |= stuck & kinked & (stuck.sum() <= len(stuck) // _LINE)
        if bad.any():
            bad = bad.to(b.device).reshape(-1, *[1] * (-1 - axis)).expand_as(b)
            found = bad if found is None else found | bad
    return found
