"""A and Aᵀ on the rim of a grid alone: the part that lies outside the frame."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._common.sizes import fast_length
from .border import BorderSystem


class Strip:
    """The rim along one axis, with as much of the frame on both sides as the PSF reaches."""

    def __init__(self, system: BorderSystem, axis: int, like: Tensor) -> None:
        reach, length = system.psf.shape[2 + axis] // 2, strip_lengths(system)[axis]
        self.axis, self.start = 2 + axis, system.frame[axis] - reach
        self.before_wrap = system.shape[axis] - self.start
        self.after_wrap = length - self.before_wrap

        self.outside = like.new_zeros(
            (1, 1, *system.shape[:axis], length, *system.shape[axis + 1 :])
        )
        # A corner belongs to the strip of the earlier axis.
        place = (*(slice(inside) for inside in system.frame[:axis]), slice(reach, self.before_wrap))
        self.outside[0, 0][place] = 1
        self.grid = type(system.spectra)(self.outside)
        H = self.grid.transfer(system.psf)
        self.A, self.At = self.grid.product(H), self.grid.product(H, adjoint=True)

    def cut(self, values: Tensor) -> Tensor:
        return torch.cat(self._pieces(values), self.axis)

    def add_to(self, values: Tensor, strip: Tensor) -> None:
        parts = strip.split([self.before_wrap, self.after_wrap], self.axis)
        for piece, part in zip(self._pieces(values), parts, strict=True):
            piece += part

    def blurred(self, strip: Tensor) -> Tensor:
        """It is right where `outside` is 1."""
        return self.grid.decode(self.A(self.grid.encode(strip)))

    def adjoint(self, strip: Tensor) -> Tensor:
        """Of a strip that is zero wherever `outside` is."""
        return self.grid.decode(self.At(self.grid.encode(strip)))

    def _pieces(self, values: Tensor) -> tuple[Tensor, Tensor]:
        last = values.narrow(self.axis, self.start, self.before_wrap)
        return last, values.narrow(self.axis, 0, self.after_wrap)


def strip_lengths(system: BorderSystem) -> Sequence[int]:
    axes = zip(system.shape, system.frame, system.psf.shape[2:], strict=True)
    return [fast_length(whole - inside + 2 * (size // 2)) for whole, inside, size in axes]
