"""Convolution, and its trivial case."""

from typing import Any

from torch import Tensor

from .._common import checks, fourier, spectra
from .._common.public import public
from .._common.tensors import per_sample, total, working
from .._noise import estimate, repair
from .._systems import BorderSystem, Diagonalisation, PeriodicSystem, System
from .base import Operator
from .convolution import BOUNDARIES, Convolution, check_values


@public
class Blur(Convolution):
    """True convolution with a PSF whose centre is at `size // 2`.

    Args:
        psf: Has the spatial rank of the data, or shape (B or 1, C or 1, *size). It is used as
            given, not normalised. Pass an `nn.Parameter` to learn it.
        boundary: With "periodic" the scene wraps around. With "unknown" it goes on past the
            frame: `blur(x)` keeps only the outputs that need nothing outside x, so it is smaller
            by `size - 1`, and the layer's result lines up with `b` and has its shape.
    """

    psf: Tensor

    def __init__(self, psf: Any, boundary: str = "periodic") -> None:
        super().__init__()
        self.boundary = checks.choice("boundary", boundary, BOUNDARIES)
        checks.hold(self, "psf", checks.real_tensor("psf", psf))
        if not 1 <= self.psf.ndim <= 5 or 0 in self.psf.shape[-1:]:
            raise ValueError(
                "psf must have 1 to 3 spatial axes, alone or after (B or 1, C or 1), got shape "
                f"{tuple(self.psf.shape)}"
            )
        check_values("psf", self.psf, self.psf[None])

    def forward(self, x: Tensor) -> Tensor:
        checks.signal("x", x)
        return self._valid(self._filter(x, adjoint=False))

    def adjoint(self, y: Tensor) -> Tensor:
        checks.signal("y", y)
        return self._filter(self._in_scene(y), adjoint=True)

    def extra_repr(self) -> str:
        return f"psf={tuple(self.psf.shape)}, boundary={self.boundary!r}"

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

    def _filter(self, x: Tensor, *, adjoint: bool) -> Tensor:
        psf = self._kernel(working(x))
        self._check_fits(x)
        if x.shape[0] == 0:
            return x * psf.sum()
        grid = spectra.on_grid_of(working(x))
        multiply = grid.product(grid.transfer(psf), adjoint=adjoint)
        return grid.decode(multiply(grid.encode(working(x)))).to(x.dtype)

    def _size(self, x: Tensor) -> tuple[int, ...]:
        return tuple(self.psf.shape[2 - x.ndim :])

    def _check(self, b: Any) -> None:
        super()._check(b)
        check_values("psf", self.psf, self._kernel(working(b)).flatten(0, 1))
        if self.boundary == "periodic":  # Otherwise the scene is always large enough.
            self._check_fits(b)

    def _gain(self, b: Tensor) -> Tensor:
        psf = self._kernel(b)
        return fourier.power(fourier.rfft(psf)).flatten(1).amax(1).sqrt().expand(b.shape[0])

    def _sharpness(self, b: Tensor, gain: Tensor) -> Tensor:
        psf = self._kernel(b)
        return total((psf / per_sample(gain, psf)).square()) / psf.shape[1]

    def _constant_fit(self, b: Tensor) -> tuple[Tensor, Tensor]:
        mass = self._kernel(b).sum(fourier.axes(b), keepdim=True)
        return mass * b.mean(fourier.axes(b), keepdim=True), mass.square()

    def _noise(self, b: Tensor, observed: Tensor | None, *, overall: bool = False) -> Tensor:
        periodic, psf = self.boundary == "periodic", self._kernel(b)
        if observed is None:
            return estimate.under_blur(b, psf, periodic=periodic, overall=overall)
        return repair.noise_around_holes(b, observed, psf, periodic=periodic, overall=overall)

    def _symbol(self, x: Tensor) -> Tensor:
        return fourier.power(fourier.transfer(self._kernel(x), x.shape[2:]))

    def _closed_form(self, b: Tensor, x: Tensor, symbol: Tensor) -> System:
        if self.boundary == "periodic":
            return PeriodicSystem(b, self._kernel(b), symbol)
        return BorderSystem(b, self._kernel(b), symbol, x.shape[2:])


@public
class Identity(Operator):
    """A = I, for plain denoising, of complex images too."""

    _pictorial = True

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
