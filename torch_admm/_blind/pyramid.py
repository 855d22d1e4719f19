"""Windows of an image, and a PSF, at each scale from coarse to fine.

Images are (B, windows, H, W), and their PSFs (B, 1, size, size) with an odd size.
"""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._common.devices import matmul
from .._common.sizes import fast_length

ZOOM = 2**0.5
# The largest PSF spans this many pixels at the coarsest scale.
_COARSEST = 7
# A PSF ends where this share of its mass is left outside, on each side.
_TAIL = 0.004
# Values under this share of the peak are left out of a result.
_NOTHING = 0.002
_TINY = 1e-12
# It may grow by this share and this many pixels at each scale.
_GROWTH, _ROOM = 0.15, 3


class PyramidLevel(NamedTuple):
    """This is one scale. `b` has unit contrast, and `trusted` is 0 where clipped or filled."""

    b: Tensor
    trusted: Tensor
    sigma: Tensor  # (B,)
    scale: float
    limit: int  # the size of the largest PSF

    def coarser(self, steps: int) -> "PyramidLevel":
        scale = ZOOM**-steps
        # Even sizes, for the network works on blocks of 2 × 2 pixels.
        shape = [max(2, int(length * scale) // 2 * 2) for length in self.b.shape[2:]]
        b, trusted = (_shrunk(values, scale, shape) for values in (self.b, self.trusted))
        trusted = (2 * trusted - 1).clamp(0, 1)
        return PyramidLevel(b, trusted, self.sigma * scale, scale, self.coarser_limit(steps))

    def coarser_limit(self, steps: int) -> int:
        return 2 * math.ceil((self.limit * ZOOM**-steps - 1) / 2) + 1

    def repeated(self, count: int) -> "PyramidLevel":
        """Repeat the one sample several times."""
        b, trusted, sigma = (values.expand(count, *values.shape[1:]) for values in self[:3])
        return self._replace(b=b, trusted=trusted, sigma=sigma)


def finest(b: Tensor, trusted: Tensor, sigma: Tensor, limit: int) -> PyramidLevel:
    b = b - b.mean((2, 3), keepdim=True)
    # Broad shading says nothing about the height of the edges.
    detail = b - between_matrices(b, [_gaussian(length, b) for length in b.shape[2:]])
    contrast = torch.maximum(detail.square().mean((1, 2, 3)).sqrt(), sigma)
    return PyramidLevel(b / contrast[:, None, None, None], trusted, sigma / contrast, 1.0, limit)


def depth(limit: int) -> int:
    """Count the coarser scales that a PSF of this size needs."""
    return max(0, round(math.log(limit / _COARSEST, ZOOM)))


def at_finer_scale(psf: Tensor, limit: int) -> Tensor:
    """Resample a PSF to the next finer scale, with room to grow."""
    psf = boxed(psf)
    low, high = ends(psf)
    reach = ZOOM * float((high - low).max() + 1) / 2
    size = min(limit, 2 * math.ceil((1 + _GROWTH) * reach + _ROOM) + 1)
    places = offsets(size, psf)[:, None] / ZOOM
    linear = (1 - (places - offsets(psf.shape[-1], psf)).abs()).clamp(min=0)
    return normalised(between_matrices(psf, [linear, linear]))


def reduced(psf: Tensor, steps: int) -> Tensor:
    """Resample a PSF to a scale that is so many steps coarser."""
    scale = ZOOM**-steps
    places = offsets(2 * math.ceil(psf.shape[-1] // 2 * scale) + 1, psf)[:, None]
    linear = (1 - (places - scale * offsets(psf.shape[-1], psf)).abs()).clamp(min=0)
    return normalised(between_matrices(psf, [linear, linear]))


def likeness(psfs: Tensor, other: Tensor) -> Tensor:
    """Correlate some PSFs with another, at the best whole shift."""
    grid = [fast_length(psfs.shape[-1] + other.shape[-1])] * 2
    cross = torch.fft.rfft2(psfs, grid) * torch.fft.rfft2(other, grid).conj()
    peaks = torch.fft.irfft2(cross, grid).amax((1, 2, 3))
    return peaks / (psfs.square().sum((1, 2, 3)) * other.square().sum()).sqrt()


def averaged(psf: Tensor, other: Tensor) -> Tensor:
    """Average two PSFs, at the whole shift at which they agree best."""
    size = 2 * max(psf.shape[-1], other.shape[-1]) + 1
    psf, other = squared_off(psf, size), squared_off(other, size)
    cross = torch.fft.irfft2(torch.fft.rfft2(psf) * torch.fft.rfft2(other).conj(), (size, size))
    return on_centroid((psf + other.roll(divmod(int(cross.argmax()), size), (2, 3))) / 2)


def boxed(psf: Tensor) -> Tensor:
    """Move a PSF by whole pixels, so that it has the same room on either side in all channels."""
    low, high = ends(psf[:, :1])
    # Another channel may leave the square altogether.
    return shifted(psf + _TINY, ((low + high) / 2).trunc())


def on_centroid(psf: Tensor) -> Tensor:
    """Put a PSF's centroid on its middle pixel, with no more room than that needs."""
    psf = F.pad(psf, [psf.shape[-1] // 2] * 4)
    index = offsets(psf.shape[-1], psf)
    psf = shifted(psf, (torch.cat([psf.sum(3), psf.sum(2)], 1) * index).sum(2).round())
    used = psf[0, 0] > _NOTHING * psf.max()
    reach = int(torch.where(used.any(0) | used.any(1), index.abs(), 0).max())
    return squared_off(psf * used, 2 * reach + 1)


def squared_off(psf: Tensor, size: int) -> Tensor:
    """Pad or cut a PSF to a square, about its middle."""
    down, across = ((size - length) // 2 for length in psf.shape[2:])
    return normalised(F.pad(psf, (across, across, down, down)))


def shifted(psf: Tensor, by: Tensor) -> Tensor:
    """Move the whole offset `by`, (B, 2), to the centre of each PSF."""
    index = offsets(psf.shape[-1], psf)
    rows, columns = ((index[:, None] + at[:, None, None, None] == index).to(psf) for at in by.T)
    return normalised(between_matrices(psf, [rows, columns]))


def ends(psf: Tensor) -> tuple[Tensor, Tensor]:
    """Find a PSF's first and last offsets along each axis, as (B, 2)."""
    profiles, half = torch.cat([psf.sum(3), psf.sum(2)], 1), psf.shape[-1] // 2
    before, after = ((p.cumsum(2) < _TAIL).sum(2).to(psf) for p in (profiles, profiles.flip(2)))
    return before - half, half - after


def extent(psf: Tensor) -> int:
    """Return the longer side of one PSF, in pixels."""
    low, high = ends(psf)
    return int((high - low).max()) + 1


def normalised(psf: Tensor) -> Tensor:
    return psf / psf.sum((-2, -1), keepdim=True)


def point(size: int, like: Tensor) -> Tensor:
    """Return the PSF of no blur."""
    return F.pad(like.new_ones(like.shape[0], 1, 1, 1), [size // 2] * 4)


def offsets(size: int, like: Tensor) -> Tensor:
    return torch.arange(size, dtype=like.dtype, device=like.device) - size // 2


def _shrunk(values: Tensor, scale: float, shape: list[int]) -> Tensor:
    if scale == 1:
        return values[..., : shape[0], : shape[1]]
    filters = []
    for new, old in zip(shape, values.shape[2:], strict=True):
        distance = offsets(new, values)[:, None] - scale * offsets(old, values)
        lanczos = distance.sinc() * (distance / 2).sinc() * (distance.abs() < 2)
        filters.append(lanczos / lanczos.sum(1, keepdim=True))
    return between_matrices(values, filters)


def _gaussian(length: int, like: Tensor) -> Tensor:
    index = offsets(length, like)
    weights = (-((index[:, None] - index) / (length / 16)).square() / 2).exp()
    return weights / weights.sum(1, keepdim=True)


def between_matrices(values: Tensor, matrices: list[Tensor]) -> Tensor:
    return matmul(matmul(matrices[0], values), matrices[1].mT)
