"""What some windows of one channel show of their noise and their scene, as numbers for a network.

The windows pass through a bank of filters. Most follow the PSF: each passes the frequencies that a
linear restoration of one strength is just beginning to trust, since that is where the noise counts.
The others are plain octaves. Noise fills a band evenly, or in step with the brightness. A scene
gathers at its edges, and JPEG or a wrong PSF lie in between.

All of it is independent of the scale and the offset of the data. The predictor's weights depend on
every line here, so fit them again after any change.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._common import fourier
from .._noise import NOISE_FLOOR, NOMINAL_NOISE, estimate, levels, repair
from .._noise.estimate import TINY


class Design(NamedTuple):
    """These settings of the features are stored with the weights that were fitted to them."""

    # The weight on the Laplacian of each linear restoration, and the middle of each octave.
    strengths: Sequence[float]
    octaves: Sequence[float]
    quantiles: Sequence[float]
    # Added to the Laplacian's symbol, which flattens the spectrum before it is tapered.
    flattening: float
    # The values in one window, and the period of a codec's grid.
    window: int
    grid: int


class Evidence(NamedTuple):
    """These are the network's inputs. Levels are base-2 logarithms, over the contrast."""

    # (bands, statistics). The first few of each row are levels that its noise may have.
    bands: Tensor
    whole: Tensor


def gather(
    b: Tensor,
    trusted: Tensor | None,
    psf: Tensor,
    periodic: bool,
    design: Design,
    size: Sequence[int] | None = None,
) -> Evidence:
    """Compute the features of windows with mean 0 and contrast 1, under a PSF of norm 1.

    One that only stands for others comes with their `size`.
    """
    values = b.flatten() if trusted is None else b[trusted]
    weights, clear = taper_of(b).expand_as(b), None
    if trusted is not None:
        signal = repair.SCENE_POWER / NOMINAL_NOISE**2
        b = levels.mirrored_fill(repair.filled(b, trusted), trusted, psf, signal)
        clear = repair.smoothed(repair.smoothed(repair.smoothed(trusted.to(b.dtype)))) ** 4
        weights = weights * clear
    steps = levels.some_of(values, None).unique().diff()
    step = steps.min() if len(steps) else b.new_zeros(())
    # A finer step is only the dtype's.
    step = step * (step > NOISE_FLOOR)
    whole = [
        _of_values(values, step, design),
        _of_frame(b, values, psf, size or psf.shape[2:], periodic, design),
    ]
    bands, silent = _of_bands(b, weights, psf, step, design), _in_silence(b, clear, psf, periodic)
    return Evidence(
        torch.cat([bands[:, :3], silent.expand(len(bands), -1), bands[:, 3:]], 1), torch.cat(whole)
    )


def as_level(power: Tensor) -> Tensor:
    """Convert a variance to a level, which stops where there is only rounding."""
    return (power + (NOISE_FLOOR / 4) ** 2).log2() / 2


def taper_of(b: Tensor) -> Tensor:
    """Make a window that rises over the outer sixth of each axis."""
    taper = b.new_ones((1, 1))
    for length in b.shape[2:]:
        position = (torch.arange(length, dtype=b.dtype, device=b.device) + 0.5) / length
        rise = (6 * torch.minimum(position, 1 - position)).clamp(max=1)
        taper = taper[..., None] * torch.sin(math.pi / 2 * rise).square()
    return taper


def tapered_spectrum(b: Tensor, weights: Tensor, design: Design) -> Tensor:
    """Transform b, and keep the scene's shading from leaking into all frequencies."""
    flat = design.flattening * b
    for axis in fourier.axes(b):
        flat = flat + 2 * b - repair.moved(b, -1, axis) - repair.moved(b, 1, axis)
    return fourier.rfft(flat * weights) / (fourier.laplacian(b) + design.flattening)


def filter_bank(weights: Tensor, psf: Tensor, design: Design) -> tuple[Tensor, Tensor]:
    """Return (bands, frequencies) filters that keep white noise's σ, and the blur in each."""
    shape = weights.shape[2:]
    # The taper smears the spectrum, and so fills in the nulls of the blur.
    overlap = fourier.irfft(fourier.power(fourier.rfft(weights[:1])), shape)
    sharp = estimate.blur_power(psf, shape).clamp(min=TINY)
    smeared = fourier.rfft(fourier.irfft(sharp, shape) * overlap / (overlap.max() + TINY)).real
    psf_power = torch.maximum(smeared, sharp / 2).clamp(min=NOISE_FLOOR**2).flatten()
    roughness = fourier.laplacian(weights).flatten() + max(shape) ** -2
    penalty = psf_power.new_tensor(design.strengths)[:, None] * roughness
    ratio = roughness / psf_power.new_tensor(design.octaves)[:, None]
    turning = psf_power * penalty / (psf_power + penalty).square()
    filters = torch.cat([turning, (ratio / (1 + ratio.square())).square()])
    filters = filters / filters.amax(1, keepdim=True)
    filters = filters / filters.square().mean(1, keepdim=True).sqrt()
    per_frequency = torch.stack([as_level(v) for v in (sharp.flatten(), psf_power, roughness)], 1)
    return filters, filters.square() @ per_frequency / len(psf_power)


def _of_bands(b: Tensor, weights: Tensor, psf: Tensor, step: Tensor, design: Design) -> Tensor:
    shape = b.shape[2:]
    spectrum = tapered_spectrum(b, weights, design)
    filters, blur = filter_bank(weights, psf, design)
    mass = weights.square().mean() + TINY
    power = fourier.power(spectrum).mean(0).flatten() / (mass * math.prod(shape))
    shares = filters.square() / filters.shape[1]

    energy, first, second, third = _moments(spectrum, filters, shape)
    cover = levels.block_means(weights.square()).flatten()
    kept = cover >= cover.max() / 4
    skew = third / (second**1.5 + TINY)
    energy = energy[:, kept] / (cover[kept] + TINY)
    brightness = levels.block_means(b * weights.square()).flatten()[kept] / (cover[kept] + TINY)
    modulus = first / (weights.mean() + TINY)

    mean, local = as_level(shares @ power), as_level(energy)
    order = brightness.argsort()
    dark, bright = order[: len(order) // 5 + 1], order[-(len(order) // 12 + 1) :]
    heights = (brightness - brightness[dark].median()).clamp(min=0) + NOISE_FLOOR
    in_dark = energy[:, dark].median(1, keepdim=True).values
    growth = (energy - in_dark).clamp(min=0) + energy / 8
    candidates = [
        mean,
        shares @ as_level(power),
        as_level(modulus.square()),
        *local.quantile(local.new_tensor(design.quantiles), 1),
        as_level(in_dark[:, 0]),
        local[:, bright].mean(1),
        local[:, order[-3:]].mean(1),
        # The square root of a gain.
        as_level((growth / heights)[:, bright].median(1).values),
        as_level(growth.mean(1) / heights.mean()),
        # The step between values, as one photon and as a rounding error.
        as_level(step).expand_as(mean),
        as_level(step.square() / 12).expand_as(mean),
    ]
    centred = F.normalize(local - local.mean(1, keepdim=True), dim=1, eps=NOMINAL_NOISE)
    light = F.normalize(heights.sqrt() - heights.sqrt().mean(), dim=0, eps=NOMINAL_NOISE)
    edges = centred[len(design.strengths) - 3]
    alike = [centred @ edges, centred @ light, (centred * centred.roll(-1, 0)).sum(1)]
    width = as_level(shares.square().sum(1) * filters.shape[1])
    return torch.stack([*candidates, *blur.T, width, skew.asinh(), *alike], 1)


def _moments(spectrum: Tensor, filters: Tensor, shape: Sequence[int]) -> list[Tensor]:
    """Compute each band's mean square in each block, and its mean of |v|, v² and v³."""
    found = []
    # A few bands of one window stay in the cache, which is several times faster.
    for some in filters.reshape(1, -1, *spectrum.shape[2:]).split(4, 1):
        energies, means = [], []
        for window in spectrum.split(1):
            passed = fourier.irfft(window * some, shape)
            squared = passed.square()
            energies.append(levels.block_means(squared)[0].flatten(1))
            powers = squared.flatten(2).mean(2), squared.mul_(passed).flatten(2).mean(2)
            means.append(torch.cat([passed.abs_().flatten(2).mean(2), *powers]))
        found.append((torch.cat(energies, 1), *torch.stack(means).mean(0)))
    return [torch.cat(parts) for parts in zip(*found, strict=True)]


def _in_silence(b: Tensor, clear: Tensor | None, psf: Tensor, periodic: bool) -> Tensor:
    """Measure the noise in the blur's nulls and the flattest blocks, which bands cannot."""
    periodic = periodic and len(b) == 1
    in_nulls = estimate.under_blur(b, psf, periodic=periodic, overall=False, weights=clear)
    found = torch.stack([in_nulls, estimate.in_flat_regions(b)]).nan_to_num(0.0, 0.0)
    return as_level(found.square().quantile(0.5, 1).clamp(max=levels.HIGHEST))


def _of_values(values: Tensor, step: Tensor, design: Design) -> Tensor:
    """Describe the histogram: its shape, its piles at either end, and its step."""
    some = levels.some_of(values, None)
    low, high = values.aminmax()
    spread = some.quantile(some.new_tensor(design.quantiles))
    found = [
        low,
        high,
        values.pow(3).mean(),
        values.square().square().mean(),
        as_level((spread[2] - spread[0]).square()),
        as_level((values == low).float().mean()),
        as_level((values == high).float().mean()),
        as_level(step.square()),
    ]
    return torch.cat([spread, torch.stack(found)]).asinh()


def _of_frame(
    b: Tensor, values: Tensor, psf: Tensor, size: Sequence[int], periodic: bool, design: Design
) -> Tensor:
    """Describe the frame: its size, its blur, and the traces of a codec or of a pattern."""
    rank, shape = b.ndim - 2, b.shape[2:]
    found = [
        *(rank == n for n in (1, 2, 3)),
        periodic,
        math.log2(len(values)),
        math.log2(min(shape)),
        1 - len(values) / b.numel(),
        float(psf.sum()),
        math.log2(float(psf.square().sum())),
        math.log2(float(psf.abs().sum())),
        math.log2(max(width / length for width, length in zip(size, shape, strict=True))),
    ]
    traces: list[list[float | Tensor]] = []
    for axis in (2, b.ndim - 1):
        rows = b.movedim(axis, -1).flatten(0, -2)
        if rows.shape[1] < 2 * design.grid + 2:
            traces.append([0.0] * 4)
            continue
        bends = rows.diff(n=2).abs()
        profile = as_level(bends.square()).mean(0)
        by_phase = profile[: len(profile) // design.grid * design.grid].reshape(-1, design.grid)
        by_phase = by_phase.mean(0)
        still = (rows.diff() == 0).float().mean()
        traces.append([by_phase.std(), by_phase.max() - by_phase.median(), still, profile.mean()])
    first, last = b.new_tensor(traces)
    return torch.cat([b.new_tensor(found), (first + last) / 2, (first - last).abs()])
