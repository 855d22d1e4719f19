"""What an image shows of itself before it is solved: its faults, and how noisy it is."""

import statistics
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._noise import levels, texture
from .._noise.levels import NoiseCurve
from .._noise.models import without
from .._noise.outliers import screen
from .frames import Frame
from .optics import Optics
from .options import Options

# Clipping piles up at least this many values, plus this many times those of the level below.
_LEAST_PILE, _PILE_RATIO = 4, 3.0
# JPEG leaves a clipped region up to this share under white.
_RIPPLE = 0.012
# In units of the rough scale. Beyond this, float32 would lose the noise beside a value.
_HIGHEST = 1e5

# With more than this share of texture in what seems noise, the growth of that says nothing.
_MOST_TEXTURE = 0.2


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


@torch.no_grad()
def survey(frame: Frame, optics: Optics, options: Options) -> list[Channel]:
    """Look at each channel. Its outliers become unmeasured in `frame`."""
    return [
        _survey(frame, c, optics.some_channels(slice(c, c + 1)), options)
        for c in range(frame.channels)
    ]


class _Window(NamedTuple):
    """What one window of one channel shows, on the image's scale."""

    outliers: int
    lowest: float
    top: "_Top"
    noise: float
    share_of_texture: float
    # Of its blocks, and of some of its values.
    means: Tensor
    variances: Tensor
    sample: Tensor


def _survey(frame: Frame, index: int, optics: Optics, options: Options) -> Channel:
    looks = (
        _look(frame, index, spans, optics.psf_at(spans), options)
        for spans in frame.windows(optics.size)
    )
    windows = [window for window in looks if window is not None]
    counts, lows, tops, noises, textures, *lists = zip(*windows, strict=True)
    means, variances, sample = map(torch.cat, lists)
    dark = levels.darkest(means) if len(means) else min(lows)
    # Texture is stronger where the light is, just as photon noise is.
    find_gain = options.gain is True and statistics.median(textures) < _MOST_TEXTURE
    curve = levels.fitted_curve(means, variances) if find_gain else None
    if isinstance(options.gain, float):
        curve = levels.curve_for_gain(means, variances, options.gain, dark)
    return Channel(
        outliers=sum(counts),
        saturation=_saturation(tops, min(lows), frame, options),
        lowest=min(lows),
        highest=max(top.level for top in tops),
        noise=statistics.median(noises),
        contrast=float(sample.std(correction=0)),
        dark=dark,
        usual=float(sample.median()),
        curve=curve,
    )


def _look(
    frame: Frame, index: int, spans: Sequence[range], psf: Tensor, options: Options
) -> _Window | None:
    """`None` if nothing in the window was measured."""
    channel = frame.some_channels(slice(index, index + 1))
    raw, measured = channel.read(spans), channel.read_measured(spans)
    if measured is not None and not measured.any():
        return None
    middle, unit = _rough_scale(raw, measured)
    b = ((raw - middle) / unit).clamp_(-_HIGHEST, _HIGHEST).float().to(frame.device)
    seen = None if measured is None else measured.to(frame.device)
    b = b if seen is None else torch.where(seen, b, 0)
    outliers, b, surprise = screen(b, psf.float(), seen, find=options.outliers)
    count = 0 if outliers is None else frame.leave_out(outliers[0, 0], spans, index)
    seen = without(seen, outliers)

    values = raw.flatten() if seen is None else raw[seen.to(raw.device)]
    top = _top(values)
    if top.piled:
        seen = without(seen, (raw >= top.level).to(frame.device))
    means, variances = (each.double() for each in levels.blocks(b, surprise, seen))
    sample = levels.some_of(b, None).double()
    noise = unit * levels.typical_size(surprise, seen)
    lists = (means * unit + middle, variances * unit**2, sample * unit + middle)
    share = float(texture.share_in_noise(b, texture.least_passed(psf)))
    return _Window(count, float(values.min()), top, noise, share, *lists)


def _rough_scale(raw: Tensor, measured: Tensor | None) -> tuple[float, float]:
    """A middle and a size that no outlier moves."""
    values = levels.some_of(raw, measured).double()
    values = values if len(values) else raw[measured].cpu().double()
    middle = float(values.median())
    distances = (values - middle).abs()
    largest = float((raw.flatten() if measured is None else raw[measured]).sub(middle).abs().max())
    usual = float(distances.quantile(0.99))
    # A sky may be all but empty, and its few stars must still fit. A value like 1e30 need not.
    return middle, min(max(usual, largest / _HIGHEST), 30 * usual or largest / 100) or 1.0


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
    white = not frame.source.floating and level == frame.white > 1
    if not options.saturation or piled < _LEAST_PILE + (not white) * _PILE_RATIO * below:
        return None
    return level - _RIPPLE * (level - lowest) if frame.white == 255 == level else level
