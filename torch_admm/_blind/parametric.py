"""Defocus, straight motion and softness, which compete with the free-form PSF."""

import itertools
import math
from collections.abc import Callable, Sequence

from torch import Tensor

from .. import psf as builders
from . import pyramid
from .spectra import Spectrum

# Radii are tried this share apart, which is less than the spacing of the zeros needs.
_RADIUS_STEP = 1.07
_ECHOES = 3


def disk(spectrum: Spectrum, limit: int) -> Tensor:
    count = max(1, int(math.log(max(1.0, limit / 3), _RADIUS_STEP)))
    radii = [(_RADIUS_STEP**i,) for i in range(count)]
    (radius,) = _best(spectrum, builders.disk, radii)
    finer = [(radius * _RADIUS_STEP ** (i / 4),) for i in range(-3, 4)]
    return builders.disk(*_best(spectrum, builders.disk, finer))


def motion(spectrum: Spectrum, free: Tensor, limit: int) -> Tensor:
    """Search for a streak around the cepstrum's dips, and the free-form PSF's long axis."""
    tries = [
        (math.hypot(y, x), math.degrees(math.atan2(-y, x)))
        for y, x in spectrum.echoes(limit, _ECHOES)
    ]
    narrow, wide, angle = _axes(free)
    tries.append((math.sqrt(12 * (wide - narrow) + 1), angle))

    def build(length: float, angle: float) -> Tensor:
        return builders.motion(min(max(length, 1.0), limit - 2), angle)

    length, angle = _best(spectrum, build, tries)
    for step in (1.0, 0.5, 0.25):
        # A turn that moves each end by half the step.
        turn = math.degrees(step / max(length, 3.0))
        around = itertools.product(
            (length - step, length, length + step), (angle - turn, angle, angle + turn)
        )
        length, angle = _best(spectrum, build, list(around))
    return build(length, angle)


def gaussian(free: Tensor, limit: int) -> Tensor:
    """Fit a Gaussian to the free-form PSF, for a spectrum cannot tell one from a smooth scene."""
    free = pyramid.on_centroid(free)[0, 0].cpu().double()
    widths = [0.4 * 1.04**i for i in range(80) if 0.4 * 1.04**i <= max(0.4, limit / 6)]
    width = min(widths, key=lambda w: float((builders.gaussian(len(free), w).cpu() - free).norm()))
    return builders.gaussian(min(limit, 2 * math.ceil(3.5 * width) + 1), width)


def _best(spectrum: Spectrum, build: Callable[..., Tensor], tries: Sequence[tuple]) -> tuple:
    return tries[int(spectrum.misfits([build(*numbers) for numbers in tries]).argmin())]


def _axes(psf: Tensor) -> tuple[float, float, float]:
    """Return the variances across and along a PSF, and the angle in degrees of the latter."""
    psf = psf[0, 0].cpu()
    index = pyramid.offsets(len(psf), psf)
    y, x = (at - (psf * at).sum() for at in (-index[:, None], index))
    yy, xx, xy = (float((psf * product).sum()) for product in (y * y, x * x, x * y))
    spread = math.hypot((xx - yy) / 2, xy)
    middle = (xx + yy) / 2
    return middle - spread, middle + spread, math.degrees(math.atan2(2 * xy, xx - yy)) / 2
