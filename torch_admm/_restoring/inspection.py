"""What an image shows of itself before it is solved: its faults, and how noisy it is."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._noise import levels
from .._noise.levels import NoiseCurve
from .._noise.outliers import screen
from .frames import Frame
from .options import Options

# Clipping piles up at least this many values, plus this many times those of the level below.
_LEAST_PILE, _PILE_RATIO = 4, 3.0
# JPEG leaves a clipped region up to this share under white.
_RIPPLE = 0.012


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
def survey(frame: Frame, psf: Tensor, options: Options) -> list[Channel]:
    """Look at each channel. Its outliers become unmeasured in `frame`."""
    return [
        _survey(frame, c, psf[c % len(psf)][None, None], options) for c in range(frame.channels)
    ]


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
