"""Makes a result of the emission prior fit to measure: a blank sky, and the true flux of objects.

The prior holds x just over its floor, where noise breaks up into faint points. It also moves a few
percent of the light from faint objects to the ground.
"""

import torch
from torch import Tensor

from ..._common import fourier
from ..._noise import repair
from ..._noise.levels import convolved
from ..._noise.likelihoods import Poisson
from ..._operators.convolution import Convolution
from ..optics import reblurred
from .emission_prior import core_of

# Light is detected at this many σ, as is usual in astronomy. At 4, each megapixel has false stars.
_DETECTED = 5.0
# A point is a speck if the data show it at under this many σ.
_SPECK = 3.0
# The most by which an object's flux may change.
_MOST_CHANGE = 0.2


def final_estimate(
    whole: Tensor, b: Tensor, blur: Convolution, usable: Tensor | None, noise: Poisson
) -> Tensor:
    """Make the result from the iteration's whole x, in which zero is the floor."""
    size, whole = b.shape[2:], whole.clamp(min=0)
    psf = blur._typical_psf(b)
    seen = torch.ones_like(b) if usable is None else usable.to(b.dtype)

    def blurred(x: Tensor) -> Tensor:
        return reblurred(blur, x, b)

    x, Ax = fourier.crop(whole, size), blurred(whole)
    blank = _blank(torch.where(seen > 0, b, Ax).detach(), x.detach(), psf.detach(), noise)
    sky = _mean_nearby(x, blank, psf)
    sky = (sky + _mean_nearby(b - Ax, blank * seen, psf)).clamp(min=0)
    objects = _without_specks((1 - blank) * (x - sky), psf, noise.variance(sky).detach())
    quiet = sky + objects
    missing = b - Ax - blurred(fourier.pad_to(quiet - x, whole.shape[2:]))
    objects = objects.clamp(min=0)
    present = blurred(fourier.pad_to(objects, whole.shape[2:]))
    # Each value counts as far as the objects' light reaches it, or the sky's noise would.
    reach = seen * present / (present + noise.variance(Ax).sqrt() + repair.LEAST_NOISE)
    missing, present = _spread(torch.cat([missing, present]) * reach, psf).chunk(2)
    change = missing / (present.clamp(min=0) + repair.LEAST_NOISE**2)
    return quiet + objects * change.clamp(-_MOST_CHANGE, _MOST_CHANGE)


def _blank(b: Tensor, x: Tensor, psf: Tensor, noise: Poisson) -> Tensor:
    """Weight each pixel from 1, where the ground shows nothing but noise, to 0 on an object."""
    core, blank = core_of(psf), torch.ones_like(b)
    (matched, found), share = convolved(torch.cat([b, x]), core).chunk(2), core.square().sum()
    # Bright objects raise the ground until they are found, and so hide faint ones.
    for _ in range(3):
        ground = _mean_nearby(matched, blank, psf).clamp(min=0)
        # A few photons more, since Poisson's tail is long where the mean is low.
        variance = share * noise.variance(ground + 2 * share * noise.gain)
        lit = (matched - ground).square() > _DETECTED**2 * variance
        # The wings of a star light up the data, where the result has only noise.
        lit &= (matched - ground).sign() * (found - ground) > _DETECTED * variance.sqrt()
        lit |= 4 * ground.square() > _DETECTED**2 * noise.variance(ground)
        blank = 1 - (convolved(lit.to(b.dtype), core) / core.max()).clamp(0, 1)
    return blank


def _without_specks(objects: Tensor, psf: Tensor, variance: Tensor) -> Tensor:
    """Spread out the light of the points into which noise breaks up beside a star."""
    # Summed over the nearest pixels, which share a point's light.
    flux = objects.detach().abs()
    for axis in fourier.axes(flux):
        for _ in range(2):
            flux = flux + (repair.moved(flux, 1, axis) + repair.moved(flux, -1, axis)) / 2
        flux = flux / 1.5
    significance = flux.square() * psf.detach().square().sum() / (variance + repair.LEAST_NOISE**2)
    specks = objects / (1 + (significance / _SPECK**2).square())
    return objects - specks + convolved(specks, core_of(psf))


def _mean_nearby(values: Tensor, weights: Tensor, psf: Tensor) -> Tensor:
    total, weight = _spread(torch.cat([weights * values, weights]), psf).chunk(2)
    return total / (weight.clamp(min=0) + repair.LEAST_NOISE)


def _spread(values: Tensor, psf: Tensor) -> Tensor:
    """Smooth values by a Gaussian that is a few pixels wider than the PSF's core."""
    core, kernel = core_of(psf), psf.new_ones((1, 1))
    for axis in fourier.axes(values):
        profile = core.movedim(axis, 0).flatten(1).sum(1)
        width = 3 + 1 / float(profile.square().sum())
        reach = min(int(3 * width), values.shape[axis])
        position = torch.arange(-reach, reach + 1, device=psf.device).to(psf.dtype)
        bell = (-(position / width).square() / 2).exp()
        kernel = kernel[..., None] * bell / bell.sum()
    return convolved(values, kernel)
