"""The framelet of an RGB photograph."""

import itertools
import math

import torch
from torch import Tensor

from .._common import fourier
from .._kernels.stencil import Band
from . import colour
from .framelet import Framelet

# By a band's orders of difference along the two axes, the lower first.
# `scripts/fit_colour.py` learns them.
GAINS = {(0, 1): 0.76, (0, 2): 0.44, (1, 1): 1.5, (1, 2): 2.43, (2, 2): 1.62}
# The orders of the framelet's bands, in its sequence. The low-pass band has a gain of 1.
_ORDERS = [*list(itertools.product(range(3), repeat=2))[1:], (0, 0)]


class GainedFramelet(Framelet):
    """Each band has a gain of its own, for photographs have far less in some than noise has."""

    def __init__(self, gains: dict[tuple[int, int], float] = GAINS) -> None:
        super().__init__(isotropic=True)
        self.gains = [gains.get((min(orders), max(orders)), 1.0) for orders in _ORDERS]

    def forward(self, x: Tensor) -> Tensor:
        return self._amplified(super().forward(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return super().adjoint(self._amplified(y))

    def symbol(self, x: Tensor) -> Tensor:
        low_passes = (torch.cos(math.pi * f).square() for f in fourier.frequencies(x))
        down, across = ((c * c, 2 * c * (1 - c), (1 - c).square()) for c in low_passes)
        terms = [g**2 * down[i] * across[j] for g, (i, j) in zip(self.gains, _ORDERS, strict=True)]
        return sum(terms[1:], terms[0])

    def _amplified(self, y: Tensor) -> Tensor:
        bands = zip(self.gains, y.unbind(1), strict=True)
        return torch.stack([gain * band for gain, band in bands], 1)

    def _bands(self, rank: int) -> tuple[Band, ...]:
        # On the row filters, so that bands still share their column filters.
        return tuple(
            (column, tuple((offset, gain * tap) for offset, tap in row))
            for gain, (column, row) in zip(self.gains, super()._bands(rank), strict=True)
        )

    def _built_in(self) -> bool:
        return True


class ColourFramelet(GainedFramelet):
    """Shrinks luminance and the two chromas apart. Chroma has little detail to lose.

    The change of basis is orthonormal, so it drops out of the symbol.
    """

    def forward(self, x: Tensor) -> Tensor:
        return super().forward(colour.to_opponent(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return colour.to_rgb(super().adjoint(y))
