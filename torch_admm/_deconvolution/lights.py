"""Lights far brighter than the sensor's range, which would otherwise spread ripples.

Their flanks are steep, and a camera bends its response near white, so that no estimate of a light
fits them to within the noise. The pull of any one value is therefore limited, and the iteration is
given time to find the lights.
"""

import torch
from torch import Tensor

from .._common import fourier
from .._noise import GaussianNoise
from .._noise.models import USUAL_THRESHOLD
from .._noise.repair import smoothed
from .._operators import VaryingBlur
from .._solver.settings import Settings, settings_of
from .._solver.solve import Call, checked, solve
from .._solver.stopping import Fixed
from .._solver.wanted import Wanted
from .layers import default_layer

# Logarithms of factors on ρ. With a low ρ₁, z rises fast where it is free. This is the best of a
# few tries on generated night scenes.
_SCHEDULE = ((-3.0, -1.5),) * 32 + ((-1.0, 0.0),) * 8


class _Flanks(GaussianNoise):
    _despikes = False


def settings_for(
    settings: Settings, mask: Tensor | None, saturation: Tensor | None, noise_share: float
) -> Settings:
    """`noise_share` is the noise over σ, which may allow for more than that."""
    threshold = USUAL_THRESHOLD * min(noise_share, 1.0)
    return settings._replace(
        noise=_Flanks(mask=mask, saturation=saturation, outliers=threshold),
        stop=Fixed(len(_SCHEDULE)),
        log_rho=torch.tensor(_SCHEDULE, device="cpu"),
    )


def split_off_glare(
    call: Call,
    measured: Tensor | None,
    saturation: Tensor,
    noise_share: float | None,
    frames: int = 1,
) -> tuple[Tensor, Tensor]:
    """b as if nothing had been brighter than the saturation level, and the part of x that was.

    The convex default finds both. They are for a network, whose few steps cannot.
    `noise_share` is given if there are lights. The channels of b may be those of several `frames`.
    """
    blur, rank = call.operator, call.b.ndim - 2
    assert isinstance(call.sigma, Tensor)
    mean = torch.cat([call.b.chunk(frames, 1)[0].mean(fourier.axes(call.b), True)] * frames, 1)
    # It is taken off x, and a blur that varies passes it unevenly.
    ground = mean if (uneven := blur._unevenness(call.b)) is None else mean * (1 + uneven)
    b, level = call.b - ground, saturation - ground
    method = (
        "tv" if rank == 3 else "colour" if (rank, b.shape[1]) == (2, 3 * frames) else "framelet"
    )
    with torch.device(b.device):
        layer = default_layer(method, rank, inexact=isinstance(blur, VaryingBlur))
    settings = settings_of(layer.to(b.device))
    if noise_share is not None:
        settings = settings_for(settings, measured, level, noise_share)
    else:
        settings = settings._replace(noise=GaussianNoise(mask=measured, saturation=level))
    x = solve(*checked(settings, call._replace(b=b)), wanted=Wanted.LAST_MISFIT).state.x
    assert x is not None
    top = level.mean(fourier.axes(level), keepdim=True).unflatten(1, (frames, -1)).amax(1)
    excess = (x - top).clamp(min=0)
    fit, glare = (blur._image_of(part, b) for part in (x, excess))
    # Of what the convex result leaves unexplained, the network sees only what may be noise.
    wrong = (b >= level) | (smoothed((b - fit).square()) > (USUAL_THRESHOLD * call.sigma).square())
    detail = torch.where(smoothed(wrong.to(b.dtype)) > 0, 0, b - fit)
    return fit - glare + detail + ground, blur._frame(excess, b)
