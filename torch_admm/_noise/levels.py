"""How the noise of one image depends on its brightness."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._common import fourier
from .._common.sizes import fast_length
from . import estimate, repair

# By the number of spatial axes: how far the prediction of a value looks.
_REACH = {1: 4, 2: 3, 3: 2}
# Edges and stars are far stronger than a scene's average, and must not pass for noise either.
_CAUTION = 30.0
# The darkest level leaves out this share of the blocks.
_DARKEST = 0.02
# The variance must grow this many times over. Clipping at black alone makes it three.
_LEAST_GROWTH = 4.0
# How much better than even noise the line must fit, in absolute log errors summed over the blocks.
_LEAST_EVIDENCE = 8.0
# The median log error of a block is 0.2 to 0.4 from chance alone. Texture and JPEG give more.
_LOOSEST_FIT = 0.5
# These many values and blocks are enough for a median and for a line.
_SAMPLE, _MOST_BLOCKS = 4096, 1000
# Of a b near 1, well above float32's rounding.
_LEAST_NOISE = 1e-4
# If fewer values than this share vary at all, they may be the faults.
_LEAST_LIVELY = 0.02
_FILL_STEPS = (8,)


class NoiseCurve(NamedTuple):
    """The variance at the level b is `dark_variance + gain·(b − dark)`."""

    dark: float
    dark_variance: float
    gain: float

    def variance(self, level: Tensor) -> Tensor:
        return self.dark_variance + self.gain * (level - self.dark).clamp(min=0)

    def variance_at(self, level: float) -> float:
        return self.dark_variance + self.gain * max(level - self.dark, 0.0)


def surprise_filter(psf: Tensor, signal_to_noise: float) -> Tensor:
    """A small filter that takes from each value what its neighbours predict under this blur.

    `psf` is (1, 1, *size), and the result too. Its centre is 1.
    """
    rank, psf = psf.ndim - 2, psf.detach().cpu().double()
    side, grid = 2 * _REACH[rank] + 1, [8 * _REACH[rank] + 8] * rank
    roughness = fourier.laplacian(psf.new_empty((1, 1, *grid))) + 1e-2
    power = _CAUTION * repair.SCENE_POWER * signal_to_noise**2 / roughness**1.5
    covariance = fourier.irfft(1 + power * estimate.blur_gain(psf, grid), grid)[0, 0]
    places = torch.cartesian_prod(*[torch.arange(side, device="cpu")] * rank).reshape(-1, rank)
    matrix = covariance[tuple((places[:, None] - places).unbind(-1))]
    # A huge common variance makes the filter blind to a constant.
    inverse = torch.linalg.inv(matrix + 1e3 * matrix[0, 0])
    taps = inverse[len(places) // 2] / inverse.diagonal()[len(places) // 2]
    return (taps - taps.mean()).reshape(1, 1, *[side] * rank)


def convolved(b: Tensor, kernel: Tensor) -> Tensor:
    """b under a filter, with the frame mirrored at its edges."""
    whole = _mirrored(b, kernel.shape[2:])
    H = fourier.transfer(kernel.to(b.dtype).to(b.device), whole.shape[2:])
    return fourier.crop(fourier.multiply(whole, H), b.shape[2:])


def mirrored_fill(b: Tensor, trusted: Tensor, psf: Tensor, signal: float) -> Tensor:
    """`repair.likely` for a frame that does not wrap around. Its holes must be roughly filled."""
    margins = [4 * _REACH[b.ndim - 2]] * (b.ndim - 2)
    whole = _mirrored(b, margins)
    gain = estimate.blur_gain(psf.to(b.dtype).to(b.device), whole.shape[2:])
    trusted = fourier.pad_to(trusted, whole.shape[2:])
    return fourier.crop(repair.likely(whole, trusted, signal * gain, _FILL_STEPS), b.shape[2:])


def _mirrored(b: Tensor, margins: Sequence[int]) -> Tensor:
    """b at the origin of a periodic grid, with half of each margin on either side."""
    for axis, (length, margin) in enumerate(zip(b.shape[2:], margins, strict=True), start=2):
        index = torch.arange(length, fast_length(length + margin), device=b.device)
        index = torch.where(index < length + len(index) // 2, index, index - length - len(index))
        period = max(2 * length - 2, 1)
        b = torch.cat(
            [b, b.index_select(axis, torch.minimum(index % period, -index % period))], axis
        )
    return b


def some_of(values: Tensor, kept: Tensor | None) -> Tensor:
    """A few thousand of the values, spread evenly, on the CPU."""
    count = values.numel()
    # A large prime stride falls in step with no row.
    index = torch.arange(min(count, _SAMPLE), device=values.device) * 1_000_003 % count
    chosen = values.take(index).cpu()
    return chosen if kept is None else chosen[kept.take(index).cpu()]


def typical_size(values: Tensor, kept: Tensor | None) -> float:
    """The σ of most values, whatever the rest do. Those of a perfectly flat region do not count."""
    sizes = some_of(values, kept).abs()
    sizes = sizes[sizes > _LEAST_NOISE / 10]
    enough = len(sizes) > min(values.numel(), _SAMPLE) * _LEAST_LIVELY
    return float(sizes.median()) / estimate.MEDIAN_MODULUS if enough else 0.0


def quantum(b: Tensor, kept: Tensor | None) -> float:
    """The step between neighbouring values: one count, one grey level, or next to nothing."""
    values = some_of(b, kept)
    distinct = values.unique()
    steps = distinct.diff() if 4 * len(distinct) < len(values) else distinct[:0]
    # If hardly any values differ, those that do may be the faults.
    return float(steps.min()) if len(steps) > 1 else _LEAST_NOISE


def rough_noise(b: Tensor, kept: Tensor | None) -> tuple[float, float]:
    """The noise and the contrast of b, within a factor of a few, whatever its outliers."""
    values = some_of(b, kept)
    if len(values) < 3 or b.shape[-1] < 3:
        return 1.0, 1.0
    spread = float(values.clamp(*values.quantile(values.new_tensor([0.005, 0.995]))).std())
    rows = b.flatten(0, -2)
    rows = rows[:: max(1, rows.numel() // (4 * _SAMPLE))]
    noise = typical_size(rows.diff(n=2), None) / 6**0.5
    noise = max(noise, quantum(b, kept) / 3, 1e-3 * spread)
    return noise, max(spread, noise)


def blocks(b: Tensor, surprise: Tensor, kept: Tensor | None) -> tuple[Tensor, Tensor]:
    """The mean and the noise's variance of each block that is mostly measured, as flat lists."""
    if kept is None:
        means, variances = block_means(b).flatten(), block_means(surprise.square()).flatten()
    else:
        share = block_means(kept.to(b.dtype))
        means, variances = (
            (block_means(values * kept) / share)[share > 0.7] for values in (b, surprise.square())
        )
    means, variances = means.cpu(), variances.cpu()
    if len(means) <= _MOST_BLOCKS:
        return means, variances
    chosen = torch.arange(len(means), device="cpu") % (len(means) // _MOST_BLOCKS + 1) == 0
    chosen[means.topk(_MOST_BLOCKS // 10).indices] = True
    return means[chosen], variances[chosen]


def block_means(values: Tensor) -> Tensor:
    """Of (1, C, *spatial), as (1, C, *blocks)."""
    sides = [min(estimate.BLOCK_SIDES[values.ndim - 2], length) for length in values.shape[2:]]
    pool = (F.avg_pool1d, F.avg_pool2d, F.avg_pool3d)[values.ndim - 3]
    return pool(values, sides)


def darkest(means: Tensor) -> float:
    return float(means.flatten().kthvalue(math.ceil(_DARKEST * means.numel())).values)


def fitted_curve(means: Tensor, variances: Tensor) -> NoiseCurve | None:
    """From flat lists of blocks, if their variance clearly grows in a line with their mean."""
    means, variances = means.cpu().double(), variances.cpu().double()
    if len(means) < 2 * _LEAST_EVIDENCE:
        return None
    dark = darkest(means)
    heights = (means - dark).clamp(min=0)
    if not (span := float(heights.max())) > 0 or not variances.max() > 0:
        return None
    # Blocks with no photon at all have no variance, which has no logarithm.
    least = 1e-3 * float(variances.mean())
    lit = variances > 30 * least
    if lit.sum() < _LEAST_EVIDENCE:
        return None
    # Each row tries one height at which the variance has doubled. The first is even noise.
    knees = span * torch.logspace(1, -7, 41, dtype=torch.float64, device="cpu")[:, None]
    knees[0] *= 1e6
    gains = (variances[lit] / (heights[lit] + knees)).median(1, keepdim=True).values
    errors = ((variances + least) / (gains * (heights + knees) + least)).log().abs()
    # A few bright blocks would count for nothing beside a wide, dark background.
    ranks = torch.bucketize(heights, span * torch.logspace(-3, 0, 10, device="cpu").double())
    weights = torch.bincount(ranks)[ranks].clamp(min=_LEAST_EVIDENCE).double() ** -0.5
    costs = errors @ weights
    best = int(costs.argmin())
    knee, gain = float(knees[best]), float(gains[best])
    bright = float(heights.topk(4).values[-1])
    if (
        (bright + knee) / knee < _LEAST_GROWTH
        or (errors[0] - errors[best]).sum() < _LEAST_EVIDENCE
        or costs[best] > 0.75 * costs[0]
        or errors[best, lit].median() > _LOOSEST_FIT
    ):
        return None
    return NoiseCurve(dark, gain * knee, gain)


def curve_for_gain(means: Tensor, variances: Tensor, gain: float, dark: float) -> NoiseCurve:
    """The line of a known slope through the darker half of the blocks."""
    darker = means <= means.median()
    above = gain * (means[darker] - dark).clamp(min=0)
    return NoiseCurve(
        dark, max(float((variances[darker] - above).mean().nan_to_num(0.0)), 0.0), gain
    )
