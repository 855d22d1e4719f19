"""Estimates of the noise level σ from the data alone, one per sample.

The model: b = h * x + n, where h is the PSF, the scene x has a power spectrum near c/f², and n is
Gaussian and the same everywhere. At the frequency f, the power of b is then

    P(f) = c·|H(f)|²/f² + σ²(f).

Where H silences the first term, P is the noise. The noise need not be white: JPEG and demosaicing
remove it at the highest frequencies, and a wrong PSF acts like extra noise at low ones. So σ is
measured over all frequencies, and raised if lower bands show more.

All estimates are differentiable and free of branches on values. NaN means too little data. The
constants marked "by trial" gave the best restorations on the quality benchmark. Stored models that
estimate σ depend on every one of them.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._common import fourier
from .._common.constants import of_shape
from .._common.devices import matmul
from .._common.sizes import elements, larger, share_of, smaller
from .._common.spectra import on_grid_of
from .._common.tensors import inner, median, per_sample, safe_sqrt, total

# Frequencies are in cycles per pixel. Under 0.02 there is only the scene's shading.
_ALL_FREQUENCIES = (0.02, 1.0)
# JPEG and demosaicing erase the noise above these bands, but not in them.
_MIDDLE_BANDS = ((0.27, 0.40), (0.17, 0.27), (0.10, 0.17))
# The shares of an image's spectrum above those bands, and in each; the last includes all under it.
_BAND_SHARES = (0.5, 0.27, 0.14, 0.09)
# The most by which those bands may raise σ. Beyond it, the result is blurrier than the data.
_MOST_COLOUR = 10.0
# Noise that the signal hides is allowed this multiple of the second band's floor; by trial.
_HIDDEN_ALLOWANCE = 1.5
# The noise that a slightly wrong PSF amounts to, as a share of the contrast.
_PSF_ERROR = 0.04
# ... but in power, no more than this multiple of the lowest band's floor; by trial.
_PSF_ERROR_ALLOWANCE = 4.0
# An excess of this share in a middle band puts the PSF fully in doubt; by trial.
_FULL_DOUBT = 0.05

# The square of the Laplacian's symbol at 0.06 cycles per pixel, well under the middle bands.
_SHADING = 0.02

# How many times under the noise a frequency's signal must be for it to count as silent.
_SILENCE = 10.0
# The floor and the choice of silent frequencies depend on each other, and settle within this many.
_ROUNDS = 6
# Real scenes stray from 1/f², so the signal left in a floor may be this multiple of the model's.
_LEAK_MARGIN = 2.0
# A band's noise counts as sure this many standard errors under its estimate.
_SURE_ERRORS = 2.0
# The relative variance of one frequency's power is 1, and of its logarithm π²/6. Both are raised by
# 1.4, because a window makes neighbouring frequencies depend on each other.
_POWER_VARIANCE, _LOG_POWER_VARIANCE = 1.4, 2.3
# The mean logarithm of noise power falls short of the logarithm of its mean by this much.
_EULER = 0.5772

# The side of a block, by the number of spatial axes: long enough to tell fine from coarse detail.
BLOCK_SIDES = {1: 16, 2: 8, 3: 4}
# Most scenes are flat in one block out of eight.
_BLOCKS_PER_FLAT_ONE = 8
# This many values give σ to about 3%.
_LEAST_FLAT_VALUES = 1024
# The median modulus of a standard normal variable.
MEDIAN_MODULUS = 0.6745
# A median of fewer differences than this is a guess.
_LEAST_DIFFERENCES = 16

# These three only keep float32 finite: a divisor, the blur's gain, and a ratio that is raised to 4.
TINY, _LEAST_PSF_POWER, _LOUDEST = 1e-18, 1e-14, 1e3


class _Spectra(NamedTuple):
    power: Tensor  # P
    psf_power: Tensor  # |H|²
    radius: Tensor  # f


class _Floor(NamedTuple):
    """A band's power where it is silent, the signal's part in that, and its relative error."""

    power: Tensor
    leak: Tensor
    error: Tensor


def under_blur(
    b: Tensor, psf: Tensor, *, periodic: bool, overall: bool, weights: Tensor | None = None
) -> Tensor:
    """Estimate σ from the frequencies at which the blur passes next to no signal.

    Coloured noise has two levels. The `overall` one is what a residual can be held against. The
    other is that at the frequencies where deblurring is decided, and is higher. Smooth `weights`,
    from 0 to 1, say where to look.
    """
    b = b - b.mean(fourier.axes(b), keepdim=True)
    unit = b.abs().flatten(1).amax(1)
    unit = torch.where(unit > 0, unit, 1)
    b = b / per_sample(unit, b)
    spectra = spectra_of(b, psf, periodic, weights)
    # A signal has too few frequencies to a band.
    floor, *first = _floors(spectra, (_ALL_FREQUENCIES, *_MIDDLE_BANDS[: b.ndim > 3]))
    # A mild blur leaves no silent frequency. Flat regions then tell how much of it was signal.
    in_flat = torch.minimum(flattest_blocks(b)[0].nan_to_num(1.0), floor.power)
    variance = torch.maximum(in_flat, floor.power - _LEAK_MARGIN * floor.leak) * (1 + floor.error)
    if first:
        variance = _with_middle_bands(variance, first[0], spectra, b, overall)
    return safe_sqrt(variance) * unit


def in_flat_regions(b: Tensor) -> Tensor:
    """Estimate σ from the finest detail of the blocks whose coarser detail is weakest."""
    return safe_sqrt(flattest_blocks(b)[0])


def flattest_blocks(b: Tensor) -> tuple[Tensor, Tensor]:
    """Return the flattest blocks' power of fine and of coarse detail, alike for white noise."""
    blocks = b - b.mean(fourier.axes(b), keepdim=True)
    *bases, fine, coarse = _block_bases(b)
    for axis, basis in enumerate(bases, start=2):
        blocks = _in_runs(blocks, axis, basis.shape[0]).movedim(axis + 1, -1)
    for basis in bases:
        blocks = matmul(blocks.movedim(b.ndim, -1), basis)
    energy = blocks.flatten(b.ndim).flatten(1, b.ndim - 1).square()
    _, count, values = energy.shape
    kept = smaller(count, larger(count // _BLOCKS_PER_FLAT_ONE, _LEAST_FLAT_VALUES // values))
    roughness, flattest = matmul(energy, coarse).topk(kept, largest=False)
    detail = matmul(energy, fine).gather(1, flattest)
    return _mean(detail, fine.sum()), _mean(roughness, coarse.sum())


@of_shape
def _block_bases(like: Tensor) -> tuple[Tensor, ...]:
    """Make a block's cosines along each axis, and mark its fine and its coarse coefficients."""
    bases, fineness = [], like.new_zeros(())
    for length in like.shape[2:]:
        size = smaller(BLOCK_SIDES[like.ndim - 2], length)
        index = torch.arange(size, dtype=like.dtype, device=like.device)
        cosines = torch.cos(math.pi / size * (index[:, None] + 0.5) * index)
        bases.append(cosines / cosines.square().sum(0).sqrt())
        fineness = fineness[..., None] + index
    fineness = fineness.flatten()
    fine = (fineness > fineness.max() / 2).to(like.dtype)
    # Ranking and measuring use different coefficients, so the choice does not bias the result.
    return *bases, fine, (1 - fine) * (fineness > 0)


def _mean(sums: Tensor, terms: Tensor) -> Tensor:
    """Average sums of so many terms. With none it is NaN, but its gradient is not."""
    return sums.mean(1) / terms.clamp(min=1) + 0 / terms


def between_gaps(b: Tensor, observed: Tensor) -> Tensor:
    """Estimate σ from second differences over each run of three observed values."""
    found = [b.new_full((b.shape[0], 1), math.nan)]
    for axis in fourier.axes(b):
        if b.shape[axis] >= 3:
            complete = observed.expand_as(b).unfold(axis, 3, 1).all(-1)
            found.append(torch.where(complete, b.diff(n=2, dim=axis).abs(), math.nan).flatten(1))
    differences = torch.cat(found, 1)
    # A second difference has the variance (1 + 4 + 1)σ².
    sigma = median(differences) / (MEDIAN_MODULUS * 6**0.5)
    return torch.where(differences.isfinite().sum(1) >= _LEAST_DIFFERENCES, sigma, math.nan)


def blur_power(psf: Tensor, shape: Sequence[int]) -> Tensor:
    """Return |H|², at most 1, on a grid that may be smaller than the PSF."""
    psf = psf / per_sample(total(psf.abs()), psf)
    psf = fourier.centred(fourier.within(psf, shape), shape)
    grid = on_grid_of(psf)
    return grid.power(grid.encode(psf))


def _in_runs(values: Tensor, axis: int, size: int) -> Tensor:
    """Split an axis into (runs, size), without what is left over."""
    runs = values.shape[axis] // size
    if not torch.compiler.is_compiling():
        return values.narrow(axis, 0, runs * size).unflatten(axis, (-1, size))
    # A view would need one graph for lengths that leave something over, and one for the others.
    first, within = (torch.arange(count, device=values.device) for count in (runs, size))
    return values[(slice(None),) * axis + (size * first[:, None] + within,)]


def spectra_of(b: Tensor, psf: Tensor, periodic: bool, weights: Tensor | None) -> _Spectra:
    shape, grid = b.shape[2:], on_grid_of(b)
    psf_power = blur_power(psf, shape)
    if not periodic or weights is not None:
        window = _window(b)
        if weights is not None:
            # The scene's shading would leak through such a window into all frequencies.
            fine = fourier.laplacian(b).square()
            b = grid.filtering(fine / (fine + _SHADING))(b)
            window = window * weights
            window = window / window.square().mean().sqrt()
        b = b * window
        # The window smears the spectrum, and so fills in the nulls of the blur.
        overlap = grid.decode(grid.from_real(grid.power(grid.encode(window)))) / window.numel()
        psf_power = grid.real_part(grid.encode(grid.decode(grid.from_real(psf_power)) * overlap))
    power = grid.power(grid.encode(b)) / math.prod(shape)
    return _Spectra(power, psf_power.clamp(min=_LEAST_PSF_POWER), _radius(b))


@of_shape
def _radius(like: Tensor) -> Tensor:
    return sum((f.square() for f in fourier.frequencies(like)), like.new_zeros(())).sqrt()


def _with_middle_bands(
    variance: Tensor, first: _Floor, spectra: _Spectra, b: Tensor, overall: bool
) -> Tensor:
    """Raise the variance for coloured noise and errors in the PSF, which show lower down."""
    low = list(spectra)
    for axis, index in enumerate(_low_frequencies(b, _MIDDLE_BANDS[1][1]), start=2):
        low = [values.index_select(axis, index) for values in low]
    floors = first, *_floors(_Spectra(*low), _MIDDLE_BANDS[1:], robust=True)
    at_most, leak, error = map(torch.stack, zip(*floors, strict=True))
    surely = (at_most * (1 - _SURE_ERRORS * error)).sub(leak, alpha=_LEAK_MARGIN).unbind()
    if overall:
        levels = torch.stack([variance, *surely]).cummax(0).values
        return torch.stack([share * levels[i] for i, share in enumerate(_BAND_SHARES)]).sum(0)
    # Noise that grows towards low frequencies goes on growing where the signal hides it.
    growth = (surely[0] / (variance + TINY)).clamp(1.0, _MOST_COLOUR**2)
    limits = [surely[0] * growth**2, _HIDDEN_ALLOWANCE * at_most[1], at_most[2]]
    hidden = torch.stack(limits).amin(0)
    # Any excess may also mean a wrong PSF. Its error peaks in the lowest band, where a frame's
    # edges hide it, so the PSF no longer gets the benefit of the doubt there.
    excess = torch.maximum(surely[0], surely[1]) / (variance + TINY) - 1
    misfit = (excess / _FULL_DOUBT).clamp(0, 1) * torch.minimum(
        _PSF_ERROR_ALLOWANCE * at_most[2], _PSF_ERROR**2 * b.square().flatten(1).mean(1)
    )
    return torch.minimum(
        torch.stack([variance, hidden, misfit, *surely]).amax(0), _MOST_COLOUR**2 * variance
    )


def _floors(
    spectra: _Spectra, bands: Sequence[tuple[float, float]], *, robust: bool = False
) -> list[_Floor]:
    """Find the floor in each band. They lie along a new first axis, and so share each launch."""
    power, psf_power, radius = spectra
    axes, channels = tuple(range(2, power.ndim + 1)), power.shape[1]

    def summed(values: Tensor) -> Tensor:
        return values.sum(axes, keepdim=True)

    inside = torch.stack([(radius > low) & (radius <= high) for low, high in bands]).to(power.dtype)
    inside = inside.expand(-1, -1, channels, *inside.shape[3:])
    squared = torch.stack([radius.clamp(min=low) for low, _ in bands]).square()
    # Taking all the power as signal bounds the model's c.
    level = summed(inside * squared * power) / (summed(inside * psf_power) + TINY)
    signal = level * (psf_power / squared)
    # A repeating pattern puts spikes in the spectrum, which a mean of logarithms ignores.
    values = (power + TINY).log() + _EULER if robust else power
    weights, loud, one = inside, _SILENCE * signal, power.new_ones(())
    for turn in range(_ROUNDS + 1):
        weight = summed(weights) + TINY
        floor = summed(weights * values) / weight
        floor = floor.exp() if robust else floor
        if turn < _ROUNDS:
            loudness = (loud / (floor + TINY)).clamp(max=_LOUDEST)
            weights = inside / torch.addcmul(one, loudness, loudness).square()
    floor, weights = floor * (weight > TINY) if robust else floor, weights / weight
    spread = _LOG_POWER_VARIANCE if robust else _POWER_VARIANCE
    error, leak = safe_sqrt(spread * summed(weights.square())), summed(weights * signal)
    # The noise is no part of the signal's level after all.
    noise_share = (floor - leak) * summed(inside) / (summed(inside * power) + TINY)
    parts = floor, leak * (1 - noise_share.clamp(0, 1)), error
    return [_Floor(*(part[index].flatten() for part in parts)) for index in range(len(bands))]


@of_shape
def _low_frequencies(like: Tensor, limit: float) -> tuple[Tensor, ...]:
    """Index the frequencies up to a limit, for an exporter cannot prove that a slice would fit."""
    indices = []
    for axis, length in enumerate(like.shape[2:], start=2):
        reach = share_of(length, limit)
        index = torch.arange(reach + 1 + (reach if axis < like.ndim - 1 else 0), device=like.device)
        indices.append(torch.where(index <= reach, index, index + (length - 2 * reach - 1)))
    return tuple(indices)


@of_shape
def _window(b: Tensor) -> Tensor:
    """Return a Tukey window of unit mean square, flat over the middle half of each axis."""
    window = b.new_ones((1, 1))
    for length in b.shape[2:]:
        position = (torch.arange(length, dtype=b.dtype, device=b.device) + 1) / (length + 1)
        rise = (4 * torch.minimum(position, 1 - position)).clamp(max=1)
        window = window[..., None] * torch.sin(math.pi / 2 * rise).square()
    return window / window.square().mean().sqrt()


def contrast(b: Tensor, measured: Tensor | None) -> Tensor:
    """Return each sample's standard deviation, which is positive even if it is constant."""
    peak = b.detach().abs().flatten(1).amax(1)
    is_blank = peak == 0
    unit = peak + is_blank
    b = b / per_sample(unit, b)
    axes = tuple(range(min(2, b.ndim - 1), b.ndim))
    if measured is None:
        deviation, count = b - b.mean(axes, keepdim=True), elements(b)
    else:
        seen = measured.expand_as(b)
        deviation = seen * (
            b - b.sum(axes, keepdim=True) / seen.sum(axes, keepdim=True).clamp(min=1)
        )
        count = total(seen).clamp(min=1)
    variance = torch.add(inner(deviation, deviation), inner(b, b), alpha=1e-8) / count
    return unit * (variance + is_blank).sqrt()
