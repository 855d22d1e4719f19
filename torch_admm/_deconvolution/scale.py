"""The change of scale between an image and what the solver sees."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from .._operators import Operator
from .frames import Frame
from .optics import unevenness


class Readable(Protocol):
    """A frame, or a burst of them."""

    @property
    def solved_dtype(self) -> torch.dtype: ...
    @property
    def device(self) -> torch.device: ...
    def read(self, spans: Sequence[range]) -> Tensor: ...
    def read_measured(self, spans: Sequence[range]) -> Tensor | None: ...


class Scale(NamedTuple):
    """The solver sees (image − offset) / unit.

    Under a kernel that is no blur, x has no offset, and is divided by the kernel's `norm`.
    """

    offset: Tensor
    unit: float
    norm: float | None = None

    def read(self, frame: Readable, spans: Sequence[range]) -> tuple[Tensor, Tensor | None]:
        """Read a scaled piece with zeros in its holes, and where it was measured, if not all."""
        piece, measured = frame.read(spans), frame.read_measured(spans)
        piece = piece if measured is None else torch.where(measured, piece, self.offset.detach())
        # In this order, a device with no float64 loses no digits to a large offset.
        piece = ((piece - self.offset) / self.unit).to(frame.solved_dtype).to(frame.device)
        return piece, None if measured is None else measured.to(frame.device)

    def seen_through(self, blur: Operator, b: Tensor) -> Tensor | None:
        """Find what to add to a piece if the offset, which is x's, comes out uneven in it."""
        if self.norm is not None or (uneven := unevenness(blur, b)) is None:
            return None
        return -uneven * (self.offset / self.unit).to(b.dtype).to(b.device)

    def levels(self, values: Sequence[float], frame: Frame) -> Tensor:
        """Scale the levels of each frame's channels in turn, to (frames, C, 1, ...)."""
        like = self.offset.detach()
        solved = (like.new_tensor(values).reshape(-1, *like.shape[1:]) - like) / self.unit
        # An infinite one stands for none.
        return (
            solved.clamp(max=torch.finfo(frame.solved_dtype).max ** 0.25)
            .to(frame.solved_dtype)
            .to(frame.device)
        )

    def bound(self, end: float) -> float:
        """Scale a level of x."""
        offset = float(self.offset.detach().mean())
        return (end - offset if self.norm is None else end * self.norm) / self.unit

    def undo(self, x: Tensor) -> Tensor:
        return self.undone_there(x.to(self.offset.device).to(self.offset.dtype), self.offset)

    def undone_there(self, x: Tensor, offset: Tensor | None = None) -> Tensor:
        """Undo the scaling, with no change of device or dtype."""
        if self.norm is not None:
            return x * (self.unit / self.norm)
        return x * self.unit + (self.offset.detach().to(x) if offset is None else offset)
