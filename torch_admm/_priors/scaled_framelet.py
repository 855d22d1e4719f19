"""A framelet of one level whose bands each have a gain."""

import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._common import fourier
from .framelet import FILTERS, Framelet
from .stencil import Band


def band_orders(kind: str, rank: int) -> list[tuple[int, ...]]:
    """Each band's order of difference along each axis, in the framelet's sequence."""
    low_pass, *others = itertools.product(range(len(FILTERS[kind])), repeat=rank)
    return [*others, low_pass]


def spacing_gains(kind: str, spacing: Sequence[float]) -> list[float]:
    """Differences become derivatives, in units of the finest spacing."""
    return [
        math.prod((min(spacing) / size) ** order for size, order in zip(spacing, band, strict=True))
        for band in band_orders(kind, len(spacing))
    ]


class ScaledFramelet(Framelet):
    """`gains` are in the order of `band_orders`."""

    def __init__(
        self, gains: Sequence[float], kind: str = "linear", *, couple_channels: bool = False
    ) -> None:
        super().__init__(kind, isotropic=True, couple_channels=couple_channels)
        self.gains = list(gains)

    def forward(self, x: Tensor) -> Tensor:
        return self._amplified(super().forward(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return super().adjoint(self._amplified(y))

    def symbol(self, x: Tensor) -> Tensor:
        # The filters' powers are the terms of (cos² + sin²)ⁿ.
        n, powers = len(FILTERS[self.kind]) - 1, []
        for frequency in fourier.frequencies(x):
            low = torch.cos(math.pi * frequency).square()
            powers.append([math.comb(n, k) * low ** (n - k) * (1 - low) ** k for k in range(n + 1)])
        terms = [
            math.prod((axis[k] for axis, k in zip(powers, band, strict=True)), start=gain**2)
            for gain, band in zip(self.gains, band_orders(self.kind, len(powers)), strict=True)
        ]
        return x.new_zeros(()) + sum(terms)

    def _amplified(self, y: Tensor) -> Tensor:
        bands = zip(self.gains, y.unbind(1), strict=True)
        return torch.stack([gain * band for gain, band in bands], 1)

    def _bands(self, rank: int) -> tuple[Band, ...]:
        # On the row filters, so that bands still share their other filters.
        return tuple(
            (*others, tuple((offset, gain * tap) for offset, tap in row))
            for gain, (*others, row) in zip(self.gains, super()._bands(rank), strict=True)
        )
