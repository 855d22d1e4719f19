"""The change of scale between an image and what the solver sees."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .frames import Frame


class Scale(NamedTuple):
    """The solver sees (image − offset) / unit."""

    offset: Tensor
    unit: float

    def read(self, frame: Frame, spans: Sequence[range]) -> tuple[Tensor, Tensor | None]:
        """A piece, zero where it was not measured, and where it was, if not everywhere."""
        piece, measured = frame.read(spans), frame.read_measured(spans)
        piece = piece if measured is None else torch.where(measured, piece, self.offset.detach())
        # In this order, a device with no float64 loses no digits to a large offset.
        piece = ((piece - self.offset) / self.unit).to(frame.solved_dtype).to(frame.device)
        return piece, None if measured is None else measured.to(frame.device)

    def levels(self, values: Sequence[float], frame: Frame) -> Tensor:
        """One level of the image for each channel, as the solver sees them."""
        like = self.offset.detach()
        solved = (like.new_tensor(values).reshape(-1, *like.shape[2:]) - like) / self.unit
        return solved.to(frame.solved_dtype).to(frame.device)

    def undo(self, x: Tensor) -> Tensor:
        return x.to(self.offset.device).to(self.offset.dtype) * self.unit + self.offset
