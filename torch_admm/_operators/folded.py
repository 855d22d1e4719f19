"""A blur with an unknown boundary, for a PSF that must not set the size of the problem."""

from torch import Tensor

from .._common import fourier
from .._common.sizes import fast_length
from .._priors import Prior
from .._systems import System
from .._systems.folded import FoldedSystem
from .blur import Blur

# Beyond each end of the stack, so many planes shine into it just as they should.
_TRUE_PLANES = 3
# Sideways the gap is this share of the frame, and at least so many pixels.
_GAP_SHARE, _LEAST_GAP = 1 / 24, 12


class FoldedBlur(Blur):
    """Only for the iteration. Light from further away is left to nearer places to imitate."""

    def __init__(self, psf: Tensor) -> None:
        super().__init__(psf, "unknown")

    def _grid(self, b: Tensor) -> list[int]:
        depth, *sides = b.shape[2:]
        gaps = (max(_LEAST_GAP, int(_GAP_SHARE * side)) for side in sides)
        across = [fast_length(side + gap) for side, gap in zip(sides, gaps, strict=True)]
        return [_smooth_length(depth + self._reach(b) + 1), *across]

    def _reach(self, b: Tensor) -> int:
        """In depth, of the part of the PSF that ties the stack to itself and its nearest planes."""
        return min(self._size(b)[0] // 2, b.shape[2] - 1) + _TRUE_PLANES

    def _domain(self, b: Tensor, prior: Prior) -> Tensor:
        return b.new_zeros(()).expand(*b.shape[:2], *self._grid(b))

    def _frame(self, x: Tensor, b: Tensor) -> Tensor:
        return fourier.crop(x, b.shape[2:])

    def _closed_form(self, b: Tensor, x: Tensor, symbol: Tensor) -> System | None:
        psf = self._kernel(b)
        first = max(psf.shape[2] // 2 - self._reach(b), 0)
        psf = psf[:, :, first : psf.shape[2] // 2 * 2 + 1 - first]
        return FoldedSystem(b, fourier.within(psf, x.shape[2:]), symbol, x.shape[2:])


def _smooth_length(least: int) -> int:
    """Depths are small, so a factor of 7 is better than the next multiple of 4."""
    return min(fast_length(least), next(n for n in range(least, least + 15) if n % 14 == 0))
