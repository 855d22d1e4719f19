"""The x-update of a convolution whose scene goes on past the frame.

For an unknown boundary the layer solves on a larger periodic grid, and treats b as not measured
outside the frame. That part is first filled in by a smooth guess, and then follows Ax. The PSF may
be larger than b. A step takes four FFTs rather than two, except in inference with `Fixed` and the
kernels on a large frame. The scene outside the frame settles slowly, so with `weight` use
`Tolerance(1e-4)` or `Fixed`. Under noise of over 2% of the contrast, an untuned layer takes at
least eight steps.
"""

from collections.abc import Sequence

from torch import Tensor

from .._common import fourier
from .base import Padded
from .periodic import PeriodicSystem
from .rim import Rim, strip_lengths

# A `Rim` transforms its strips twice a step. With more of the grid in them, nothing is saved.
_MOST_IN_RIM = 0.3


class BorderSystem(Padded, PeriodicSystem):
    """A periodic system on a larger grid. The data term takes the rest as not measured."""

    def __init__(
        self, b: Tensor, psf: Tensor, symbol: Tensor, shape: Sequence[int], frames: int = 1
    ) -> None:
        self.frame, self.psf = tuple(b.shape[2:]), psf
        super().__init__(fourier.pad_to(b, shape), psf, symbol, frames)

    def rim(self, like: Tensor) -> Rim | None:
        lengths = zip(strip_lengths(self.psf, self.frame, self.shape), self.shape, strict=True)
        if sum(n / whole for n, whole in lengths) > _MOST_IN_RIM:
            return None
        return Rim(self.psf, self.frame, like, type(self.spectra))
