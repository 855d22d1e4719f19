"""Where the measured frame lies in the scene, under each boundary condition of a blur."""

from collections.abc import Sequence
from typing import NamedTuple

import torch.nn.functional as F
from torch import Tensor

from .._common import fourier
from .._common.cg import Map
from .._common.sizes import fast_length, same, smaller


class Grid(NamedTuple):
    """A periodic grid with room for the scene, and with the frame at its origin."""

    shape: Sequence[int]
    frame: Sequence[int]
    # By how much the scene is larger than the frame. Half of that, rounded down, lies before it.
    overhang: Sequence[int]
    # Whether x is zero outside the scene.
    ends: bool = False
    # Whether only some points of the grid are measured.
    decimated: bool = False
    # Whether it is so large that it is best taken a few planes at a time.
    by_planes: bool = False

    @staticmethod
    def around(frame: Sequence[int], overhang: Sequence[int]) -> "Grid":
        return Grid(list(map(padded_length, scene_shape(frame, overhang))), frame, overhang)

    def scene_of(self, x: Tensor) -> Tensor:
        if any(self.overhang):
            x = x.roll([more // 2 for more in self.overhang], fourier.axes(x))
        return fourier.crop(x, scene_shape(self.frame, self.overhang))


def padded_length(scene: int) -> int:
    """Add a gap that keeps the prior from tying the scene's opposite ends together."""
    return 1 + smaller(scene - 1, 1) * (fast_length(scene + smaller(2 + scene // 16, 16)) - 1)


def scene_shape(frame: Sequence[int], overhang: Sequence[int]) -> list[int]:
    return [length + more for length, more in zip(frame, overhang, strict=True)]


def without_overhang(scene: Tensor, overhang: Sequence[int]) -> Tensor:
    """Crop a scene to its frame."""
    if not any(overhang):
        return scene
    frame = [length - more for length, more in zip(scene.shape[2:], overhang, strict=True)]
    return fourier.crop(scene, frame, [more // 2 for more in overhang])


class Periodic:
    """The scene wraps around. A boundary turns a periodic filter into A and Aᵀ."""

    # Whether A is one convolution over all of the scene, so that a constant stays one.
    is_stationary = True

    def __init__(self, psf_size: Sequence[int]) -> None:
        self.psf_size, self.overhang = tuple(psf_size), [0] * len(psf_size)

    def check(self, b: Tensor) -> None:
        """Refuse measurements that no scene under this boundary gives."""
        self._require_room(b)

    def scene(self, b: Tensor) -> Sequence[int]:
        return scene_shape(b.shape[2:], self.overhang)

    def grid(self, b: Tensor) -> Grid | None:
        return None

    def placed(self, psf: Tensor) -> Tensor:
        """Return the PSF that the periodic filter has to apply."""
        return psf

    def forward(self, x: Tensor, blur: Map) -> Tensor:
        self._require_room(x)
        return without_overhang(blur(x), self.overhang)

    def adjoint(self, y: Tensor, blur_adjoint: Map) -> Tensor:
        self._require_room(y)
        return blur_adjoint(y)

    def _require_room(self, x: Tensor) -> None:
        if any(size > length for size, length in zip(self.psf_size, x.shape[2:], strict=True)):
            raise ValueError(
                f"psf of shape {self.psf_size} is larger than the data, of spatial shape "
                f"{tuple(x.shape[2:])}; crop the PSF, pass more of the image, or for a real frame "
                "pass boundary='unknown'"
            )


class Unknown(Periodic):
    """The scene goes on past the frame, as far as the PSF reaches."""

    def __init__(self, psf_size: Sequence[int]) -> None:
        self.psf_size, self.overhang = tuple(psf_size), [size - 1 for size in psf_size]

    def check(self, b: Tensor) -> None:
        """Accept any b, for the scene is always large enough."""

    def grid(self, b: Tensor) -> Grid:
        return Grid.around(b.shape[2:], self.overhang)

    def adjoint(self, y: Tensor, blur_adjoint: Map) -> Tensor:
        start = [more // 2 for more in self.overhang]
        return blur_adjoint(fourier.pad_to(y, self.scene(y)).roll(start, fourier.axes(y)))


class Zero(Unknown):
    """The scene ends, in front of a sensor with the same middle. Both lie at the grid's origin."""

    is_stationary = False

    def __init__(
        self, psf_size: Sequence[int], scene: Sequence[int], sensor: Sequence[int]
    ) -> None:
        Periodic.__init__(self, psf_size)
        self.extent, self.sensor = scene, sensor
        # The pixel of the scene that faces the sensor's first.
        self.offsets = [n // 2 - m // 2 for n, m in zip(scene, sensor, strict=True)]
        self.period = list(map(_period, scene, sensor, psf_size, self.offsets))

    def scene(self, b: Tensor) -> Sequence[int]:
        return self.extent

    def grid(self, b: Tensor) -> Grid | None:  # type: ignore[override]
        if same(self.period, self.extent):
            return None
        return Grid(self.period, self.extent, self.overhang, ends=True)

    def placed(self, psf: Tensor) -> Tensor:
        sides = [max(0, 2 * sign * at) for at in reversed(self.offsets) for sign in (-1, 1)]
        return fourier.within(F.pad(psf, sides), self.period)

    def forward(self, x: Tensor, blur: Map) -> Tensor:
        return fourier.crop(blur(fourier.pad_to(x, self.period)), self.sensor)

    def adjoint(self, y: Tensor, blur_adjoint: Map) -> Tensor:
        return fourier.crop(blur_adjoint(fourier.pad_to(y, self.period)), self.extent)


def _period(scene: int, sensor: int, psf_size: int, offset: int) -> int:
    """Find a length around which light may wrap, but never onto the sensor."""
    reach = max(sensor + offset + psf_size // 2, scene - offset + (psf_size - 1) // 2)
    # One more keeps a prior from tying opposite ends of the scene together.
    return 1 if max(scene, sensor, psf_size) == 1 else fast_length(max(reach, scene + 1, sensor))
