"""Chooses how to solve some channels of an image, from what they showed of themselves."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._layer import ADMM
from .._noise import GaussianNoise, Noise, repair
from .._noise.levels import NoiseCurve
from .._noise.models import without
from .._priors import Denoiser
from .._solver.penalties import NOISE_FLOOR
from .._solver.settings import Settings, box, settings_of
from .._solver.stopping import Discrepancy, Fixed
from . import emission, signals
from .channels import is_rgb
from .defaults import choose_settings
from .frames import Frame
from .inspection import Channel
from .options import Options
from .scale import Scale
from .sigma import noise_level

# A scene glows on a dark ground if its median is this low between its darkest and highest levels.
_GLOWING, _GLOWING_COUNTS = 0.06, 0.25
# ... and its highest is this many σ up, which noise alone never is.
_LEAST_GLOW = 8.0
# An empty ground has its median within this many σ of its darkest level.
_PLAIN_GROUND = 1.5


class Method(NamedTuple):
    """For all tiles, so that they agree. `contrast` and `sigma` are (1,), as solved."""

    name: str
    scale: Scale
    settings: Settings
    contrast: Tensor
    sigma: Tensor
    saturation: Tensor | None
    # From a tile's mask and saturation level.
    noise: Callable[..., Noise] = GaussianNoise
    # Under which the result is cut off, on the image's scale.
    floor: float = -math.inf
    # The noise at the finest scale, over σ.
    fine_share: float = 1.0
    # By which the PSF is widened, and so the result.
    atom: Tensor | None = None


def is_usual(method: Method, options: Options) -> bool:
    """Whether it is a convex default for pictures and volumes, at its own depth."""
    return method.name in ("framelet", "colour", "tv") and options.stop is None


def choose_name(frame: Frame, channels: Sequence[Channel], options: Options) -> str:
    rank = len(frame.shape)
    if options.prior == "colour" and (rank, frame.channels) != (2, 3):
        raise ValueError(
            f"prior='colour' is for an RGB picture, got {frame.channels} channel(s) of shape "
            f"{tuple(frame.shape)}; pass channel_axis, or use 'framelet'"
        )
    if isinstance(options.prior, str):
        return options.prior
    if options.model is not None or options.prior is not None:
        return "prior" if options.model is None else "model"
    if is_emission(rank, channels, options):
        return "emission"
    if options.stop is None and rank == 1:
        return "signal"
    # A 3-D framelet has 27 bands, which is too much memory for a default.
    return "tv" if rank != 2 else "colour" if is_rgb(frame) else "framelet"


def is_emission(rank: int, channels: Sequence[Channel], options: Options) -> bool:
    """Whether that method is asked for or suits them, where there is no prior of the user's own."""
    if isinstance(options.prior, str):
        return options.prior == "emission"
    # For a signal with even noise, trying several models does better.
    even = rank == 1 and all(channel.curve is None for channel in channels)
    return options.stop is None and not even and all(_glows(channel, rank) for channel in channels)


def _glows(channel: Channel, rank: int) -> bool:
    height, ground = channel.highest - channel.dark, channel.usual - channel.dark
    if height <= _LEAST_GLOW * channel.noise:
        return False
    if channel.curve is not None:
        return ground < _GLOWING_COUNTS * height
    # A street at night is dark too, but its ground is a picture. That of a stack is haze.
    return ground < _GLOWING * height and (rank != 2 or ground < _PLAIN_GROUND * channel.noise)


def prepare(
    name: str, frame: Frame, psf: Tensor, channels: Sequence[Channel], options: Options
) -> Method:
    mean, contrast = frame.moments()
    scale = _scale(name, frame, options, mean, contrast)
    contrast = (contrast.reshape(1) / scale.unit).to(psf.dtype).to(psf.device)
    saturation = _saturation(channels, scale, frame)
    if name == "emission":
        curve = channels[0].curve
        if curve is None:
            sigma = noise_level(frame, psf, scale, saturation, contrast, options, overall=False)
            curve = NoiseCurve(0.0, (float(sigma.detach()) * scale.unit) ** 2, 0.0)
        return _emission(frame, psf, channels[0], curve, scale, options)
    settings = choose_settings(
        options, frame, "tv" if name in ("signal", *signals.MODELS) else name
    )
    if options.bounds is not None and settings.bounds is not None:
        offset = float(scale.offset.detach().mean())
        low, high = ((end - offset) / scale.unit for end in settings.bounds)
        settings = settings._replace(bounds=(low, high))
    overall = isinstance(settings.stop, Discrepancy)
    sigma = noise_level(frame, psf, scale, saturation, contrast, options, overall=overall)
    counts = all(channel.curve is not None and channel.lowest >= 0 for channel in channels)
    floor = 0.0 if counts else -math.inf
    fine = max(c.noise for c in channels) / max(float(sigma.detach()) * scale.unit, math.ulp(0))
    method = Method(
        name, scale, settings, contrast, sigma, saturation, floor=floor, fine_share=fine
    )
    return (
        _for_signal(method, frame, psf, channels) if name in ("signal", *signals.MODELS) else method
    )


def _for_signal(method: Method, frame: Frame, psf: Tensor, channels: Sequence[Channel]) -> Method:
    if len(frame.shape) != 1:
        raise ValueError(
            f"prior={method.name!r} is for a 1-D signal, got the spatial shape "
            f"{tuple(frame.shape)}; use 'framelet', 'tv' or 'emission'"
        )
    scale, bounds = method.scale, method.settings.bounds
    b, measured = scale.read(frame, [range(frame.shape[0])])
    b = b if measured is None else repair.filled(b, measured)
    if method.saturation is not None:
        measured = without(measured, b >= method.saturation)
    sigma = torch.maximum(method.sigma, NOISE_FLOOR * method.contrast)
    names = signals.MODELS if method.name == "signal" else (method.name,)
    name, atom, strength, baseline = signals.best_model(
        b, measured, psf[None], sigma, bounds, names
    )
    if baseline is not None:
        scale = scale._replace(offset=scale.undo(baseline).detach())
    layer = signals.layer(name, signals.widened(psf[None], atom), strength * sigma, bounds)
    saturation = _saturation(channels, scale, frame)
    return method._replace(
        name=name, scale=scale, settings=settings_of(layer), saturation=saturation, atom=atom
    )


def _scale(name: str, frame: Frame, options: Options, mean: Tensor, contrast: Tensor) -> Scale:
    if name in ("model", "prior"):
        as_white = name == "model" or isinstance(options.prior, Denoiser)
        return Scale(torch.zeros_like(mean), frame.white() if as_white else 1.0)
    # Dividing by a power of two is exact, and brings data of any scale near 1.
    unit = 2.0 ** math.frexp(float(contrast.detach()))[1]
    # Only the default priors are known to ignore a constant. All channels share their bounds.
    return Scale(mean if options.bounds is None else mean.detach().mean().expand_as(mean), unit)


def _saturation(channels: Sequence[Channel], scale: Scale, frame: Frame) -> Tensor | None:
    if all(channel.saturation is None for channel in channels):
        return None
    unreached = [channel.highest + scale.unit for channel in channels]
    levels = [
        high if c.saturation is None else c.saturation
        for c, high in zip(channels, unreached, strict=True)
    ]
    return scale.levels(levels, frame)


def _emission(
    frame: Frame, psf: Tensor, channel: Channel, curve: NoiseCurve, rough: Scale, options: Options
) -> Method:
    low, high = box(options.bounds) or (-math.inf, math.inf)
    lowest = max(low, 0.0 if channel.lowest >= 0 else -math.inf)
    offset, unit = float(rough.offset.detach()), rough.unit
    with torch.no_grad():
        pieces = (rough.read(frame, window) for window in frame.some_windows(psf.shape[1:]))
        windows = [b if seen is None else repair.filled(b, seen) for b, seen in pieces]
        curve = NoiseCurve(
            (curve.dark - offset) / unit, curve.dark_variance / unit**2, curve.gain / unit
        )
        traits = emission.traits(windows, psf[None], curve, (lowest - offset) / unit)
    floor = max(traits.floor * unit + offset, lowest)
    scale = Scale(torch.full_like(rough.offset.detach(), floor), traits.unit * unit)

    features = torch.tensor([traits.features], device="cpu")
    tuned = emission.tuning(emission.fitted_table(), features)
    tuned = emission.Tuning(*(values.to(psf.dtype).to(psf.device) for values in tuned))
    prior, knee = emission.EmissionPrior(tuned, (high - floor) / scale.unit), tuned.knee
    settings = settings_of(ADMM(prior=prior, stop=Fixed(emission.STEPS)))
    gain, shift, contrast = (
        knee.new_full((1,), v) for v in (traits.gain, traits.shift, traits.contrast)
    )

    def noise(**faults: object) -> Noise:
        return emission.EmissionNoise(gain, shift, psf[None], knee, **faults)

    sigma = curve.variance_at((channel.usual - offset) / unit) ** 0.5 / traits.unit
    saturation = _saturation([channel], scale, frame)
    return Method(
        "emission", scale, settings, contrast, knee.new_full((1,), sigma), saturation, noise, floor
    )
