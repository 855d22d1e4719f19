"""Fourier measurements off the grid, as a radial or spiral MRI scan takes them."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._common import checks, fourier
from .._common.cg import Map
from .._common.devices import to_device
from .._common.sizes import fast_length
from .._common.tensors import complex_of, in_working_precision, per_sample, readable
from .._common.waits import surely, violated
from .._systems.cg import for_scanner
from . import coils, gridding, probing
from .base import Operator, Structure

# Points that were rounded or corrected for a delay may pass π by this share.
_SLACK = 0.01
# Points in cycles per pixel reach to between these.
_LIKE_CYCLES = 0.47, 0.505
# A larger grid for AᵀA, as of a volume, takes several times the memory of A and is no faster.
_LARGEST_GRID = 2**22


class NonUniformFourier(Operator):
    """b = F(maps · x), where F is the Fourier sum at any points. It needs no density weights.

    On a grid of points it equals the centred, unitary `FourierSampling`. x is (B, C, *shape), and b
    is (B, C, ...) with the axes of the points. Its error is about 1e-4 in float32, and 1e-10 in
    float64. The CPU uses FINUFFT, if that is installed.

    Args:
        points: (..., axes) in radians per pixel, from −π to π, in the order of the axes of x. With
            the shape (B, 1, ..., axes), each sample has its own. An `nn.Parameter` is learned.
        shape: The one to three spatial axes of x.
        maps: The sensitivity of each coil, as for `FourierSampling`.
        domain: Whether x is "complex" or "real".

    Examples:
        >>> import torch, torch_admm as ta
        >>> turns = torch.exp(1j * torch.pi * torch.arange(16) / 16)
        >>> spokes = turns[:, None] * torch.linspace(-3, 3, 64)
        >>> scanner = ta.NonUniformFourier(torch.view_as_real(spokes), (32, 32))
        >>> k_space = scanner(torch.rand(1, 1, 32, 32))
        >>> k_space.shape, ta.ADMM(scanner)(k_space).shape
        (torch.Size([1, 1, 16, 64]), torch.Size([1, 1, 32, 32]))
    """

    points: Tensor
    maps: Tensor | None

    def __init__(
        self, points: Any, shape: Sequence[int], maps: Any = None, *, domain: str = "complex"
    ) -> None:
        super().__init__()
        self.shape = checks.shape("shape", shape)
        self.domain = checks.choice("domain", domain, ("real", "complex"))
        checks.hold(self, "points", checks.real_tensor("points", points))
        coils.hold(self, maps)
        self._check_values()
        _check_units(self.points.detach())

    def forward(self, x: Tensor) -> Tensor:
        checks.signal("x", x, complex_allowed=True)
        if x.shape[2:] != self.shape:
            raise ValueError(
                f"x must be (B, C, *shape) with shape {self.shape}, got {tuple(x.shape)}; give "
                "NonUniformFourier the spatial axes of x"
            )
        x, maps = x.to(complex_of(x.dtype)), self._maps_for("x", x)
        x = x if maps is None else x * maps
        b = gridding.fourier_sum(x, self._points_for(x), self.shape, False)
        return b.unflatten(2, self._samples()) / math.prod(self.shape) ** 0.5

    def adjoint(self, y: Tensor) -> Tensor:
        self._require_samples("y", y)
        samples = y.to(complex_of(y.dtype)).flatten(2) / math.prod(self.shape) ** 0.5
        x = gridding.fourier_sum(samples, self._points_for(y), self.shape, True)
        return self._in_domain(coils.combined(x, self._maps_for("b", y)))

    def extra_repr(self) -> str:
        maps = "" if self.maps is None else f", maps={tuple(self.maps.shape)}"
        return (
            f"points={tuple(self.points.shape)}, shape={self.shape}{maps}, domain={self.domain!r}"
        )

    def check_measurements(self, b: Any) -> None:
        self._require_samples("b", b)
        coils.require_complex(b)
        self._check_values()
        self._points_for(b)
        self._maps_for("b", b)

    def structure(self, b: Tensor) -> Structure:
        maps = self._maps_for("b", b)
        x = self._in_domain(b.new_empty(())).expand(
            b.shape[0], b.shape[1] if maps is None else 1, *self.shape
        )
        return Structure(
            x=x,
            measured=True,
            support=True if maps is None else coils.support(maps),
            wraps=False,
            shared=self._points_for(b).shape[0] == 1 and (maps is None or maps.shape[0] == 1),
            cg=for_scanner(b),
        )

    def symbol(self, x: Tensor) -> Tensor:
        """Take that of one even coil, since no coil may see the middle, times their mean power."""
        points, maps = self._points_for(x), self._maps_for("x", x)
        symbol = probing.symbol_of_echo(self._in_domain(self._kernel(points, self.shape, x)))
        return symbol if maps is None else symbol * per_sample(coils.mean_power(maps), symbol)

    def _kernel(self, points: Tensor, grid: Sequence[int], like: Tensor) -> Tensor:
        """Return what AᵀA convolves each coil's image with, around the middle of a grid."""
        size = points.shape[0], 1, points.shape[1]
        ones = like.new_full(size, 1 / math.prod(self.shape), dtype=complex_of(like.dtype))
        return gridding.fourier_sum(ones, points, grid, True)

    def _normal(self, b: Tensor) -> Map | None:
        """Take AᵀA as the convolution that it is for each coil, on a grid of twice the size."""
        points, grid = self._points_for(b), [fast_length(2 * n - 1) for n in self.shape]
        if math.prod(grid) > _LARGEST_GRID:
            return None
        kernel = self._kernel(points, grid, b)
        symbol = fourier.fft(torch.fft.ifftshift(kernel, fourier.axes(kernel))).real

        def convolution(x: Tensor) -> Tensor:
            padded = fourier.pad_to(x.to(b.dtype), grid)
            return fourier.crop(fourier.multiply(padded, symbol), self.shape)

        normal = coils.through(self._maps_for("b", b), convolution)
        return lambda x: self._in_domain(normal(x))

    def _in_domain(self, x: Tensor) -> Tensor:
        return x.real if self.domain == "real" else x

    def _is_per_sample(self) -> bool:
        return self.points.ndim >= 4 and self.points.shape[1] == 1

    def _samples(self) -> tuple[int, ...]:
        return tuple(self.points.shape[2 * self._is_per_sample() : -1])

    def _points_for(self, data: Tensor) -> Tensor:
        """Return the points as (B or 1, M, axes)."""
        points = self.points[:, 0] if self._is_per_sample() else self.points[None]
        if points.shape[0] not in (1, data.shape[0]):
            raise ValueError(
                f"points of shape (B, 1, ..., axes) must have B = {data.shape[0]}, as the data do, "
                f"got {tuple(self.points.shape)}; drop the axis of length 1 to share them"
            )
        return in_working_precision(to_device(points.flatten(1, -2), data.device))

    def _maps_for(self, name: str, data: Tensor) -> Tensor | None:
        return coils.fitted(self.maps, name, data, self.shape, len(self.shape))

    def _require_samples(self, name: str, values: Any) -> None:
        super().check_measurements(values)
        if values.shape[2:] != self._samples():
            raise ValueError(
                f"{name} must be (B, coils, ...) with the axes {self._samples()} of the points, "
                f"got {tuple(values.shape)}; move or add an axis, or give each sample its own "
                "points as (B, 1, ..., axes)"
            )

    def _check_values(self) -> None:
        points, rank = self.points, len(self.shape)
        if points.ndim < 2 or points.shape[-1] != rank or not points.numel():
            advice = "add a last axis" if rank == 1 else "move the coordinates to the last axis"
            raise ValueError(
                f"points must be (..., {rank}) for the shape {self.shape}, got "
                f"{tuple(points.shape)}; {advice}"
            )
        checks.finite("points", points)
        if self.maps is not None:
            checks.finite("maps", self.maps)


def _check_units(points: Tensor) -> None:
    if not readable(points):
        return
    reach, rule = points.abs().max(), "points must be in radians per pixel, from −π to π"
    if violated(reach <= math.pi * (1 + _SLACK), rule):
        raise ValueError(
            f"{rule}, got up to {float(reach):.4g}; multiply indices of k-space, as SigPy and BART "
            "have them, by 2π over the length of their axis"
        )
    if surely((reach > _LIKE_CYCLES[0]) & (reach < _LIKE_CYCLES[1])):
        checks.warn(
            f"{rule}, but they end at {float(reach):.2f}, as cycles per pixel do; multiply by 2π",
            UserWarning,
        )
