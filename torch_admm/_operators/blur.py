"""Convolution, and its trivial case."""

import math
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from .._common import checks, fourier, spectra
from .._common.sizes import same
from .._common.tensors import in_working_precision, per_sample, total
from .._priors import Prior
from .._systems import BorderSystem, Diagonalisation, PeriodicSystem, System
from .base import Operator
from .convolution import BOUNDARIES, Convolution, check_values
from .extent import Extent


class Blur(Convolution):
    """True convolution with a PSF whose centre is at `size // 2`.

    Args:
        psf: Has the spatial rank of the data, or shape (B or 1, C or 1, *size). It is used as
            given, not normalised. Pass an `nn.Parameter` to learn it.
        boundary: With "periodic" the scene wraps around. With "unknown" it goes on past the
            frame: `blur(x)` keeps only the outputs that need nothing outside x, so it is smaller
            by `size - 1`, and the layer's result lines up with `b` and has its shape. With "zero"
            it ends with the frame, and there is nothing but darkness around it.
        extent: With "zero", the spatial shape of the scene, if that is not the frame's. The two
            have the same middle, and the layer's result is the scene.
        sensor: With `extent`, the spatial shape of b. The default is that of the PSF, as in a
            lensless camera.

    Examples:
        >>> import torch, torch_admm as ta
        >>> scene = torch.rand(2, 3, 32, 32)
        >>> ta.Blur(ta.psf.gaussian(5, 1.0))(scene).shape
        torch.Size([2, 3, 32, 32])
        >>> ta.Blur(ta.psf.gaussian(5, 1.0), boundary="unknown")(scene).shape
        torch.Size([2, 3, 28, 28])
    """

    psf: Tensor

    def __init__(
        self,
        psf: Any,
        boundary: str = "periodic",
        *,
        extent: Sequence[int] | None = None,
        sensor: Sequence[int] | None = None,
    ) -> None:
        super().__init__()
        self.boundary = checks.choice("boundary", boundary, (*BOUNDARIES, "zero"))
        if (extent is not None and boundary != "zero") or (sensor is not None and extent is None):
            raise ValueError(
                f"extent needs boundary='zero', and sensor needs extent, got {boundary=}, "
                f"{extent=} and {sensor=}; add what is missing"
            )
        self.extent = None if extent is None else checks.shape("extent", extent)
        rank = self.extent and len(self.extent)
        self.sensor = None if sensor is None else checks.shape("sensor", sensor, rank or None)
        checks.hold(self, "psf", checks.real_tensor("psf", psf))
        if not 1 <= self.psf.ndim <= 5 or 0 in self.psf.shape[-1:]:
            raise ValueError(
                "psf must have 1 to 3 spatial axes, alone or after (B or 1, C or 1), got shape "
                f"{tuple(self.psf.shape)}"
            )
        check_values("psf", self.psf, self.psf[None])

    def forward(self, x: Tensor) -> Tensor:
        checks.signal("x", x)
        if self._ends:
            extent = self._extent(x, "x")
            return fourier.crop(self._through(extent, x, adjoint=False), extent.sensor)
        return self._valid(self._filter(x, self._kernel(in_working_precision(x)), adjoint=False))

    def adjoint(self, y: Tensor) -> Tensor:
        checks.signal("y", y)
        if self._ends:
            extent = self._extent(y, "b")
            return fourier.crop(self._through(extent, y, adjoint=True), extent.scene)
        return self._filter(self._in_scene(y), self._kernel(in_working_precision(y)), adjoint=True)

    def extra_repr(self) -> str:
        shapes = {"extent": self.extent, "sensor": self.sensor}
        given = "".join(f", {name}={shape}" for name, shape in shapes.items() if shape)
        return f"psf={tuple(self.psf.shape)}, boundary={self.boundary!r}{given}"

    @property
    def _ends(self) -> bool:  # type: ignore[override]
        return self.boundary == "zero"

    def _extent(self, values: Tensor, name: str) -> Extent:
        """`values` are those of "x" or of "b"."""
        shape, size = tuple(values.shape[2:]), tuple(self._kernel(values).shape[2:])
        if self.extent is None:
            return Extent(shape, shape, size)
        extent = Extent(self.extent, self.sensor or size, size)
        wanted, argument = (extent.scene, "extent") if name == "x" else (extent.sensor, "sensor")
        if shape != wanted or len(self.extent) != len(size):
            raise ValueError(
                f"{name} must have the spatial shape {wanted} for extent={self.extent}, got "
                f"{shape}; pass {argument}={shape}"
            )
        return extent

    def _through(self, extent: Extent, values: Tensor, *, adjoint: bool) -> Tensor:
        psf = extent.on_grid(self._kernel(in_working_precision(values)))
        return self._filter(fourier.pad_to(values, extent.grid), psf, adjoint=adjoint)

    def _kernel(self, x: Tensor) -> Tensor:
        """The PSF as (B or 1, C or 1, *size), with the dtype and device of x."""
        psf = self.psf[None, None] if self.psf.ndim == x.ndim - 2 else self.psf
        if psf.ndim != x.ndim or any(psf.shape[i] not in (1, x.shape[i]) for i in (0, 1)):
            raise ValueError(
                f"psf must have {x.ndim - 2} axes, or shape (B or 1, C or 1, *size), for data of "
                f"shape (B, C, *spatial) = {tuple(x.shape)}, got {tuple(self.psf.shape)}; "
                "check that the data has its batch and channel axes"
            )
        return psf.to(x)

    def _filter(self, x: Tensor, psf: Tensor, *, adjoint: bool) -> Tensor:
        if not self._ends:
            self._check_fits(x)
        if x.shape[0] == 0:
            return x * psf.sum()
        grid = spectra.on_grid_of(in_working_precision(x))
        multiply = grid.product(grid.transfer(psf), adjoint=adjoint)
        return grid.decode(multiply(grid.encode(in_working_precision(x)))).to(x.dtype)

    @property
    def _stored(self) -> Tensor:
        return self.psf

    def _check(self, b: Any) -> None:
        super()._check(b)
        check_values("psf", self.psf, self._kernel(in_working_precision(b)).flatten(0, 1))
        if self.boundary == "periodic":  # Otherwise the scene is always large enough.
            self._check_fits(b)
        elif self._ends:
            self._extent(b, "b")

    def _scene(self, b: Tensor) -> list[int]:
        return list(self._extent(b, "b").scene) if self._ends else super()._scene(b)

    def _grid(self, b: Tensor) -> list[int]:
        return self._extent(b, "b").grid if self._ends else super()._grid(b)

    def _domain(self, b: Tensor, prior: Prior) -> Tensor:
        # The few steps of a pretrained network cannot wait for x to die out around the scene.
        if self._ends and getattr(prior, "_shipped_as", None):
            return self._blank(b)
        return super()._domain(b, prior)

    def _support(self, x: Tensor, b: Tensor) -> Tensor | None:
        if not self._ends or same(x.shape[2:], self._scene(b)):
            return None
        return fourier.pad_to(x.new_ones((1, 1, *self._scene(b))), x.shape[2:])

    def _frame(self, x: Tensor, b: Tensor) -> Tensor:
        return self._whole(x, b) if self._ends else super()._frame(x, b)

    def _whole(self, x: Tensor, b: Tensor) -> Tensor:
        return fourier.crop(x, self._scene(b)) if self._ends else super()._whole(x, b)

    def _gain(self, b: Tensor) -> Tensor:
        psf = self._kernel(b)
        return fourier.power(fourier.rfft(psf)).flatten(1).amax(1).sqrt().expand(b.shape[0])

    def _sharpness(self, b: Tensor, norm: Tensor) -> Tensor:
        psf = self._kernel(b)
        return total((psf / per_sample(norm, psf)).square()) / psf.shape[1]

    def _constant_fit(self, b: Tensor) -> tuple[Tensor, Tensor]:
        if self._ends:
            return super()._constant_fit(b)
        mass = self._kernel(b).sum(fourier.axes(b), keepdim=True)
        return mass * b.mean(fourier.axes(b), keepdim=True), mass.square()

    def _noise(self, b: Tensor, observed: Tensor | None, *, overall: bool = False) -> Tensor:
        sizes = zip(self._size(b), b.shape[2:], strict=True)
        if self._ends and all(2 * size > length for size, length in sizes):
            # A lensless camera's b is no picture: all of it is texture, which would pass for noise.
            return b.new_full(b.shape[:1], math.nan)
        return super()._noise(b, observed, overall=overall)

    def _typical(self, b: Tensor) -> Tensor:
        return self._kernel(b)

    def _image_of(self, x: Tensor, b: Tensor) -> Tensor:
        if self._ends:
            return super()._image_of(x, b)
        return self._frame(self._filter(x, self._kernel(x), adjoint=False), b)

    def _symbol(self, x: Tensor) -> Tensor:
        if self._ends:
            return super()._symbol(x)
        return fourier.power(fourier.transfer(self._kernel(x), x.shape[2:]))

    def _closed_form(self, b: Tensor, x: Tensor, symbol: Tensor) -> System | None:
        if self.boundary == "periodic":
            return PeriodicSystem(b, self._kernel(b), symbol)
        if not self._ends:
            return BorderSystem(b, self._kernel(b), symbol, x.shape[2:])
        if self._support(x, b) is None:
            return None
        return BorderSystem(b, self._extent(b, "b").on_grid(self._kernel(b)), symbol, x.shape[2:])


class Identity(Operator):
    """A = I, for plain denoising, of complex images too.

    Examples:
        >>> import torch, torch_admm as ta
        >>> noisy = 1 + 0.1 * torch.randn(1, 1, 32, 32)
        >>> ta.ADMM(ta.Identity())(noisy, sigma=0.1).std() < 0.06
        tensor(True)
    """

    is_image = True

    def forward(self, x: Tensor) -> Tensor:
        return x

    def adjoint(self, y: Tensor) -> Tensor:
        return y

    def _check(self, b: Any) -> None:
        checks.signal("b", b, complex_allowed=True)

    def _gain(self, b: Tensor) -> Tensor:
        return b.real.new_ones(b.shape[0])

    def _diagonalise(self, x: Tensor, WtW: Tensor, known: bool) -> Diagonalisation | None:
        if not x.is_complex():
            return None
        return Diagonalisation(x.real.new_ones([1] * x.ndim), WtW, fourier.multiply, known)

    def _closed_form(self, b: Tensor, x: Tensor, symbol: Tensor) -> System | None:
        return None if b.is_complex() else PeriodicSystem(b, b.new_ones([1] * b.ndim), symbol)
