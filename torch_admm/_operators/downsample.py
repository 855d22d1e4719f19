"""Blur and decimation."""

from typing import Any

from torch import Tensor

from .._common import checks
from .._common.public import public
from .._systems import AliasedSystem, System
from .base import Operator
from .blur import Blur


@public
class Downsample(Operator):
    """A periodic blur, then every `factor`-th sample from index 0, for super-resolution.

    The PSF is on the fine grid, as for `Blur`. Each axis of x is a multiple of `factor`.
    """

    _pictorial = True

    def __init__(self, psf: Any, factor: int) -> None:
        super().__init__()
        self.blur = Blur(psf)
        self.factor = checks.count("factor", factor)

    @property
    def psf(self) -> Tensor:
        return self.blur.psf

    def forward(self, x: Tensor) -> Tensor:
        blurred = self.blur(x)
        if any(length % self.factor for length in x.shape[2:]):
            raise ValueError(
                f"x must have spatial sizes that are multiples of factor={self.factor}, got "
                f"{tuple(x.shape[2:])}; crop or pad it"
            )
        return blurred[self._kept(x)]

    def adjoint(self, y: Tensor) -> Tensor:
        checks.signal("y", y)
        spread = self._blank(y)
        spread[self._kept(y)] = y
        return self.blur.adjoint(spread)

    def extra_repr(self) -> str:
        return f"factor={self.factor}"

    def _kept(self, x: Tensor) -> tuple[slice, ...]:
        return (slice(None),) * 2 + (slice(None, None, self.factor),) * (x.ndim - 2)

    def _check(self, b: Any) -> None:
        super()._check(b)
        self.blur._check(self._blank(b))

    def _blank(self, b: Tensor) -> Tensor:
        return b.new_zeros((*b.shape[:2], *[self.factor * length for length in b.shape[2:]]))

    def _gain(self, b: Tensor) -> Tensor:
        return self.blur._gain(self._blank(b)) / self.factor ** ((b.ndim - 2) / 2)

    def _symbol(self, x: Tensor) -> Tensor:
        return self.blur._symbol(x) / self.factor ** (x.ndim - 2)

    def _closed_form(self, b: Tensor, x: Tensor, symbol: Tensor) -> System:
        return AliasedSystem(b, self.blur._kernel(x), symbol, self.factor)
