"""What a network needs before its first step, under any operator: a start, and true units.

The statistics of b say little about x unless b is an image, and ‖A‖ may come from one frequency.

A `Denoiser`, `NetworkPrior` or `GeneralPrior` expects a fair image, so y starts from the smoothest
x that fits b. For a convolution that is Wiener's estimate. Under any other operator it takes 18
steps of conjugate gradients, from coarse to fine, with the chroma of three channels held 12 times
smoother. The contrast that the network is told is then that of this estimate.

With no `sigma`, these three take it from what such a fit leaves of b, in the quietest eighth of its
blocks. That errs upwards, and most on small, busy images. Random projections spread the signal over
every block, and the layer then warns that it has only an upper limit.
"""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._common import spectra
from .._common.cg import Map
from .._common.sizes import elements
from .._common.tensors import inner, per_sample, safe_sqrt, squared_modulus, total
from .._common.waits import at_hand
from .._noise import NOISE_FLOOR
from .._noise.terms import DataTerm
from .._priors.adaptive import ImagePrior, Levels, OperatorFeatures
from .._systems import System
from .._systems.residual_noise import ResidualNoise
from .._systems.response import Response
from .._systems.smoothest import roughness, smoothest, spread_of
from .familiarity import warn_if_unfamiliar
from .measuring import Measurements
from .penalties import Scales
from .settings import Settings

# The middles of the bands in cycles per pixel, and their width in the logarithm. The lowest is
# still well inside a training crop.
BANDS, _BAND_WIDTH = (0.03, 0.07, 0.14, 0.25, 0.42), 0.3
# Projections weigh the lowest frequency ever more as the image grows. So ‖A‖ counts as at most
# this many times that in the strongest band, which leaves any usual blur with its own.
_MOST_OVER_BANDS = 2.0
# A response under this, against 1, is as good as none.
_FAINT = 1e-4
# A complex image's phase is taken from under about 0.06 cycles per pixel, where ∇ᵀ∇ is this.
_PHASE_ROUGHNESS = 0.15
# Far under any visible value, yet safe to square in float32.
_NOTHING = 1e-8


class FirstEstimate(NamedTuple):
    """This x is the smoothest that fits b, and `of` finds it for other measurements."""

    x: Tensor
    of: Map


class NetworkSetup(NamedTuple):
    """These replace what was chosen from b alone."""

    data: Measurements
    levels: Levels
    scales: Scales
    estimate: FirstEstimate | None = None


def is_needed(settings: Settings, system: System) -> bool:
    prior = settings.prior
    if not isinstance(prior, ImagePrior):
        return False
    # A convolution has its start in closed form, and whoever chose ρ chose it for the earlier one.
    as_before = system.convolves or settings.explicit()
    return prior._needs_features or not (prior.smooth_start is None or as_before)


def refined(
    setup: NetworkSetup,
    prior: ImagePrior,
    system: System,
    term: DataTerm | None,
    zeros: Tensor,
    scale: Tensor | None,
) -> NetworkSetup:
    """Correct a set-up by probing A. `scale` is the standard deviation of x, if that is known."""
    data, levels, scales, estimate = setup
    response, norm = system.response(scales.norm), scales.norm
    power, eigenvalue = in_bands(response, zeros)
    share = torch.ones_like(norm)
    if not system.convolves:
        measured = data.number / elements(zeros)
        warn_if_unfamiliar(prior, system, zeros, power, measured)
        share = (_MOST_OVER_BANDS**2 * eigenvalue.amax(1)).clamp(_FAINT, 1.0)
        norm, eigenvalues = norm * share.sqrt(), response.eigenvalue / per_sample(share, zeros)
        data, estimate, scale = _started(data, system, zeros, eigenvalues, norm, scale, prior)
        sigma = torch.maximum(data.sigma / norm, NOISE_FLOOR * scale)
        sharpness, unseen = (levels.sharpness / share).clamp(max=1), (1 - measured).clamp(min=0)
        levels = Levels(levels.done, sigma, scale, sharpness, unseen=unseen)
    # All-zero data have no scale, and with a stand-in of 1 the network's biases would show.
    shrink = (data.b.flatten(1).abs().amax(1) > 0).to(share).clamp(min=_NOTHING)
    levels = levels._replace(sigma=shrink * levels.sigma, scale=shrink * levels.scale)
    if prior._needs_features:
        coverage = _coverage(system, term, zeros, norm)
        bands = (torch.cat([power, eigenvalue], 1) / share[:, None] + _FAINT).log()
        summary = torch.cat([bands, coverage.square().flatten(1).mean(1, keepdim=True)], 1)
        phase = None if estimate is None else _phase(estimate.x, levels.scale)
        features = OperatorFeatures(summary, coverage, phase, norm, system.normal)
        levels = levels._replace(features=features)
    return NetworkSetup(data, levels, scales._replace(contrast=levels.scale, norm=norm), estimate)


def _started(
    data: Measurements,
    system: System,
    zeros: Tensor,
    eigenvalue: Tensor,
    norm: Tensor,
    scale: Tensor | None,
    prior: ImagePrior,
) -> tuple[Measurements, FirstEstimate, Tensor]:
    """Return the data with their σ, the first estimate, and the standard deviation of x."""
    estimator, rgb = None, prior._sees_rgb()
    if data.estimated:
        estimator = ResidualNoise(system, data.b, data.trusted(), eigenvalue, norm, rgb=rgb)
        # The operator may have an estimate of its own, and both err upwards.
        found = estimator.of(data.b)
        data = data._replace(sigma=torch.where(data.sigma < found, data.sigma, found))
    estimate_of = functools.partial(
        smoothest, system, eigenvalue=eigenvalue, norm=norm, sigma=data.sigma, rgb=rgb
    )
    x = estimate_of(data.b)
    if scale is None:
        # A constant x has no spread, but rounding errors of its own size.
        rounding = NOISE_FLOOR * x.abs().flatten(1).amax(1)
        scale = spread_of(x, torch.maximum(data.sigma / norm, rounding))
    if estimator is not None and at_hand(norm):
        estimator.warn_if_signal(data.sigma, zeros, scale)
    return data, FirstEstimate(x, estimate_of), scale


def in_bands(response: Response, x: Tensor) -> tuple[Tensor, Tensor]:
    """Return the mean power and a typical eigenvalue in each band, as (B, bands)."""
    log_frequency = (roughness(x) + 1e-12).log() / 2 - math.log(2 * math.pi)
    power, passed = (
        v.mean(1, True) for v in (response.power, response.power * response.eigenvalue)
    )
    powers, eigenvalues = [], []
    for middle in BANDS:
        distance = (log_frequency - math.log(middle)) / _BAND_WIDTH
        # The small addition serves an image so small that it has nothing in this band.
        weights = (-distance.square() / 2).exp() + 1e-20
        weights = weights / weights.sum()
        powers.append(total(weights * power))
        eigenvalues.append(total(weights * passed) / (powers[-1] + _FAINT**2))
    return torch.stack(powers, 1), torch.stack(eigenvalues, 1)


def _coverage(system: System, term: DataTerm | None, zeros: Tensor, norm: Tensor) -> Tensor:
    seen = system.forward(torch.ones_like(zeros))
    seen = system.off_grid(seen if term is None else seen * term.w)
    seen = system.adjoint(seen / per_sample(norm.square(), seen)).real
    # The mean of what is seen at all. Where A is blind to a constant, the coverage is −1.
    faint = _FAINT * torch.ones_like(seen[0]).sum()
    typical = (inner(seen, seen) + faint) / (total(seen.abs()) + faint)
    return (seen / per_sample(typical, seen) - 1).clamp(-1, 1)


def _phase(x: Tensor, scale: Tensor) -> Tensor | None:
    if not x.is_complex():
        return None
    low_pass = 1 / (1 + (roughness(x) / _PHASE_ROUGHNESS).square())
    smooth = spectra.on_grid_of(x).filtering(low_pass)(x / per_sample(scale, x))
    modulus = safe_sqrt(squared_modulus(smooth))
    return torch.where(modulus > _FAINT**2, smooth / modulus.clamp(min=_FAINT**2), 1)
