"""What an image shows of itself before it is solved: its faults, and how noisy it is."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .._common.progress import Meter, no_meter
from .._noise import levels
from .._noise.levels import NoiseCurve
from .._noise.outliers import outliers_in
from . import gaps
from .frames import Frame
from .optics import Optics
from .options import Options
from .prediction import NoisePrediction, predict
from .trials import Trial, is_better
from .windows import slices

# Clipping piles up more than this many times the values of the level below. It only spares a trial.
_PILE = 3
# Near white, JPEG and the bend in a camera's response move values by up to this share of the range.
_RIPPLE = 0.012
# Under lamps, at least this share of the values over half of white is clipped.
_LAMPS = 0.3


class Channel(NamedTuple):
    """These are the faults and the noise of one channel, on the image's scale."""

    outliers: int
    saturation: float | None
    # Whether what is clipped is far brighter than the sensor's range.
    lights: bool
    lowest: float
    highest: float
    prediction: NoisePrediction
    # How its noise grows with the signal, if it does and that is to be heeded.
    curve: NoiseCurve | None


class Faults(NamedTuple):
    """These are the faults of one channel, as in `Channel` and `_Clipping`."""

    outliers: int
    saturation: float | None
    lights: bool
    lowest: float
    highest: float
    night: bool


class _Clipping(NamedTuple):
    level: float | None
    lights: bool
    # Whether those are a camera's, at night.
    night: bool = False


@torch.no_grad()
def leave_out_margins(
    frame: Frame, optics: Optics, fill: bool | float
) -> tuple[Tensor, float] | None:
    """Leave out a margin, and return it with its value. A given `fill` is taken on trust."""
    optics = optics.core()
    margin = gaps.margins(frame, optics.psf_at([range(n) for n in frame.shape])[0], fill)
    if margin is None:
        return None
    if isinstance(fill, bool):
        middle = slice(frame.channels // 2, frame.channels // 2 + 1)
        channel = frame.some_channels(middle)
        # It may be a burnt-out sky.
        top = margin.fill if margin.fill >= _extremes(channel)[1] else None
        trial = Trial(channel, optics.some_channels(middle), margin.tainted, top)
        others = [trial.cost()] if top is None else [trial.cost(), trial.cost(clipped=True)]
        if not is_better(trial.cost(left_out=True), than=min(others)):
            return None
    frame.leave_out(margin.tainted)
    return margin.filled, margin.fill


@torch.no_grad()
def faults(frame: Frame, optics: Optics, options: Options) -> list[Faults]:
    """Find the faults of each channel, and leave its outliers out of `frame`."""
    channels, optics = [], optics.core()
    # Channels that clip at the same level have the same sensor.
    clipping: dict[float, _Clipping] = {}
    for index in range(frame.channels):
        one = slice(index, index + 1)
        outliers = (
            leave_out_outliers(frame, optics, index, options.meter) if options.outliers else 0
        )
        channel, blur = frame.some_channels(one), optics.some_channels(one)
        lowest, highest = _extremes(channel)
        found = clipping.get(highest) or _clipping(channel, blur, lowest, highest, options)
        if found.level is not None:
            clipping[highest] = found
        channels.append(Faults(outliers, found.level, found.lights, lowest, highest, found.night))
    return channels


def leave_out_outliers(frame: Frame, optics: Optics, channel: int, meter: Meter = no_meter) -> int:
    """Leave out the outliers of one channel, and return their number."""
    one = slice(channel, channel + 1)
    wrong = _outliers(frame.some_channels(one), optics.core().some_channels(one), meter)
    return 0 if wrong is None else frame.leave_out(wrong, channel=channel)


@torch.no_grad()
def inspect_channels(frame: Frame, optics: Optics, options: Options) -> list[Channel]:
    """Find the `faults` of each channel, and then its noise."""
    channels, periodic = [], options.boundary == "periodic"
    # Other methods take their σ from the prediction, for which it must know the whole PSF.
    optics = optics.core() if options.calls_for_widefield(optics) else optics
    for index, found in enumerate(faults(frame, optics, options)):
        one = slice(index, index + 1)
        prediction = predict(
            frame.some_channels(one), optics.some_channels(one), found.saturation, periodic
        )
        if found.night:
            least = _RIPPLE / 2 * (found.highest - found.lowest)
            sigmas = {name: max(sigma, least) for name, sigma in prediction.sigmas.items()}
            prediction = prediction._replace(sigmas=sigmas, noise=max(prediction.noise, least / 2))
        channels.append(Channel(*found[:5], prediction, _curve(prediction, options.gain)))
    return channels


def _curve(prediction: NoisePrediction, gain: bool | float | None) -> NoiseCurve | None:
    curve = prediction.curve
    if not isinstance(gain, float):
        return curve if gain and curve.gain else None
    if curve.gain:
        return curve._replace(gain=gain)
    at_dark = prediction.noise**2 - gain * max(prediction.median - curve.dark, 0)
    return NoiseCurve(curve.dark, max(at_dark, 0.0), gain)


def _outliers(frame: Frame, optics: Optics, meter: Meter) -> Tensor | None:
    wrong = None
    for spans in frame.windows(optics.size):
        meter(0.0)  # It shows that the time is running.
        raw, measured = frame.read(spans), frame.read_measured(spans)
        if measured is not None and not measured.any():
            continue
        b = levels.near_one(raw, measured).to(frame.device)
        seen = None if measured is None else measured.to(frame.device)
        if (found := outliers_in(b, optics.psf_at(spans).float(), seen)) is not None:
            wrong = _nowhere(frame) if wrong is None else wrong
            wrong[slices(spans)] = found[0, 0].to(frame.home)
    if wrong is None:
        return None
    trial = Trial(frame, optics, wrong)
    return wrong if is_better(trial.cost(left_out=True), than=trial.cost()) else None


def _clipping(
    frame: Frame, optics: Optics, lowest: float, highest: float, options: Options
) -> _Clipping:
    level, stated = options.saturation, not isinstance(options.saturation, bool)
    if not stated:
        level = _pile(frame, lowest, highest) if level else None
    # In the image's dtype, which may have rounded a stated level down.
    if level is None or torch.tensor(highest, dtype=frame.dtype, device="cpu") < level:
        return _Clipping(level, lights=False)
    if level <= lowest:
        raise ValueError(
            f"saturation must be above the image's lowest value, {lowest:g}, got {level:g}; give "
            "the level at which the sensor clips, or False"
        )
    trial = Trial(frame, optics, _where(frame, lambda b: b >= level), level)
    clipped, lit = trial.cost(clipped=True), math.inf
    # Their ripples reach further than a trial sees, so at night lights get a head start.
    if (night := _darkness(frame, lowest, level, trial.noise)) is not None:
        lit = trial.cost(clipped=True, as_lights=True) - night
    if not stated:
        best, plain = min(clipped, lit), trial.cost()
        # Under a grid the trial may fall where the picture is sharp, and clipping does no harm
        # there. So the pile stands unless it makes things worse.
        if is_better(plain, than=best) if optics.nodes else not is_better(best, than=plain):
            return _Clipping(None, lights=False)
    lights = is_better(lit, than=clipped)
    return _Clipping(level, lights, lights and bool(night))


def _darkness(frame: Frame, lowest: float, level: float, noise: float) -> float | None:
    """Return up to 1 for a camera's picture, else 0; or `None` if it is too bright for lights."""
    some = torch.cat([levels.some_of(values, None).cpu() for values in _values(frame)]).double()
    shares = (some.quantile(some.new_tensor([0.25, 0.5, 0.75])) - lowest) / (level - lowest)
    low, median, high = shares.tolist()
    if high > 0.8:
        return None
    # Under white on black, the ground is no picture.
    is_photograph = median - low > 2 * noise / (level - lowest)
    # A grey one must show its lamps: far over white, they clip most of what they light up.
    has_lamps = (some >= level).sum() > _LAMPS * (2 * some > lowest + level).sum()
    is_from_camera = frame.source.channels == 3 or (frame.white == 255 and has_lamps)
    return max(1 - 2 * median, 0) if is_photograph and is_from_camera else 0.0


def _pile(frame: Frame, lowest: float, highest: float) -> float | None:
    """Return the level from which values may be clipped."""
    piled = sum(int((values == highest).count_nonzero()) for values in _values(frame))
    if piled <= _PILE or highest == lowest:
        return None
    # Nothing can lie above an integer's white, so there no pile is needed to prove it.
    if highest == frame.white > 1:
        return highest - _RIPPLE * (highest - lowest) if highest == 255 else highest
    below = max(float(v.where(v < highest, lowest).max()) for v in _values(frame))
    under = sum(int((values == below).count_nonzero()) for values in _values(frame))
    return highest if piled > _PILE * under else None


def _values(frame: Frame) -> Iterator[Tensor]:
    """Yield the measured values, window by window."""
    for spans in frame.windows():
        b, measured = frame.read(spans), frame.read_measured(spans)
        if measured is None or measured.any():
            yield b if measured is None else b[measured]


def _extremes(frame: Frame) -> tuple[float, float]:
    lows, highs = zip(*(map(float, values.aminmax()) for values in _values(frame)), strict=True)
    return min(lows), max(highs)


def _nowhere(frame: Frame) -> Tensor:
    return torch.zeros(frame.shape, dtype=torch.bool, device=frame.home)


def _where(frame: Frame, holds: Callable[[Tensor], Tensor]) -> Tensor:
    found = _nowhere(frame)
    for spans in frame.windows():
        found[slices(spans)] = holds(frame.read(spans))[0, 0]
    return found if frame.measured is None else found & frame.measured[0]
