"""Where the frame lies in the scene, and the scene in the iteration's grid, under any blur."""

from abc import abstractmethod

from torch import Tensor

from .._common import checks, fourier
from .._common.sizes import fast_length, same, smaller
from .._common.tensors import readable
from .._noise import estimate, repair
from .._priors import Prior
from .base import Operator

BOUNDARIES = ("periodic", "unknown")


class Convolution(Operator):
    """A blur with a periodic or an unknown boundary."""

    boundary: str
    is_image = _ill_conditioned = True

    @property
    @abstractmethod
    def _stored(self) -> Tensor:
        """Its PSFs as they were given, with their pixels along the last axes."""

    def _size(self, x: Tensor) -> tuple[int, ...]:
        return tuple(self._stored.shape[2 - x.ndim :])

    @abstractmethod
    def _typical(self, b: Tensor) -> Tensor:
        """One PSF, as (B or 1, C or 1, *size), that stands for this blur in statistics of b."""

    def _noise(self, b: Tensor, observed: Tensor | None, *, overall: bool = False) -> Tensor:
        periodic, psf = self.boundary == "periodic", self._typical(b)
        if observed is None:
            return estimate.under_blur(b, psf, periodic=periodic, overall=overall)
        return repair.noise_around_holes(b, observed, psf, periodic=periodic, overall=overall)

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

    def _overhang(self, rank: int) -> list[int]:
        if self.boundary != "unknown":
            return [0] * rank
        return [size - 1 for size in self._stored.shape[-rank:]]

    def _blank(self, b: Tensor) -> Tensor:
        shape = b.shape[2:] if self.boundary == "periodic" else self._scene(b)
        return b.new_zeros((*b.shape[:2], *shape))

    def _domain(self, b: Tensor, prior: Prior) -> Tensor:
        if self.boundary == "periodic" or prior.symbol(self._blank(b)) is None:
            return self._blank(b)
        return b.new_zeros((*b.shape[:2], *self._grid(b)))

    def _grid(self, b: Tensor) -> list[int]:
        if self.boundary == "periodic":
            return list(b.shape[2:])
        return [padded_length(length) for length in self._scene(b)]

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


def padded_length(scene: int) -> int:
    """The scene, and a gap that keeps the prior from tying its opposite ends together."""
    return 1 + smaller(scene - 1, 1) * (fast_length(scene + smaller(2 + scene // 16, 16)) - 1)


def check_values(name: str, given: Tensor, kernels: Tensor) -> None:
    """`kernels` holds one of the `given` PSFs in each row."""
    checks.finite(name, kernels)
    if readable(kernels) and kernels.numel() and not kernels.flatten(1).any(1).all():
        raise ValueError(
            f"{name} of shape {tuple(given.shape)} is all zero, for at least one sample or "
            "channel, so it measures nothing; pass a PSF with a non-zero value"
        )
