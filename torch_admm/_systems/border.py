"""The x-update of a convolution whose scene goes on past the frame."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._common import fourier
from .._common.cg import Map, conjugate_gradient
from .._common.sizes import fast_length
from .._common.tensors import per_sample
from .._noise import repair
from .base import Padded
from .periodic import FILL_TRUST, PeriodicSystem
from .rim import Rim, strip_lengths

# Steps of conjugate gradients in each round of the gaps. A diagonal blur ties one gap to the other.
_SWEEPS = (5, 5, 5)
# Strips are worth their trouble if they hold under this share of the grid.
_MOST_IN_STRIPS = 0.7
# Those of a `Rim` are transformed twice a step. With more of the grid in them, nothing is saved.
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

    def imputed_border(self, b: Tensor, stiffness: Tensor) -> Tensor | None:
        """`imputed` for a frame with no holes, one axis's gap at a time, if that pays.

        Within one gap, values are tied together by only a short piece of the filter, so conjugate
        gradients can run on a thin strip.
        """
        gaps = [whole - inside for whole, inside in zip(self.shape, self.frame, strict=True)]
        lengths = [fast_length(2 * gap) for gap in gaps]
        if sum(n / whole for n, whole in zip(lengths, self.shape, strict=True)) > _MOST_IN_STRIPS:
            return None
        z = blended(b, self.shape)
        mean = z.mean(fourier.axes(z), keepdim=True)
        z = z - mean
        symbols = repair.precision_symbols(z, per_sample(FILL_TRUST * stiffness, b) * self.AtA)
        precision = self.spectra.filtering(symbols[0])
        kernels = [self.decode(self.spectra.from_real(symbol)) for symbol in symbols]
        filters = [
            [self._within_gap(kernel, axis, length) for kernel in kernels]
            for axis, length in enumerate(lengths, start=2)
        ]
        for steps in _SWEEPS:
            for axis, (inside, gap) in enumerate(zip(self.frame, gaps, strict=True), start=2):
                pull = -precision(z).narrow(axis, inside, gap)
                matrix, preconditioner = filters[axis - 2]
                change = conjugate_gradient(matrix, preconditioner, pull, max_iter=steps)[0]
                z.narrow(axis, inside, gap).add_(change)
        z = z + mean
        fourier.crop(z, self.frame).copy_(b)
        return z

    def _within_gap(self, kernel: Tensor, axis: int, length: int) -> Map:
        """A symmetric filter of the whole grid, for values that span at most half of `length`."""
        half = length // 2
        piece = torch.cat([kernel.narrow(axis, 0, half), kernel.narrow(axis, -half, half)], axis)
        grid = type(self.spectra)(piece)
        multiply = grid.filtering(grid.real_part(grid.encode(piece)))
        return lambda v: multiply(fourier.pad_to(v, grid.shape)).narrow(axis, 0, v.shape[axis])


def blended(b: Tensor, shape: Sequence[int]) -> Tensor:
    """b on a larger grid, continued by a straight line from each edge round to the opposite one."""
    for axis, (inside, whole) in enumerate(zip(b.shape[2:], shape, strict=True), start=2):
        steps = torch.arange(1, whole - inside + 1, dtype=b.dtype, device=b.device)
        share = (steps / (whole - inside + 1)).reshape(-1, *[1] * (b.ndim - 1 - axis))
        first, last = b.narrow(axis, 0, 1), b.narrow(axis, inside - 1, 1)
        b = torch.cat([b, last + share * (first - last)], axis)
    return b
