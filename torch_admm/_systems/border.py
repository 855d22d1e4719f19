"""The x-update of a convolution whose scene goes on past the frame."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._common import fourier
from .base import Padded
from .periodic import PeriodicSystem
from .rim import Rim, strip_lengths

# A `Rim` transforms its strips twice a step. With more of the grid in them, nothing is saved.
_MOST_IN_RIM = 0.3


class BorderSystem(Padded, PeriodicSystem):
    """A periodic system on a larger grid. The data term takes the rest as not measured."""

    def __init__(self, b: Tensor, psf: Tensor, symbol: Tensor, shape: Sequence[int]) -> None:
        self.frame, self.psf = tuple(b.shape[2:]), psf
        super().__init__(fourier.pad_to(b, shape), psf, symbol)

    def imputed(
        self, b: Tensor, certainty: Tensor, stiffness: Tensor, steps: Sequence[int]
    ) -> Tensor:
        return super().imputed(blended(b, self.shape), certainty, stiffness, steps)

    def rim(self, like: Tensor) -> Rim | None:
        lengths = zip(strip_lengths(self.psf, self.frame, self.shape), self.shape, strict=True)
        if sum(n / whole for n, whole in lengths) > _MOST_IN_RIM:
            return None
        return Rim(self.psf, self.frame, like, type(self.spectra))


def blended(b: Tensor, shape: Sequence[int]) -> Tensor:
    """b on a larger grid, continued by a straight line from each edge round to the opposite one."""
    for axis, (inside, whole) in enumerate(zip(b.shape[2:], shape, strict=True), start=2):
        steps = torch.arange(1, whole - inside + 1, dtype=b.dtype, device=b.device)
        share = (steps / (whole - inside + 1)).reshape(-1, *[1] * (b.ndim - 1 - axis))
        first, last = b.narrow(axis, 0, 1), b.narrow(axis, inside - 1, 1)
        b = torch.cat([b, last + share * (first - last)], axis)
    return b
