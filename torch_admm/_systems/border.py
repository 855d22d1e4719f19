"""The x-update of a convolution whose scene goes on past the frame."""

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
