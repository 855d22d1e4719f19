"""Where the frame lies in the scene, and the scene in the iteration's grid, under any blur."""

from abc import abstractmethod

from torch import Tensor

from .._common import checks, fourier
from .._common.sizes import fast_length, same, smaller
from .._common.tensors import readable
from .._priors import Prior
from .base import Operator

BOUNDARIES = ("periodic", "unknown")


class Convolution(Operator):
    """A blur with a periodic or an unknown boundary."""

    boundary: str
    _pictorial = _ill_conditioned = True

    @abstractmethod
    def _size(self, x: Tensor) -> tuple[int, ...]:
        """That of the PSF."""

    def _valid(self, blurred: Tensor) -> Tensor:
        """The part of a periodically blurred scene that is measured."""
        if self.boundary == "periodic":
            return blurred
        sizes = zip(blurred.shape[2:], self._size(blurred), strict=True)
        shape = [length - size + 1 for length, size in sizes]
        return fourier.crop(blurred, shape, self._lead(blurred))

    def _in_scene(self, y: Tensor) -> Tensor:
        """The adjoint of `_valid`."""
        if self.boundary == "periodic":
            return y
        return fourier.pad_to(y, self._scene(y)).roll(self._lead(y), fourier.axes(y))

    def _check_fits(self, x: Tensor) -> None:
        if any(size > length for size, length in zip(self._size(x), x.shape[2:], strict=True)):
            raise ValueError(
                f"psf of shape {self._size(x)} is larger than the data, of spatial shape "
                f"{tuple(x.shape[2:])}; crop the PSF or pass more of the image"
            )

    def _lead(self, x: Tensor) -> list[int]:
        """How far the scene reaches before the frame begins."""
        return [(size - 1) // 2 for size in self._size(x)]

    def _scene(self, b: Tensor) -> list[int]:
        return [length + size - 1 for length, size in zip(b.shape[2:], self._size(b), strict=True)]

    def _blank(self, b: Tensor) -> Tensor:
        shape = b.shape[2:] if self.boundary == "periodic" else self._scene(b)
        return b.new_zeros((*b.shape[:2], *shape))

    def _domain(self, b: Tensor, prior: Prior) -> Tensor:
        if self.boundary == "periodic" or prior.symbol(self._blank(b)) is None:
            return self._blank(b)
        return b.new_zeros((*b.shape[:2], *self._grid(b)))

    def _grid(self, b: Tensor) -> list[int]:
        """The scene, and a gap that keeps the prior from tying its opposite ends together."""
        if self.boundary == "periodic":
            return list(b.shape[2:])
        return [
            1 + smaller(n - 1, 1) * (fast_length(n + smaller(2 + n // 16, 16)) - 1)
            for n in self._scene(b)
        ]

    def _frame(self, x: Tensor, b: Tensor) -> Tensor:
        if self.boundary == "periodic":
            return x
        # The padded domain is never just the scene, and it has the frame at its origin.
        start = self._lead(b) if same(x.shape[2:], self._scene(b)) else None
        return fourier.crop(x, b.shape[2:], start)

    def _whole(self, x: Tensor, b: Tensor) -> Tensor:
        if self.boundary == "periodic" or same(x.shape[2:], self._scene(b)):
            return x
        return fourier.crop(x.roll(self._lead(b), fourier.axes(b)), self._scene(b))


def check_values(name: str, given: Tensor, kernels: Tensor) -> None:
    """`kernels` holds one of the `given` PSFs in each row."""
    checks.finite(name, kernels)
    if readable(kernels) and kernels.numel() and not kernels.flatten(1).any(1).all():
        raise ValueError(
            f"{name} of shape {tuple(given.shape)} is all zero, for at least one sample or "
            "channel, so it measures nothing; pass a PSF with a non-zero value"
        )
