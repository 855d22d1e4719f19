"""Lights far brighter than the sensor's range, which would otherwise spread ripples.

Their flanks are steep, and a camera bends its response near white, so that no estimate of a light
fits them to within the noise. The pull of any one value is therefore limited, and the iteration is
given time to find the lights.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..._common import fourier
from ..._noise import GaussianNoise
from ..._noise.levels import some_of
from ..._noise.repair import smoothed
from ..._operators import Blur
from ..._solver.settings import Settings, settings_of
from ..._solver.solve import Call, checked, solve
from ..._solver.stopping import Fixed
from ..inspection import Channel
from .layers import default_layer

# A flank is steep if one pixel takes it this share of the way down, and a light has this many such.
_STEEP, _LEAST_FLANK = 0.25, 8
# An overexposed sky has some too, but they are less than this share of its outline.
_STEEP_SHARE = 0.3
# In a scene whose median is under this share of its range, whatever is clipped is a light.
_NIGHT = 0.4
# Huber's threshold over the finest noise, and its least over σ, which may allow for more than that.
_THRESHOLD, _LEAST_THRESHOLD = 2.5, 0.8
# Logarithms of factors on ρ. With a low ρ₁, z rises fast where it is free. This is the best of a
# few tries on generated night scenes.
_SCHEDULE = ((-3.0, -1.5),) * 32 + ((-1.0, 0.0),) * 8
# A network gets help if there are lights, or if this share of the values is clipped.
MUCH_CLIPPED = 0.02
# Of what the convex result leaves unexplained, it sees none where that exceeds this many σ.
_KEPT_SIGMAS = 2.0


class _Flanks(GaussianNoise):
    _despikes = False


def are_in(b: Tensor, clipped: Tensor, measured: Tensor | None) -> bool:
    b, count, flank = b.detach(), 0, 0
    low, high = float(b.min()), float(b.max())
    if some_of(b, measured).median() < low + _NIGHT * (high - low):
        return int(clipped.count_nonzero()) >= _LEAST_FLANK
    drop = _STEEP * (high - low)
    for axis in fourier.axes(b):
        steep = (b.diff(dim=axis).abs() > drop) & clipped.diff(dim=axis)
        if measured is not None:
            steep &= ~measured.diff(dim=axis)
        count += int(steep.count_nonzero())
        flank += int(clipped.diff(dim=axis).count_nonzero())
    return count >= max(_LEAST_FLANK, _STEEP_SHARE * flank)


def fine_share(channels: Sequence[Channel], sigma: float) -> float:
    return max(channel.noise for channel in channels) / max(sigma, math.ulp(0))


def settings_for(
    settings: Settings, mask: Tensor | None, saturation: Tensor | None, fine_share: float
) -> Settings:
    """`fine_share` is the finest noise over σ."""
    threshold = max(_THRESHOLD * min(fine_share, 1.0), _LEAST_THRESHOLD)
    return settings._replace(
        noise=_Flanks(mask=mask, saturation=saturation, outliers=threshold),
        stop=Fixed(len(_SCHEDULE)),
        log_rho=torch.tensor(_SCHEDULE, device="cpu"),
    )


def tamed(
    call: Call, measured: Tensor | None, saturation: Tensor, fine_share: float
) -> tuple[Tensor, Tensor]:
    """b as if nothing had been brighter than the saturation level, and the part of x that was.

    The convex default finds both. They are for a network, whose few steps cannot.
    """
    blur, mean = call.operator, call.b.mean(fourier.axes(call.b), keepdim=True)
    assert isinstance(blur, Blur)
    assert isinstance(call.sigma, Tensor)
    b, level = call.b - mean, saturation - mean
    settings = settings_of(
        default_layer("colour" if b.shape[1] == 3 else "framelet", 2).to(b.device)
    )
    if are_in(b, b >= level, measured):
        settings = settings_for(settings, measured, level, fine_share)
    else:
        settings = settings._replace(noise=GaussianNoise(mask=measured, saturation=level))
    x = solve(*checked(settings, call._replace(b=b)), brief=True).state.x
    assert x is not None
    excess, size = (x - level).clamp(min=0), b.shape[2:]
    fit, glare = (fourier.crop(Blur(blur.psf)(part), size) for part in (x, excess))
    wrong = (b >= level) | (smoothed((b - fit).square()) > (_KEPT_SIGMAS * call.sigma).square())
    detail = torch.where(smoothed(wrong.to(b.dtype)) > 0, 0, b - fit)
    return fit - glare + detail + mean, fourier.crop(excess, size)
