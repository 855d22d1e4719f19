"""Quick repairs of holes and spikes, good enough for statistics and for a first guess."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._common import fourier, spectra
from .._common.cg import Map, conjugate_gradient
from .._common.tensors import median, per_sample, readable, safe_sqrt, total
from . import estimate

# A spike is this many σ from the median around it, plus this many times the values' own scatter.
# The peak of a blurred point is about 1.3 times that scatter above the median.
_SPIKE_SIGMAS, _SPIKE_SCATTERS = 5.0, 3.0
# Far from all data, where the weights come near the FFT's rounding, the mean takes over.
_FAINTEST_WEIGHT = 1e-5
# A photograph's c in c/(2πf)³, over its variance, and the least noise, over its contrast.
SCENE_POWER, LEAST_NOISE = 0.3, 1e-3
# Small holes, which are the ones that disturb a spectrum, settle within this many steps.
SMALL_HOLE_STEPS = (7,)
# With fewer values than this share, no frequency is silent any more.
LEAST_SHARE = 0.6


def filled(b: Tensor, measured: Tensor) -> Tensor:
    """Fill each hole with a mean of the measured values, weighted by their nearness."""
    if b.is_complex() or not 3 <= b.ndim <= 5:
        return torch.where(measured, b, 0)
    axes, shape = fourier.axes(b), b.shape[2:]
    seen = measured.expand(-1, -1, *shape).to(b.dtype)
    mean = (b * seen).sum(axes, keepdim=True) / seen.sum(axes, keepdim=True).clamp(min=1)
    squared_distance = b.new_zeros((1, 1))
    for length in shape:
        index = torch.arange(length, dtype=b.dtype, device=b.device)
        squared_distance = squared_distance[..., None] + torch.minimum(index, length - index) ** 2
    nearness = fourier.rfft(squared_distance.clamp(min=1) ** (-1 - len(shape) / 2))
    weights = fourier.multiply(seen, nearness) + _FAINTEST_WEIGHT
    return torch.where(measured, b, mean + fourier.multiply((b - mean) * seen, nearness) / weights)


def impute(
    b: Tensor,
    certainty: Tensor,
    signal: Tensor,
    steps: Sequence[int],
    grid: spectra.Spectra | None = None,
) -> Tensor:
    """Find the likeliest blurred scene that keeps to b as far as `certainty`, from 0 to 1, says.

    The scene is taken as Gaussian, of power 1/f³. `signal` is |H|² times its power over that of
    the noise. A boolean `certainty` is faster. `steps` are those of conjugate gradients, which
    restart after each run.
    """
    grid = grid or spectra.on_grid_of(b)
    precision, preconditioner = map(grid.filtering, precision_symbols(b, signal))
    deviation = b - b.mean(fourier.axes(b), keepdim=True)
    return b + imputed_change(deviation, certainty, precision, preconditioner, steps)


def imputed_change(
    b: Tensor, certainty: Tensor, precision: Map, preconditioner: Map, steps: Sequence[int]
) -> Tensor:
    """Find what `impute` adds to a b of mean zero, given its inverse covariance."""
    # The unknown is the change to b over this, so b is held where it is certain.
    doubt = safe_sqrt(1 - certainty.to(b.dtype))

    def matrix(multiply: Map, values: Tensor) -> Tensor:
        if certainty.dtype == torch.bool:
            return doubt * multiply(values)
        return torch.addcmul(certainty * values, doubt, multiply(doubt * values))

    pull = -doubt * precision(b)
    change = torch.zeros_like(b)
    for run, length in enumerate(steps):
        change = (
            change
            + conjugate_gradient(
                lambda values: matrix(precision, values),
                lambda values: matrix(preconditioner, values),
                pull - matrix(precision, change) if run else pull,
                max_iter=length,
            )[0]
        )
    return doubt * change


def scene_precision(b: Tensor) -> Tensor:
    """Return one over the power of the scene in `impute`."""
    return fourier.laplacian(b) ** 1.5 + 1e-12


def precision_symbols(b: Tensor, signal: Tensor) -> tuple[Tensor, Tensor]:
    """Return the inverse covariance of b in `impute`, unscaled, and a preconditioner for it."""
    rough = scene_precision(b)
    symbol = rough / (rough + signal)
    return symbol, (symbol + 1e-3) ** -0.7


def noise_around_holes(
    b: Tensor,
    trusted: Tensor,
    psf: Tensor,
    *,
    periodic: bool,
    overall: bool,
    weights: Tensor | None = None,
) -> Tensor:
    """Apply `estimate.under_blur` to a b whose holes are only roughly filled."""
    rough = estimate.between_gaps(b, trusted)
    variance = b.var(fourier.axes(b), correction=0).mean(1)
    floor = torch.finfo(b.dtype).tiny ** 0.5 + LEAST_NOISE**2 * variance
    power = SCENE_POWER * variance / (rough.nan_to_num(0.0).square() + floor)
    psf_power = estimate.blur_power(psf, b.shape[2:])
    # So filled, the holes add nothing where the blur is silent: no error, but no noise either.
    b = impute(b, trusted, per_sample(power, b) * psf_power, SMALL_HOLE_STEPS)
    share = total(trusted.expand_as(b).to(b.dtype)).clamp(min=1) / total(torch.ones_like(b))
    found = (
        estimate.under_blur(b, psf, periodic=periodic, overall=overall, weights=weights)
        / share.sqrt()
    )
    return torch.where((share > LEAST_SHARE) | rough.isnan(), found, rough)


def despiked(b: Tensor, measured: Tensor | None) -> tuple[Tensor, Tensor]:
    """Replace each value that stands out by the median around it, and say where those are."""
    values = b if b.ndim > 2 else b[:, None]
    around = neighbours(values)
    middle = median(around)
    scatter = median((around - middle[..., None]).abs())
    seen = torch.ones_like(b, dtype=torch.bool) if measured is None else measured.expand_as(b)
    sigma = estimate.between_gaps(values, seen.reshape(values.shape)).nan_to_num(0.0)
    limit = _SPIKE_SIGMAS * per_sample(sigma, values) + _SPIKE_SCATTERS * scatter
    spikes = ((values - middle).abs() > limit).reshape(b.shape)
    return torch.where(spikes, middle.reshape(b.shape), b), spikes


def smoothed(b: Tensor) -> Tensor:
    """Average three values along each spatial axis."""
    for axis in fourier.axes(b):
        b = (moved(b, -1, axis) + b + moved(b, 1, axis)) / 3
    return b


def neighbours(b: Tensor) -> Tensor:
    """Return the 3 × 3 values around each, or 5 of a signal, along a new last axis."""
    if b.ndim == 3:
        return torch.stack([moved(b, step, -1) for step in range(-2, 3)], -1)
    rows = [moved(b, step, -2) for step in range(-1, 2)]
    return torch.stack([moved(row, step, -1) for row in rows for step in range(-1, 2)], -1)


def moved(b: Tensor, step: int, axis: int) -> Tensor:
    """Move b along an axis, mirrored at its ends."""
    last = b.shape[axis] - 1
    if (
        readable(b) and abs(step) == 1 and last > 0
    ):  # Copying is several times faster than indexing.
        inner = b.narrow(axis, max(step, 0), last)
        end = b.narrow(axis, last - 1 if step > 0 else 1, 1)
        return torch.cat([inner, end] if step > 0 else [end, inner], axis)
    index = (torch.arange(b.shape[axis], device=b.device) + step).abs()
    return b.index_select(axis, (last - (last - index).abs()).clamp(min=0))
