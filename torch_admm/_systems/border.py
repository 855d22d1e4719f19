"""The x-update of a convolution whose scene goes on past the frame."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._common import fourier
from .periodic import PeriodicSystem


class BorderSystem(PeriodicSystem):
    """A periodic system on a larger grid. The data term takes the rest as not measured."""

    padded = True

    def __init__(self, b: Tensor, psf: Tensor, symbol: Tensor, shape: Sequence[int]) -> None:
        self.frame = tuple(b.shape[2:])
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


def blended(b: Tensor, shape: Sequence[int]) -> Tensor:
    """b on a larger grid, continued by a straight line from each edge round to the opposite one."""
    for axis, (inside, whole) in enumerate(zip(b.shape[2:], shape, strict=True), start=2):
        steps = torch.arange(1, whole - inside + 1, dtype=b.dtype, device=b.device)
        share = (steps / (whole - inside + 1)).reshape(-1, *[1] * (b.ndim - 1 - axis))
        first, last = b.narrow(axis, 0, 1), b.narrow(axis, inside - 1, 1)
        b = torch.cat([b, last + share * (first - last)], axis)
    return b
