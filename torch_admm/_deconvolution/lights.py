"""Lights far brighter than the sensor's range, which would otherwise spread ripples.

Their flanks are steep, and a camera bends its response near white, so that no estimate of a light
fits them to within the noise. The pull of any one value is therefore limited, and the iteration is
given time to find the lights.
"""

import torch
from torch import Tensor

from .. import ADMM, Fixed
from .._common import fourier
from .._common.tensors import altered
from .._noise import GaussianNoise
from .._noise.base import USUAL_THRESHOLD
from .._noise.repair import smoothed
from .._operators import Operator, VaryingBlur
from .layers import default_layer
from .optics import reblurred, unevenness

# Logarithms of factors on ρ. With a low ρ₁, z rises fast where it is free. This is the best of a
# few tries on generated night scenes.
_SCHEDULE = ((-3.0, -1.5),) * 32 + ((-1.0, 0.0),) * 8


class _Flanks(GaussianNoise):
    removes_spikes = False


def for_lights(
    layer: ADMM, mask: Tensor | None, saturation: Tensor | None, noise_share: float
) -> ADMM:
    """Adapt a layer to lights. `noise_share` is the noise over σ, which may allow for more."""
    threshold = USUAL_THRESHOLD * min(noise_share, 1.0)
    return altered(
        layer,
        noise=_Flanks(mask=mask, saturation=saturation, outliers=threshold),
        stop=Fixed(len(_SCHEDULE)),
        log_rho=torch.tensor(_SCHEDULE, device="cpu"),
    )


def split_off_glare(
    b: Tensor,
    blur: Operator,
    measured: Tensor | None,
    saturation: Tensor,
    noise_share: float | None,
    *,
    sigma: Tensor,
    contrast: Tensor,
    frames: int = 1,
) -> tuple[Tensor, Tensor]:
    """Return b as if nothing had been brighter than saturation, and the part of x that was.

    The convex default finds both. They are for a network, whose few steps cannot.
    `noise_share` is given if there are lights. The channels of b may be those of several `frames`.
    """
    rank = b.ndim - 2
    mean = torch.cat([b.chunk(frames, 1)[0].mean(fourier.axes(b), True)] * frames, 1)
    # It is taken off x, and a blur that varies passes it unevenly.
    ground = mean if (uneven := unevenness(blur, b)) is None else mean * (1 + uneven)
    b, level = b - ground, saturation - ground
    method = (
        "tv" if rank == 3 else "colour" if (rank, b.shape[1]) == (2, 3 * frames) else "framelet"
    )
    with torch.device(b.device):
        layer = default_layer(method, rank, inexact=isinstance(blur, VaryingBlur))
    if noise_share is None:
        layer.noise = GaussianNoise(mask=measured, saturation=level)
    else:
        layer = for_lights(layer, measured, level, noise_share)
    x = layer.solve(b, blur, sigma=sigma, contrast=contrast, details=False).state.x
    assert x is not None
    top = level.mean(fourier.axes(level), keepdim=True).unflatten(1, (frames, -1)).amax(1)
    excess = (x - top).clamp(min=0)
    fit, glare = (reblurred(blur, part, b) for part in (x, excess))
    # Of what the convex result leaves unexplained, the network sees only what may be noise.
    wrong = (b >= level) | (smoothed((b - fit).square()) > (USUAL_THRESHOLD * sigma).square())
    detail = torch.where(smoothed(wrong.to(b.dtype)) > 0, 0, b - fit)
    return fit - glare + detail + ground, fourier.crop(excess, b.shape[2:])
