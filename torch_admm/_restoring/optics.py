"""The blur, as tiles and windows ask for it."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._operators import Blur


class Optics(NamedTuple):
    """One PSF for the whole frame, as (C or 1, *size). Askers still say where they are.

    A kernel that is no blur, such as a band-pass, was divided by its largest `gain`.
    """

    kernel: Tensor
    gain: float | None = None

    @property
    def is_blur(self) -> bool:
        return self.gain is None

    @property
    def size(self) -> Sequence[int]:
        return self.kernel.shape[1:]

    @property
    def shared(self) -> bool:
        """Whether all channels have the same PSF."""
        return len(self.kernel) == 1

    def some_channels(self, chosen: slice) -> "Optics":
        return self if self.shared else self._replace(kernel=self.kernel[chosen])

    def psf_at(self, spans: Sequence[range]) -> Tensor:
        """(1, C or 1, *size), for statistics of that window."""
        return self.kernel[None]

    def operator_at(self, spans: Sequence[range], boundary: str) -> Blur:
        return Blur(self.psf_at(spans), boundary)

    def reach(self) -> list[int]:
        """How far past its core a tile must see along each axis."""
        found = []
        for axis in range(1, self.kernel.ndim):
            mass = self.kernel.detach().abs().movedim(axis, 0).flatten(1).sum(1).cpu()
            distance = (torch.arange(len(mass), device=mass.device) - len(mass) // 2).abs()
            within = mass.new_zeros(len(mass) // 2 + 1).index_add(0, distance, mass)
            # The faint tails of a measured PSF hardly tie distant pixels together.
            radius = int((within.cumsum(0) < 0.95 * mass.sum()).sum())
            found.append(4 * radius + 24 if self.kernel.ndim < 4 else 3 * radius + 6)
        return found
