"""A blur whose unseen border is first guessed from the edges of the frame alone, which is quick."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._common import fourier
from ..._common.cg import Map, conjugate_gradient
from ..._common.sizes import fast_length
from ..._common.tensors import per_sample
from ..._noise import repair
from ..._operators import Blur
from ..._systems.border import BorderSystem
from ..._systems.periodic import FILL_TRUST

# Steps of conjugate gradients in each round of the gaps. A diagonal blur ties one gap to the other.
_SWEEPS = (5, 5, 5)
# Strips are worth their trouble if they hold under this share of the grid.
_MOST_IN_STRIPS = 0.7


class StripBlur(Blur):
    """A blur with an unknown boundary, for a frame with no holes and with even noise."""

    def __init__(self, psf: Tensor) -> None:
        super().__init__(psf, "unknown")

    def x_update(self, b: Tensor, x: Tensor, symbol: Tensor | None) -> BorderSystem:
        assert symbol is not None
        return _StripSystem(b, self._kernel(b), symbol, x.shape[2:])


class _StripSystem(BorderSystem):
    def imputed(
        self, b: Tensor, certainty: Tensor, stiffness: Tensor, steps: Sequence[int]
    ) -> Tensor:
        """Fill the gap of one axis at a time, if that pays.

        Within one gap, values are tied together by only a short piece of the filter, so conjugate
        gradients can run on a thin strip.
        """
        gaps = [whole - inside for whole, inside in zip(self.shape, self.frame, strict=True)]
        lengths = [fast_length(2 * gap) for gap in gaps]
        if sum(n / whole for n, whole in zip(lengths, self.shape, strict=True)) > _MOST_IN_STRIPS:
            return super().imputed(b, certainty, stiffness, steps)
        z = fourier.blended(b, self.shape)
        mean = z.mean(fourier.axes(z), keepdim=True)
        z = z - mean
        symbols = repair.precision_symbols(z, per_sample(FILL_TRUST * stiffness, b) * self.AtA)
        precision = self.spectra.filtering(symbols[0])
        kernels = [self.decode(self.spectra.from_real(symbol)) for symbol in symbols]
        filters = [
            [self._within_gap(kernel, axis, length) for kernel in kernels]
            for axis, length in enumerate(lengths, start=2)
        ]
        for sweep in _SWEEPS:
            for axis, (inside, gap) in enumerate(zip(self.frame, gaps, strict=True), start=2):
                pull = -precision(z).narrow(axis, inside, gap)
                matrix, preconditioner = filters[axis - 2]
                change = conjugate_gradient(matrix, preconditioner, pull, max_iter=sweep)[0]
                z.narrow(axis, inside, gap).add_(change)
        z = z + mean
        fourier.crop(z, self.frame).copy_(b)
        return z

    def _within_gap(self, kernel: Tensor, axis: int, length: int) -> Map:
        """Cut a symmetric filter down to one for values that span at most half of `length`."""
        half = length // 2
        piece = torch.cat([kernel.narrow(axis, 0, half), kernel.narrow(axis, -half, half)], axis)
        grid = type(self.spectra)(piece)
        multiply = grid.filtering(grid.real_part(grid.encode(piece)))
        return lambda v: multiply(fourier.pad_to(v, grid.shape)).narrow(axis, 0, v.shape[axis])
