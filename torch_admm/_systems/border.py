"""The x-update of a convolution whose scene goes on past the frame."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._common import fourier
from .._common.sizes import fast_length
from .._common.tensors import per_sample
from .._noise import repair
from .periodic import FILL_TRUST, PeriodicSystem

# What lies further inside the frame than the PSF's size and this says little about the border.
_REACH = 24
# Strips are worth their trouble if they hold under this share of the grid.
_MOST_IN_STRIPS = 0.7


class BorderSystem(PeriodicSystem):
    """A periodic system on a larger grid. The data term takes the rest as not measured."""

    padded = True

    def __init__(self, b: Tensor, psf: Tensor, symbol: Tensor, shape: Sequence[int]) -> None:
        self.frame, self.psf = tuple(b.shape[2:]), psf
        super().__init__(fourier.pad_to(b, shape), psf, symbol)

    def on_grid(self, measurements: Tensor) -> Tensor:
        whole = measurements.expand(-1, -1, *self.frame)
        return fourier.pad_to(whole, self.shape)

    def off_grid(self, values: Tensor) -> Tensor:
        return fourier.crop(values, self.frame)

    def likely_data(
        self, b: Tensor, certainty: Tensor, stiffness: Tensor, steps: Sequence[int]
    ) -> Tensor:
        return super().likely_data(blended(b, self.shape), certainty, stiffness, steps)

    def likely_border(self, b: Tensor, stiffness: Tensor, steps: Sequence[int]) -> Tensor | None:
        """`likely_data` for a frame with no holes, from strips along its edges, if that pays."""
        gaps = [whole - inside for whole, inside in zip(self.shape, self.frame, strict=True)]
        lengths = [
            fast_length(gap + 3 * (size + _REACH))
            for gap, size in zip(gaps, self.psf.shape[2:], strict=True)
        ]
        if sum(n / whole for n, whole in zip(lengths, self.shape, strict=True)) > _MOST_IN_STRIPS:
            return None
        whole = blended(b, self.shape).clone()
        for axis, length in enumerate(lengths):
            inside = length - gaps[axis]
            ends = _without_middle(b, 2 + axis, inside)
            shape = (*self.shape[:axis], length, *self.shape[axis + 1 :])
            strip, certain = (
                blended(ends, shape),
                fourier.pad_to(torch.ones_like(ends[:1, :1]), shape),
            )
            grid = type(self.spectra)(strip)
            signal = per_sample(FILL_TRUST * stiffness, b) * grid.power(grid.transfer(self.psf))
            found = repair.likely(strip, certain > 0, signal, steps, grid)
            gap = whole.narrow(2 + axis, self.frame[axis], gaps[axis])
            gap.copy_(found.narrow(2 + axis, inside, gaps[axis]))
        return whole


def _without_middle(b: Tensor, axis: int, length: int) -> Tensor:
    """Both ends of an axis in `length` values, which fade into each other in the middle third."""
    first, last = b.narrow(axis, 0, length), b.narrow(axis, b.shape[axis] - length, length)
    share = torch.linspace(-1, 2, length, dtype=b.dtype, device=b.device).clamp(0, 1)
    return first.lerp(last, share.reshape(-1, *[1] * (b.ndim - 1 - axis)))


def blended(b: Tensor, shape: Sequence[int]) -> Tensor:
    """b on a larger grid, continued by a straight line from each edge round to the opposite one."""
    for axis, (inside, whole) in enumerate(zip(b.shape[2:], shape, strict=True), start=2):
        steps = torch.arange(1, whole - inside + 1, dtype=b.dtype, device=b.device)
        share = (steps / (whole - inside + 1)).reshape(-1, *[1] * (b.ndim - 1 - axis))
        first, last = b.narrow(axis, 0, 1), b.narrow(axis, inside - 1, 1)
        b = torch.cat([b, last + share * (first - last)], axis)
    return b
