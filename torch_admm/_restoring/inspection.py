"""What an image shows of itself before it is solved: its faults, its scale and its noise."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._common import checks
from .._common.tensors import median
from .._noise import estimate, levels, repair
from .._noise.levels import NoiseCurve
from .._noise.outliers import screen
from .._solver.penalties import NOISE_FLOOR
from .frames import Frame
from .options import Options

# A window this far under the noisiest is blank or saturated, and says nothing about the noise.
_BLANK = 0.1
# Clipping piles up at least this many values, plus this many times those of the level below.
_LEAST_PILE, _PILE_RATIO = 4, 3.0
# JPEG leaves a clipped region up to this share under white.
_RIPPLE = 0.012
# The noise is measured this many pixels from clipped ones, if this share of the image is left then.
_CLEARANCE, _LEAST_CLEAR = 15, 0.1
# And from holes too, if this share is left. Otherwise they are filled with care.
_MOSTLY_CLEAR = 0.6
# Channels whose noise or contrast differ by these factors are solved apart.
_UNLIKE_NOISE, _UNLIKE_CONTRAST = 1.7, 4.0
# In a photograph, one colour's edges are correlated with both others' by more than this.
_LEAST_CORRELATION = 0.3
# A sharp photograph's finest detail, over its contrast. It passes for noise if the blur lets it by.
_GRAIN = 0.03


class Channel(NamedTuple):
    """On the image's scale."""

    outliers: int
    saturation: float | None
    lowest: float
    highest: float
    # Rough figures, for comparing channels and choosing a method.
    noise: float
    contrast: float
    # The darkest level, and the median.
    dark: float
    usual: float
    # If the noise grows with the signal.
    curve: NoiseCurve | None


class Scale(NamedTuple):
    """The solver sees (image − offset) / unit."""

    offset: Tensor
    unit: float

    def read(self, frame: Frame, spans: Sequence[range]) -> tuple[Tensor, Tensor | None]:
        """A piece, zero where it was not measured, and where it was, if not everywhere."""
        piece, measured = frame.read(spans), frame.read_measured(spans)
        piece = piece if measured is None else torch.where(measured, piece, self.offset.detach())
        # In this order, a device with no float64 loses no digits to a large offset.
        piece = ((piece - self.offset) / self.unit).to(frame.solved_dtype).to(frame.device)
        return piece, None if measured is None else measured.to(frame.device)

    def levels(self, values: Sequence[float], frame: Frame) -> Tensor:
        """One level of the image for each channel, as the solver sees them."""
        like = self.offset.detach()
        solved = (like.new_tensor(values).reshape(-1, *like.shape[2:]) - like) / self.unit
        return solved.to(frame.solved_dtype).to(frame.device)

    def undo(self, x: Tensor) -> Tensor:
        return x.to(self.offset.device).to(self.offset.dtype) * self.unit + self.offset


@torch.no_grad()
def survey(frame: Frame, psf: Tensor, options: Options) -> list[Channel]:
    """Look at each channel. Its outliers become unmeasured in `frame`."""
    return [
        _survey(frame, c, psf[c % len(psf)][None, None], options) for c in range(frame.channels)
    ]


def are_alike(channels: Sequence[Channel]) -> bool:
    noise, contrast = (
        [getattr(channel, name) for channel in channels] for name in ("noise", "contrast")
    )
    return max(noise) <= _UNLIKE_NOISE * min(noise) and max(contrast) <= _UNLIKE_CONTRAST * min(
        contrast
    )


@torch.no_grad()
def is_rgb(frame: Frame) -> bool:
    """Whether three channels share their edges, as colours do and different dyes do not."""
    if frame.channels != 3 or len(frame.shape) != 2:
        return False
    products = torch.zeros(3, 3, dtype=torch.float64, device="cpu")
    for window in frame.some_windows([1, 1]):
        b, measured = frame.read(window), frame.read_measured(window)
        b = b if measured is None else b.where(measured, torch.nan)
        coarse = levels.block_means(b)[0].cpu().double()
        edges = torch.cat([coarse.diff(dim=axis).flatten(1) for axis in (1, 2)], 1)
        edges = edges[:, edges.isfinite().all(0)]
        products += edges @ edges.T
    sizes = products.diagonal().sqrt()
    # With no edges to go by, three channels are most likely colours.
    unrelated_pairs = int((products < _LEAST_CORRELATION * sizes * sizes[:, None]).sum()) // 2
    return unrelated_pairs < 2 and bool(sizes.all() or not sizes.any())


def _survey(frame: Frame, index: int, psf: Tensor, options: Options) -> Channel:
    outliers, tops, lowest, parts = 0, [], math.inf, []
    for window in frame.windows(psf.shape[2:]):
        raw, measured = (
            frame.channel(index).read(window),
            frame.channel(index).read_measured(window),
        )
        if measured is not None and not measured.any():
            continue
        middle, unit = _rough_scale(raw, measured)
        b = ((raw - middle) / unit).float().to(frame.device)
        seen = None if measured is None else measured.to(frame.device)
        b = b if seen is None else torch.where(seen, b, 0)
        found, b, surprise = screen(b, psf.float(), seen, find=options.outliers)
        if found is not None:
            outliers += frame.leave_out(found[0, 0], window, index)
            measured, seen = (
                frame.channel(index).read_measured(window),
                ~found if seen is None else seen & ~found,
            )
        values = raw.flatten() if measured is None else raw[measured]
        lowest = min(lowest, float(values.min()))
        tops.append(_top(values))
        if tops[-1].piled >= _LEAST_PILE:
            unclipped = (raw < tops[-1].level).to(frame.device)
            seen = unclipped if seen is None else seen & unclipped
        means, variances = (v.double() for v in levels.blocks(b, surprise, seen))
        noise = levels.typical_size(surprise, seen)
        sample = levels.some_of(b, None).double()
        parts.append(
            (means * unit + middle, variances * unit**2, sample * unit + middle, noise * unit)
        )

    *lists, noises = zip(*parts, strict=True)
    means, variances, sample = (torch.cat(each) for each in lists)
    highest, noise = (
        max(top.level for top in tops),
        float(torch.tensor(noises, dtype=torch.float64).median()),
    )
    curve = levels.fitted_curve(means, variances) if options.gain is True else None
    dark = levels.darkest(means) if len(means) else lowest
    if isinstance(options.gain, float):
        curve = levels.curve_for_gain(means, variances, options.gain, dark)
    saturation = _saturation(tops, lowest, frame, options)
    contrast, usual = float(sample.std(correction=0)), float(sample.median())
    return Channel(outliers, saturation, lowest, highest, noise, contrast, dark, usual, curve)


def _rough_scale(raw: Tensor, measured: Tensor | None) -> tuple[float, float]:
    """A middle and a size that no outlier moves."""
    values = levels.some_of(raw, measured).double()
    values = values if len(values) else raw[measured].cpu().double()
    middle = float(values.median())
    distances = (values - middle).abs()
    largest = float((raw.flatten() if measured is None else raw[measured]).sub(middle).abs().max())
    return middle, max(float(distances.quantile(0.99)), 1e-6 * largest) or 1.0


class _Top(NamedTuple):
    """The highest value of a window, how many have it, and how many have the next."""

    level: float
    piled: int
    below: int


def _top(values: Tensor) -> _Top:
    level = values.max()
    at_level = values == level
    piled = int(at_level.count_nonzero())
    if not _LEAST_PILE <= piled < len(values):
        return _Top(float(level), 0, 0)
    rest = torch.where(at_level, -torch.inf, values)
    return _Top(float(level), piled, int((rest == rest.max()).count_nonzero()))


def _saturation(
    tops: Sequence[_Top], lowest: float, frame: Frame, options: Options
) -> float | None:
    if not isinstance(options.saturation, bool):
        return options.saturation
    level = max(top.level for top in tops)
    piled, below = (sum(top[i] for top in tops if top.level == level) for i in (1, 2))
    # Nothing can lie above an integer's white, so there no pile is needed to prove it.
    white = not frame.floating and level == frame.white() > 1
    if not options.saturation or piled < _LEAST_PILE + (not white) * _PILE_RATIO * below:
        return None
    return level - _RIPPLE * (level - lowest) if frame.white() == 255 == level else level


def noise_level(
    frame: Frame,
    psf: Tensor,
    scale: Scale,
    saturation: Tensor | None,
    contrast: Tensor,
    options: Options,
    *,
    overall: bool,
) -> Tensor:
    """σ as the solver sees it, (1,): the median over some of the windows, whatever the tiles."""
    if options.sigma is not None:
        return checks.levels("sigma", options.sigma, contrast, zero_allowed=True) / scale.unit
    windows = frame.some_windows(psf.shape[1:])
    periodic = options.boundary == "periodic" and len(windows) == 1
    found = []
    for window in windows:
        b, trusted = scale.read(frame, window)
        b = b if trusted is None else repair.filled(b, trusted)
        how: dict[str, Any] = {"periodic": periodic, "overall": overall}
        holes = None
        if trusted is not None and (weights := _away_from(~trusted)).mean() > _MOSTLY_CLEAR:
            how["weights"], holes, trusted = weights, ~trusted, None
        if saturation is not None and (clipped := b >= saturation).any():
            clipped = clipped if holes is None else clipped | holes
            if (weights := _away_from(clipped)).mean() > _LEAST_CLEAR:
                how["weights"] = weights
            else:
                trusted = ~clipped if trusted is None else trusted & ~clipped
        if trusted is None:
            found.append(estimate.under_blur(b, psf[None], **how))
        else:
            found.append(repair.noise_around_holes(b, trusted, psf[None], **how))
    sigmas = torch.cat(found)
    sigma = median(
        torch.where(sigmas >= _BLANK * sigmas.nan_to_num(0.0).max(), sigmas, torch.nan)[None]
    )
    if options.model is None and options.prior is None:
        sigma = _without_grain(sigma, psf, contrast)
    return torch.fmax(sigma, NOISE_FLOOR * contrast)


def _away_from(clipped: Tensor) -> Tensor:
    """Weights that rise gently from zero. Clipping leaves kinks, which would pass for noise."""
    near = clipped.any(1, keepdim=True).float()
    box = near.new_ones((1, 1, *[_CLEARANCE] * (near.ndim - 2)))
    near = (levels.convolved(near, box) > 0.5).float()
    return (1 - levels.convolved(near, box / box.sum())).clamp(min=0).square()


def _without_grain(sigma: Tensor, psf: Tensor, contrast: Tensor) -> Tensor:
    """With next to no blur, grain cannot be told from faint noise, and is better left in."""
    passed = estimate.blur_gain(psf[None], [32] * (psf.ndim - 1)).amin()
    grain = passed * (_GRAIN * contrast).square()
    return sigma * sigma.square() / (sigma.square() + grain + torch.finfo(sigma.dtype).tiny)
