"""The framelet of an RGB photograph."""

from collections.abc import Sequence

from torch import Tensor

from . import colour
from .scaled_framelet import ScaledFramelet, band_orders, spacing_gains

# By a band's orders of difference along the two axes, the lower first.
# `scripts/fits/colour.py` learns them.
GAINS = {(0, 1): 0.76, (0, 2): 0.44, (1, 1): 1.5, (1, 2): 2.43, (2, 2): 1.62}


class GainedFramelet(ScaledFramelet):
    """Each band has a gain of its own, for photographs have far less in some than noise has."""

    def __init__(
        self, gains: dict[tuple[int, int], float] = GAINS, spacing: Sequence[float] | None = None
    ) -> None:
        bands = zip(
            band_orders("linear", 2), spacing_gains("linear", spacing or (1, 1)), strict=True
        )
        # The low-pass band has a gain of 1.
        super().__init__([gains.get((min(band), max(band)), 1.0) * gain for band, gain in bands])


class ColourFramelet(GainedFramelet):
    """Shrinks luminance and the two chromas apart. Chroma has little detail to lose.

    The change of basis is orthonormal, so it drops out of the symbol.
    """

    def forward(self, x: Tensor) -> Tensor:
        return super().forward(colour.to_opponent(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return colour.to_rgb(super().adjoint(y))
