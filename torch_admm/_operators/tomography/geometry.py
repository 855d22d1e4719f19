"""Where the rays of a scanner run through the pixels of one slice."""

from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

# A line has one zero before it and two after, so a ray that is clamped to it reads only zeros.
MARGIN = 3


class Geometry(NamedTuple):
    """These are the arguments of `Radon`, with every default filled in."""

    angles: tuple[float, ...]
    shape: tuple[int, int]
    detectors: int
    centre: float
    source: float | None

    @property
    def sinogram(self) -> tuple[int, int]:
        return len(self.angles), self.detectors

    @property
    def side(self) -> int:
        return max(self.shape)

    def rays(self) -> np.ndarray:
        """Describe each ray by how it crosses the lines of `as_lines`, as in Joseph's method.

        A steep ray crosses every row once, and a flat one every column. The result has four rows:
        the place on the first line, its change from line to line, the length of the ray between two
        lines, and 1 for a flat ray.
        """
        angle = np.radians(self.angles)[:, None]
        offset = np.arange(self.detectors) - self.centre
        tilt = offset / (self.source or np.inf)
        # Counted from the axis, a ray is where per_column·column + per_row·row = offset.
        per_column = np.cos(angle) + tilt * np.sin(angle)
        per_row = tilt * np.cos(angle) - np.sin(angle)
        is_flat = np.abs(per_row) > np.abs(per_column)
        along, across = np.where(is_flat, (per_row, per_column), (per_column, per_row))
        row, column = (length // 2 for length in self.shape)
        first = (offset + across * np.where(is_flat, column, row)) / along
        first += np.where(is_flat, row, column) + 1
        slope = -across / along
        return np.stack([first, slope, np.hypot(1, slope), is_flat]).reshape(4, -1)

    def as_lines(self, slices: Tensor) -> Tensor:
        """Lay the rows and then the columns of each of (N, H, W) slices end to end."""
        height, width = self.shape
        square = F.pad(slices, (0, self.side - width, 0, self.side - height))
        return F.pad(torch.stack([square, square.mT], 1), (1, MARGIN - 1)).flatten(1)

    def from_lines(self, lines: Tensor) -> Tensor:
        """Apply the transpose of `as_lines`."""
        rows, columns = lines.unflatten(1, (2, self.side, -1))[..., 1 : 1 - MARGIN].unbind(1)
        return (rows + columns.mT)[:, : self.shape[0], : self.shape[1]]

    def crossings(self, rays: Tensor) -> tuple[Tensor, Tensor]:
        """Return the value before each ray on each line, and the share of the value after it."""
        first, slope, _, is_flat = rays[..., None]
        line, width = torch.arange(self.side, device=rays.device), self.side + MARGIN
        place = torch.addcmul(first, slope, line.to(rays.dtype)).clamp_(0, width - 2)
        index = place.long().add_(width * line).add_(is_flat.long(), alpha=width * self.side)
        return index, place.frac_()
