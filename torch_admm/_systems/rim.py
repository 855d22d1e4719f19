"""An unknown boundary at one pair of FFTs a step, for a large frame.

The data term moves z only on the rim, outside the frame. So the step is the periodic one for the
first z, which is called b here, with a correction that needs only strips of the grid:

    z = b + d,    λ = Λ − s,    where d = Ax − b on the rim, and s adds up ρ₁d
    Aᵀ(ρ₁z − λ) = Aᵀ(ρ₁b − Λ) + Aᵀ(ρ₁d + s)

Λ is the periodic step's multiplier. z and λ themselves are never formed, so this serves only a
caller who wants no more than x and its misfit.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._common.sizes import fast_length
from .._common.spectra import Spectra
from .._common.tensors import squared_norm


class Rim:
    """This holds d and s of one run. `like` is on the grid, and `frame` at its origin."""

    def __init__(
        self, psf: Tensor, frame: Sequence[int], like: Tensor, spectra: type[Spectra]
    ) -> None:
        self.strips = [Strip(psf, frame, axis, like, spectra) for axis in range(len(frame))]
        self.s = [torch.zeros_like(strip.cut(like)) for strip in self.strips]
        self.d: list[Tensor] = []

    def correct(self, q: Tensor, rho1: Tensor) -> None:
        """Add Aᵀ(ρ₁d + s) to q, before the x-update."""
        for strip, d, s in zip(self.strips, self.d, self.s, strict=False):
            strip.add_to(q, strip.adjoint(torch.addcmul(s, rho1, d)))

    def follow(self, x: Tensor, b: Tensor, ascent: Tensor) -> None:
        """Update d and s after it. `ascent` is ρ₁, or zero if λ is held."""
        self.d = [(each.blurred(each.cut(x)) - each.cut(b)) * each.outside for each in self.strips]
        self.s = [torch.addcmul(s, ascent, d) for s, d in zip(self.s, self.d, strict=True)]

    def misfit(self, on_grid: Tensor) -> Tensor:
        """Return ‖Ax − b‖² in the frame, from that on the whole grid."""
        return (on_grid - sum(map(squared_norm, self.d))).clamp(min=0)


class Strip:
    """The rim along one axis, with as much of the frame on both sides as the PSF reaches."""

    def __init__(
        self, psf: Tensor, frame: Sequence[int], axis: int, like: Tensor, spectra: type[Spectra]
    ) -> None:
        shape = like.shape[2:]
        reach, length = psf.shape[2 + axis] // 2, strip_lengths(psf, frame, shape)[axis]
        self.axis, self.start = 2 + axis, frame[axis] - reach
        self.before_wrap = shape[axis] - self.start
        self.after_wrap = length - self.before_wrap

        self.outside = like.new_zeros((1, 1, *shape[:axis], length, *shape[axis + 1 :]))
        # A corner belongs to the strip of the earlier axis.
        place = (*(slice(inside) for inside in frame[:axis]), slice(reach, self.before_wrap))
        self.outside[0, 0][place] = 1
        self.grid = spectra(self.outside)
        H = self.grid.transfer(psf)
        self.A, self.At = self.grid.product(H), self.grid.product(H, adjoint=True)

    def cut(self, values: Tensor) -> Tensor:
        return torch.cat(self._pieces(values), self.axis)

    def add_to(self, values: Tensor, strip: Tensor) -> None:
        parts = strip.split([self.before_wrap, self.after_wrap], self.axis)
        for piece, part in zip(self._pieces(values), parts, strict=True):
            piece += part

    def blurred(self, strip: Tensor) -> Tensor:
        """Blur a strip, which comes out right where `outside` is 1."""
        return self.grid.decode(self.A(self.grid.encode(strip)))

    def adjoint(self, strip: Tensor) -> Tensor:
        """Apply Aᵀ to a strip that is zero wherever `outside` is."""
        return self.grid.decode(self.At(self.grid.encode(strip)))

    def _pieces(self, values: Tensor) -> tuple[Tensor, Tensor]:
        last = values.narrow(self.axis, self.start, self.before_wrap)
        return last, values.narrow(self.axis, 0, self.after_wrap)


def strip_lengths(psf: Tensor, frame: Sequence[int], shape: Sequence[int]) -> Sequence[int]:
    axes = zip(shape, frame, psf.shape[2:], strict=True)
    return [fast_length(whole - inside + 2 * (size // 2)) for whole, inside, size in axes]
