"""A scene that ends, in front of a sensor. The two have the same middle."""

from collections.abc import Sequence
from typing import NamedTuple

import torch.nn.functional as F
from torch import Tensor

from .._common import fourier
from .._common.sizes import fast_length


class Extent(NamedTuple):
    """Three spatial shapes. The scene and the sensor both lie at the origin of `grid`."""

    scene: Sequence[int]
    sensor: Sequence[int]
    psf: Sequence[int]

    @property
    def offsets(self) -> list[int]:
        """The pixel of the scene that faces the sensor's first."""
        return [n // 2 - m // 2 for n, m in zip(self.scene, self.sensor, strict=True)]

    @property
    def grid(self) -> list[int]:
        """Light may wrap around it, but never onto the sensor."""
        lengths = []
        for scene, sensor, size, offset in zip(*self, self.offsets, strict=True):
            reach = max(sensor + offset + size // 2, scene - offset + (size - 1) // 2)
            # One more keeps a prior from tying opposite ends of the scene together.
            least = max(reach, scene + 1, sensor)
            lengths.append(1 if max(scene, sensor, size) == 1 else fast_length(least))
        return lengths

    def on_grid(self, psf: Tensor) -> Tensor:
        """The PSF that takes the scene at the origin to the sensor at the origin."""
        sides = [max(0, 2 * sign * at) for at in reversed(self.offsets) for sign in (-1, 1)]
        return fourier.within(F.pad(psf, sides), self.grid)
