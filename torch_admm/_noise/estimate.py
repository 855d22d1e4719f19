"""Estimates of the noise level σ from the data alone, one per sample.

All are differentiable and free of branches on values. NaN means that there is too little data.
"""

import math

import torch
from torch import Tensor

from .._common import fourier
from .._common.tensors import per_sample, safe_sqrt, total

# In cycles per pixel. JPEG and demosaicing erase the noise above these bands, but not in them.
_MIDDLE_BANDS = ((0.27, 0.40), (0.17, 0.27), (0.10, 0.17))
# The most by which those bands may raise σ. Beyond it, the result is blurrier than the data.
_MOST_COLOUR = 10.0
# The noise that a slightly wrong PSF amounts to, as a share of the contrast.
_PSF_ERROR = 0.04
# How many times under the noise a frequency's signal must be for it to count as silent.
_SILENCE = 10.0
_TINY = 1e-18
# The mean logarithm of noise power falls short of the logarithm of its mean by this much.
_EULER = 0.5772


def under_blur(b: Tensor, psf: Tensor, *, periodic: bool, overall: bool) -> Tensor:
    """σ from the frequencies at which the blur passes next to no signal.

    Coloured noise has two levels. The `overall` one is what a residual can be held against. The
    other is that at the frequencies where deblurring is decided, and is higher.
    """
    shape = b.shape[2:]
    b = b - b.mean(fourier.axes(b), keepdim=True)
    unit = b.abs().flatten(1).amax(1)
    unit = torch.where(unit > 0, unit, 1)
    b = b / per_sample(unit, b)
    gain = fourier.power(fourier.transfer(psf / per_sample(total(psf.abs()), psf), shape))
    windowed = b
    if not periodic:
        window = _window(b)
        windowed = b * window
        # The window smears the spectrum, and so fills in the nulls of the blur.
        overlap = fourier.irfft(fourier.power(fourier.rfft(window)), shape) / window.numel()
        gain = fourier.rfft(fourier.irfft(gain, shape) * overlap).real
    power = fourier.power(fourier.rfft(windowed)) / math.prod(shape)
    radius = sum(f.square() for f in fourier.frequencies(b)) ** 0.5 + torch.zeros_like(gain[:1, :1])
    spectra = [power, gain.clamp(min=1e-14).expand_as(power), radius]

    floor, leak, error = _silent_power(spectra, (0.02, 1.0))
    # A mild blur leaves no silent frequency. Flat regions then tell how much of it was signal.
    in_flat = in_flat_regions(b).square().nan_to_num(1.0)
    variance = torch.maximum(torch.minimum(in_flat, floor), floor - 2 * leak) * (1 + error)
    if len(shape) > 1:  # A signal has too few frequencies to a band.
        variance = _with_middle_bands(variance, spectra, b, overall)
    return safe_sqrt(variance) * unit


def _with_middle_bands(variance: Tensor, spectra: list[Tensor], b: Tensor, overall: bool) -> Tensor:
    """Raise the variance for coloured noise and errors in the PSF, which show lower down."""
    surely, at_most = [], []
    for band in _MIDDLE_BANDS:
        low = [_low_frequencies(values, band[1], b.shape[2:]) for values in spectra]
        floor, leak, error = _silent_power(low, band, robust=band != _MIDDLE_BANDS[0])
        surely.append(floor * (1 - 2 * error) - 2 * leak)
        at_most.append(floor)
    if overall:
        # Each band by its share of an image's spectrum; the lowest stands for all under it too.
        levels = torch.stack([variance, *surely]).cummax(0).values
        return 0.5 * levels[0] + 0.27 * levels[1] + 0.14 * levels[2] + 0.09 * levels[3]
    # Noise that grows towards low frequencies goes on growing where the signal hides it.
    growth = (surely[0] / (variance + _TINY)).clamp(1, 100)
    hidden = torch.stack([surely[0] * growth**2, 1.5 * at_most[1], at_most[2]]).amin(0)
    # Any excess may also mean a wrong PSF. Its error peaks in the lowest band, where a frame's
    # edges hide it, so the PSF no longer gets the benefit of the doubt there.
    doubt = ((torch.maximum(surely[0], surely[1]) / (variance + _TINY) - 1) / 0.05).clamp(0, 1)
    misfit = doubt * torch.minimum(4 * at_most[2], _PSF_ERROR**2 * b.square().flatten(1).mean(1))
    return torch.minimum(
        torch.stack([variance, hidden, misfit, *surely]).amax(0), _MOST_COLOUR**2 * variance
    )


def in_flat_regions(b: Tensor) -> Tensor:
    """σ from the finest detail of the blocks whose coarser detail is weakest."""
    side = {3: 16, 4: 8, 5: 4}[b.ndim]
    blocks, fineness = b - b.mean(fourier.axes(b), keepdim=True), b.new_zeros(())
    for axis in fourier.axes(b):
        size = min(side, b.shape[axis])
        index = torch.arange(size, dtype=b.dtype, device=b.device)
        cosines = torch.cos(math.pi / size * (index[:, None] + 0.5) * index)
        whole = blocks.narrow(axis, 0, b.shape[axis] // size * size)
        blocks = whole.unflatten(axis, (-1, size)).movedim(axis + 1, -1)
        blocks = blocks @ (cosines / cosines.square().sum(0).sqrt())
        fineness = fineness[..., None] + index
    energy = blocks.flatten(b.ndim).flatten(1, b.ndim - 1).square()
    fineness = fineness.flatten()
    fine = (fineness > fineness.max() / 2).to(b.dtype)
    # Ranking and measuring use different coefficients, so the choice does not bias the result.
    roughness = energy @ ((1 - fine) * (fineness > 0))
    kept = min(energy.shape[1], max(energy.shape[1] // 8, 1024 // energy.shape[2]))
    flattest = roughness.topk(kept, largest=False).indices
    return safe_sqrt((energy @ fine).gather(1, flattest).mean(1) / fine.sum())


def between_gaps(b: Tensor, observed: Tensor) -> Tensor:
    """σ from second differences over each run of three observed values."""
    found = [b.new_full((b.shape[0], 1), math.nan)]
    for axis in fourier.axes(b):
        if b.shape[axis] >= 3:
            complete = observed.expand_as(b).unfold(axis, 3, 1).all(-1)
            found.append(torch.where(complete, b.diff(n=2, dim=axis).abs(), math.nan).flatten(1))
    differences = torch.cat(found, 1)
    sigma = differences.nanmedian(1).values / (0.6745 * 6**0.5)
    return torch.where(differences.isfinite().sum(1) >= 16, sigma, math.nan)


def _silent_power(
    spectra: list[Tensor], band: tuple[float, float], *, robust: bool = False
) -> tuple[Tensor, Tensor, Tensor]:
    """A band's power where it is silent, the signal's part in it, and its relative error."""
    power, gain, radius = spectra
    inside = ((radius > band[0]) & (radius <= band[1])).to(power.dtype).expand_as(power)
    squared = radius.clamp(min=band[0]).square()
    # Sharp images fall off about as 1 / f². Taking all the power as signal bounds its level.
    level = total(inside * power * squared) / (total(inside * gain) + _TINY)
    signal = per_sample(level, power) * gain / squared
    # A repeating pattern puts spikes in the spectrum, which a mean of logarithms ignores.
    values = (power + _TINY).log() + _EULER if robust else power

    def average(weights: Tensor) -> Tensor:
        mean = total(weights * values) / (total(weights) + _TINY)
        return mean.exp() * (total(weights) > 0) if robust else mean

    weights = inside
    for _ in range(6):
        floor = average(weights)
        loudness = signal * per_sample(_SILENCE / (floor + _TINY), power)
        weights = inside / (1 + loudness.clamp(max=1e3).square()).square()
    floor, weights = average(weights), weights / per_sample(total(weights) + _TINY, power)
    error = safe_sqrt((2.3 if robust else 1.4) * total(weights.square()))
    leak = total(weights * signal)
    # The noise is no part of the signal's level after all.
    noise_share = (floor - leak) * total(inside) / (total(inside * power) + _TINY)
    return floor, leak * (1 - noise_share.clamp(0, 1)), error


def _low_frequencies(spectrum: Tensor, limit: float, shape: torch.Size) -> Tensor:
    for axis, length in enumerate(shape, start=2):
        reach = int(limit * length)
        parts = [spectrum.narrow(axis, 0, reach + 1)]
        if axis < spectrum.ndim - 1 and reach:
            parts.append(spectrum.narrow(axis, length - reach, reach))
        spectrum = torch.cat(parts, axis)
    return spectrum


def _window(b: Tensor) -> Tensor:
    """A Tukey window of unit mean square, flat over the middle half of each axis."""
    window = b.new_ones((1, 1))
    for length in b.shape[2:]:
        position = (torch.arange(length, dtype=b.dtype, device=b.device) + 1) / (length + 1)
        rise = (4 * torch.minimum(position, 1 - position)).clamp(max=1)
        window = window[..., None] * torch.sin(math.pi / 2 * rise).square()
    return window / window.square().mean().sqrt()
