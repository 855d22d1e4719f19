"""What a trial says about the error at each place, as the inputs of a network.

All is measured in the error of the best linear method, so that neither units nor offsets matter.
"""

import functools
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._common import fourier
from .._common.cg import Map
from .._common.overrides import is_unchanged
from .._common.probes import probe
from .._common.tensors import per_sample, squared_modulus
from .._noise import NOISE_FLOOR
from .._operators import Blur
from .._solver.network_setup import BANDS, in_bands
from .._systems.response import Response, probed, white_like
from .._systems.smoothest import roughness
from .linear import LinearModel
from .trial import Trial

MAPS, FACTS = 20, 27
# However flat a result is, its scene has gradients of these shares of its contrast and its noise.
_GRADIENT_OF_CONTRAST, _GRADIENT_OF_NOISE = 0.02, 0.03
# The widths of the neighbourhoods, in pixels.
_NEAR, _WIDE = 1.0, 3.5
# Against 1, a power under this is as good as none.
_FAINT = 1e-4
# A band that keeps under this share of the model's power says little about the scene.
_LOST = 0.03
# They differ from the seeds of `probed` and of the trial.
_SCENE_SEED, _NOISE_SEED = 21, 22


class Evidence(NamedTuple):
    """The `maps` are (B, C, MAPS, *spatial), the `facts` are (B, FACTS), and the `unit` is (B,)."""

    maps: Tensor
    facts: Tensor
    unit: Tensor


def evidence_of(trial: Trial) -> Evidence:
    x, b = trial.scene, trial.b
    forward, adjoint, gain = _normalised(trial)
    # A real x takes only half of the power of complex noise.
    share = 0.5 if b.is_complex() and not x.is_complex() else 1.0
    noise = trial.sigma / gain * share**0.5
    centred = x - x.mean(fourier.axes(x), keepdim=True)
    contrast = torch.maximum(_rms(centred), NOISE_FLOOR * _rms(x)).hypot(noise)
    x, centred = (each / per_sample(contrast, x) for each in (x, centred))
    noise = (noise / contrast).clamp(min=NOISE_FLOOR)
    slopes = _squared_slopes(centred)
    gradient = (_mean(slopes) + _GRADIENT_OF_CONTRAST**2 + (_GRADIENT_OF_NOISE * noise) ** 2).sqrt()

    linear, response = _linear_model(trial, forward, adjoint, gain, (noise / gradient) ** 2)
    halved = 0.5**0.5 if x.is_complex() else 1.0
    seen = 1.0 if trial.A.support is None else trial.A.support
    scene, restored = linear.simulated(
        halved * seen * white_like(x, _SCENE_SEED), halved * adjoint(white_like(b, _NOISE_SEED))
    )
    spectrum = _against_model(centred / per_sample(gradient, x), restored, restored - scene)
    error = seen * (restored - scene) * per_sample(gradient, x)
    unit = _rms(trial.A.operator.crop_to_frame(error, b))

    misfit = trial.weights * trial.residual / per_sample(gain * contrast, b)
    retried = [
        torch.zeros_like(x) if each is None else each / per_sample(contrast, x)
        for each in (trial.bias, trial.scatter)
    ]
    signed = [linear.lost(centred), linear.inverse(x)(adjoint(misfit)), *retried]
    maps = _maps(x, signed, slopes, error, _coverage(linear, x), per_sample(unit, x))

    power, eigenvalue = in_bands(response, x)
    count = _mean((trial.weights > 0).expand_as(b).to(noise))
    excess = share * _mean(squared_modulus(misfit)) / (count * noise.square())
    kinds = x.ndim == 3, x.ndim == 5, x.is_complex(), x.shape[1] == 3, trial.bias is not None
    facts = [
        *(((each / unit).log() / 2) for each in (gradient, noise, torch.ones_like(unit))),
        (excess + 0.1).log().clamp(max=4) / 2,
        *((eigenvalue / linear.weight[:, None] + 0.01).log() / 4).T,
        *(power / (eigenvalue + _FAINT)).clamp(max=1.5).T,
        *(torch.full_like(unit, float(kind)) for kind in kinds),
        trial.is_real_frame.to(unit),
        *spectrum,
    ]
    framed = trial.A.operator.crop_to_frame
    maps = [framed(each.expand(x.shape), b) for each in maps]
    stacked = torch.stack([*maps, _nearness_to_rim(maps[0]).expand_as(maps[0])], 2)
    return Evidence(stacked.float(), torch.stack(facts, 1).float(), unit * contrast)


def _normalised(trial: Trial) -> tuple[Map, Map, Tensor]:
    """Return A and Aᵀ with even noise and a gain of about 1, and the gain that they had."""
    operator, weights = trial.A.operator, trial.weights
    white = operator.adjoint(weights * probe(trial.b))
    gain = _rms(weights * operator(white / per_sample(_rms(white), white)))
    gain = gain * (weights[0].numel() / white[0].numel()) ** 0.5
    weights = weights / per_sample(gain, weights)
    return lambda x: weights * operator(x), lambda y: operator.adjoint(weights * y), gain


def _linear_model(
    trial: Trial, forward: Map, adjoint: Map, gain: Tensor, weight: Tensor
) -> tuple[LinearModel, Response]:
    operator: Any = trial.A.operator
    is_periodic = is_unchanged(operator, Blur) and operator._wraps and not trial.b.is_complex()
    if is_periodic and (trial.weights - 1).abs().max() < _FAINT:
        symbol = operator.symbol(trial.scene) / per_sample(gain.square(), trial.scene)
        normal = functools.partial(fourier.multiply, symbol=symbol)
        return LinearModel(normal, symbol, weight, convolves=True), Response(symbol, symbol)
    response = probed(forward, adjoint, trial.b, torch.ones_like(gain))
    linear = LinearModel(
        lambda v: adjoint(forward(v)), response.eigenvalue, weight, convolves=False
    )
    return linear, response


def _against_model(x: Tensor, restored: Tensor, error: Tensor) -> list[Tensor]:
    """Hold the result's power in each band against what is left of a simulated scene.

    That tells a crisp scene from a soft one. The bands are also summed by their share of the error.
    """

    def power(values: Tensor) -> Tensor:
        return squared_modulus(fourier.fft(values)) / values[0, 0].numel()

    # Differences, for the step between opposite edges would pass for detail.
    slopes = (x.diff(dim=axis, prepend=x.narrow(axis, 0, 1)) for axis in fourier.axes(x))
    steepness = torch.stack([power(each) for each in slopes]).sum(0)
    powers = torch.cat([steepness, roughness(x) * power(restored), power(error)])
    found, modelled, wrong = in_bands(Response(powers, powers), x)[0].chunk(3)
    ratios = (found + _LOST) / (modelled + _LOST)
    middles = wrong.new_tensor(BANDS)
    shares = F.normalize(wrong * middles ** (x.ndim - 2), p=1, dim=1)
    overall = ((shares * ratios).sum(1) + _FAINT).log() / 2
    return [*(ratios.log() / 2).T, overall, 4 * (shares * middles).sum(1)]


def _maps(
    x: Tensor, signed: list[Tensor], slopes: Tensor, error: Tensor, coverage: Tensor, unit: Tensor
) -> list[Tensor]:
    near, wide = _smoothed(x)
    # Without its smooth phase, a complex image is nearly a real one.
    turn = (near.sgn().conj() if x.is_complex() else 1) / unit
    details = [(each * turn).real.asinh() for each in (x - near, near - wide, *signed)]
    slopes, error = slopes / unit.square(), squared_modulus(error / unit)
    retried = squared_modulus(signed[-2] / unit) + squared_modulus(signed[-1] / unit)
    busy = _smoothed(slopes)
    powers = [*busy, busy[0].mean(1, keepdim=True), *_smoothed(error), *_smoothed(retried)]
    around = _smoothed(coverage)
    shares = [coverage, *around, coverage.mean(1, keepdim=True)]
    return [
        *details,
        *((each.clamp(min=0) + 0.003).log() / 3 for each in powers),
        *((each.clamp(min=0) + 0.05).log() / 2 for each in shares),
        F.softsign(near.abs()),
        F.softsign(near.abs() / unit / 3),
    ]


def _coverage(linear: LinearModel, x: Tensor) -> Tensor:
    """Find how well each place is measured, against 1: by AᵀA on a constant, if A sees one."""
    seen = linear.normal(torch.ones_like(x)).abs() + _FAINT
    return seen * per_sample(_mean(seen) / _mean(seen.square()), x)


def _smoothed(values: Tensor) -> tuple[Tensor, Tensor]:
    spectrum, laplacian = fourier.fft(values), roughness(values)
    near, wide = (spectrum * (-(width**2) / 2 * laplacian).exp() for width in (_NEAR, _WIDE))
    if not values.is_complex():
        return fourier.irfft(near, values.shape[2:]), fourier.irfft(wide, values.shape[2:])
    axes = fourier.axes(values)
    return torch.fft.ifftn(near, dim=axes), torch.fft.ifftn(wide, dim=axes)


def _squared_slopes(x: Tensor) -> Tensor:
    """Return |∇x|², from the differences on both sides of each value."""
    result = torch.zeros_like(x.real)
    for axis in fourier.axes(x):
        halves, inner = squared_modulus(x.diff(dim=axis)) / 2, x.shape[axis] - 1
        result.narrow(axis, 0, inner).add_(halves)
        result.narrow(axis, 1, inner).add_(halves)
    return result


def _nearness_to_rim(like: Tensor) -> Tensor:
    nearness = like.new_zeros(())
    for axis in fourier.axes(like):
        place = torch.arange(like.shape[axis], device=like.device)
        distance = torch.minimum(place, place.flip(0)).view(-1, *[1] * (like.ndim - 1 - axis))
        nearness = torch.maximum(nearness, (-distance / _WIDE).exp())
    return nearness


def _mean(values: Tensor) -> Tensor:
    return values.flatten(1).mean(1)


def _rms(values: Tensor) -> Tensor:
    """Return each sample's root mean square, at any scale, and never quite zero."""
    peak = values.abs().flatten(1).amax(1).clamp(min=torch.finfo(values.dtype).tiny ** 0.5)
    return peak * (_mean(squared_modulus(values / per_sample(peak, values))) + 1e-12).sqrt()
