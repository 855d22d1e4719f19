"""A framelet of one level whose bands each have a scale, for voxels and for photographs."""

import itertools
import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from .._common import fourier
from . import colour
from .framelet import FILTERS, Framelet
from .stencil import Band, Stencil

# Photographs have far less in some bands than noise has. These scales go by a band's orders of
# difference along the two axes, the lower first. `scripts/fits/colour.py` learns them.
PHOTO_SCALES: dict[tuple[int, ...], float] = {
    (0, 1): 0.76,
    (0, 2): 0.44,
    (1, 1): 1.5,
    (1, 2): 2.43,
    (2, 2): 1.62,
}


class ScaledFramelet(Framelet):
    """An isotropic framelet whose differences are derivatives, in units of the finest `spacing`.

    `by_order` scales the bands further. With `opponent` it acts on luminance and the two chromas;
    that change of basis is orthonormal, so it drops out of the symbol.
    """

    coefficient_shape = Framelet.coefficient_shape

    def __init__(
        self,
        kind: str,
        spacing: Sequence[float],
        by_order: Mapping[tuple[int, ...], float] | None = None,
        *,
        couple_channels: bool = False,
        opponent: bool = False,
    ) -> None:
        super().__init__(kind, isotropic=True, couple_channels=couple_channels)
        low_pass, *others = itertools.product(range(len(FILTERS[kind])), repeat=len(spacing))
        # Each band's order of difference along each axis.
        self.orders, self.opponent = [*others, low_pass], opponent
        self.scales = [
            (by_order or {}).get(tuple(sorted(band)), 1.0)
            * math.prod((min(spacing) / size) ** n for size, n in zip(spacing, band, strict=True))
            for band in self.orders
        ]

    def forward(self, x: Tensor) -> Tensor:
        return self._scaled(super().forward(colour.to_opponent(x) if self.opponent else x))

    def adjoint(self, y: Tensor) -> Tensor:
        x = super().adjoint(self._scaled(y))
        return colour.to_rgb(x) if self.opponent else x

    def symbol(self, x: Tensor) -> Tensor:
        # The filters' powers are the terms of (cos² + sin²)ⁿ.
        n, powers = len(FILTERS[self.kind]) - 1, []
        for frequency in fourier.frequencies(x):
            low = torch.cos(math.pi * frequency).square()
            powers.append([math.comb(n, k) * low ** (n - k) * (1 - low) ** k for k in range(n + 1)])
        terms = [
            math.prod((axis[k] for axis, k in zip(powers, band, strict=True)), start=scale**2)
            for scale, band in zip(self.scales, self.orders, strict=True)
        ]
        return x.new_zeros(()) + sum(terms)

    def _scaled(self, y: Tensor) -> Tensor:
        bands = zip(self.scales, y.unbind(1), strict=True)
        return torch.stack([scale * band for scale, band in bands], 1)

    def _bands(self, rank: int) -> tuple[Band, ...]:
        # On the row filters, so that bands still share their other filters.
        return tuple(
            (*others, tuple((offset, scale * tap) for offset, tap in row))
            for scale, (*others, row) in zip(self.scales, super()._bands(rank), strict=True)
        )

    def _stencil(self, x: Tensor) -> Stencil | None:
        stencil = super()._stencil(x)
        return stencil and stencil._replace(opponent=self.opponent)
