"""Undersampled Fourier measurements, as an MRI scanner takes them."""

import math
from typing import Any

import torch
from torch import Tensor

from .._common import checks, fourier
from .._common.cg import Map
from .._common.sizes import aligned_shape
from .._common.tensors import in_working_precision, readable
from .._common.waits import at_hand
from .._systems import Eigenbasis, SampledSystem
from . import coils
from .base import Operator, Structure, require_like
from .k_space import warn_if_misread
from .mask import masked, opened, with_measured


class FourierSampling(Operator):
    """b = mask · F(maps · x), where F is the unitary Fourier transform over the spatial axes.

    Args:
        mask: Non-zero where k-space was measured. It broadcasts against b, whose other values are
            ignored. Pass an `nn.Parameter` to learn it. Through the layer, the gradient at a zero
            is that of measuring there with a small weight.
        maps: The sensitivity of each coil, (coils, *spatial) or (B or 1, coils, *spatial). x is
            then (B, 1, *spatial), and b is (B, coils, *spatial). Where all are zero, so is the
            result. Without them the x-update is a division.
        domain: Whether x is "complex" or "real".
        centred: Whether the origins of k-space and of x are in the middle, as in fastMRI's files.
            With `False` they are at index 0, as for `torch.fft.fftn`.
        dims: How many of the last axes are transformed; all by default. With 2, a series
            (B, C, T, H, W) may have a mask for each frame, and maps of (coils, H, W).

    Examples:
        >>> import torch, torch_admm as ta
        >>> scanner = ta.FourierSampling(torch.arange(32) % 3 == 1)
        >>> k_space = scanner(torch.rand(1, 1, 32, 32))
        >>> ta.ADMM(scanner, stop=ta.Fixed(5))(k_space, sigma=0.01).dtype
        torch.complex64
    """

    mask: Tensor
    maps: Tensor | None

    def __init__(
        self,
        mask: Any,
        maps: Any = None,
        *,
        domain: str = "complex",
        centred: bool = True,
        dims: int | None = None,
    ) -> None:
        super().__init__()
        self.domain = checks.choice("domain", domain, ("real", "complex"))
        self.centred = bool(centred)
        self.dims = None if dims is None else checks.count("dims", dims)
        checks.hold(self, "mask", checks.real_tensor("mask", mask))
        coils.hold(self, maps)
        self._check_values()

    def forward(self, x: Tensor) -> Tensor:
        checks.signal("x", x, complex_allowed=True)
        x = in_working_precision(x)
        maps = self._maps_for("x", x)
        x = x if maps is None else x * maps
        return self._mask_for(x) * self._transform(x, inverse=False)

    def adjoint(self, y: Tensor) -> Tensor:
        checks.signal("y", y, complex_allowed=True)
        x = self._transform(masked(y, self._mask_for(in_working_precision(y))), inverse=True)
        return self._in_domain(coils.combined(x, self._maps_for("b", x)))

    def extra_repr(self) -> str:
        maps = "" if self.maps is None else f", maps={tuple(self.maps.shape)}"
        dims = "" if self.dims is None else f", dims={self.dims}"
        options = f"domain={self.domain!r}, centred={self.centred}{dims}"
        return f"mask={tuple(self.mask.shape)}{maps}, {options}"

    def _in_domain(self, x: Tensor) -> Tensor:
        return x.real if self.domain == "real" else x

    def _axes(self, data: Tensor) -> tuple[int, ...]:
        """Return the axes that are transformed."""
        axes = fourier.axes(data)
        if self.dims is not None and self.dims > len(axes):
            raise ValueError(
                f"dims must be at most the {len(axes)} spatial axes of the data, got "
                f"{self.dims} for the shape {tuple(data.shape)}; data are (B, C, *spatial)"
            )
        return axes if self.dims is None else axes[-self.dims :]

    def _is_whole(self, data: Tensor) -> bool:
        return len(self._axes(data)) == data.ndim - 2

    def _transform(self, values: Tensor, *, inverse: bool) -> Tensor:
        if values.shape[0] == 0:
            return values + 0j
        axes, transform = self._axes(values), torch.fft.ifftn if inverse else torch.fft.fftn
        if not self.centred:
            return transform(values, dim=axes, norm="ortho")
        values = transform(torch.fft.ifftshift(values, axes), dim=axes, norm="ortho")
        return torch.fft.fftshift(values, axes)

    def _mask_for(self, b: Tensor) -> Tensor:
        if (shape := aligned_shape(self.mask, b)) is None:
            raise ValueError(
                f"mask must broadcast to the shape of k-space, {tuple(b.shape)}, got "
                f"{tuple(self.mask.shape)}; give one per sample as (B, 1, *spatial)"
            )
        return self.mask.reshape(shape).to(b.device, b.real.dtype)

    def _maps_for(self, name: str, data: Tensor) -> Tensor | None:
        return coils.fitted(self.maps, name, data, data.shape[2:], len(self._axes(data)))

    def _check_values(self) -> None:
        checks.finite("mask", self.mask)
        if self.maps is not None:
            checks.finite("maps", self.maps)

    def check_measurements(self, b: Any) -> None:
        checks.signal("b", b, complex_allowed=True)
        coils.require_complex(b)
        self._check_values()
        self._maps_for("b", b)
        mask = self._mask_for(b)
        if at_hand(b) and readable(mask) and b.numel():
            others = [axis for axis in range(b.ndim) if axis not in self._axes(b)]
            power = torch.where(mask != 0, fourier.power(b.detach()), 0).sum(others)
            warn_if_misread(power, centred=self.centred, may_be_series=self.dims is None)

    def structure(self, b: Tensor) -> Structure:
        mask, maps, x = self._mask_for(b), self._maps_for("b", b), self._in_domain(b)
        norm = mask.abs().flatten(1).amax(1)
        return Structure(
            x=x if maps is None else x[:, :1],
            measured=mask != 0,
            support=None if maps is None else coils.support(maps),
            norm=norm if maps is None else norm * coils.peak(maps),
            # The last frame of a series is no neighbour of the first.
            wraps=self._is_whole(b),
            shared=mask.shape[0] == 1 and (maps is None or maps.shape[0] == 1),
        )

    def _normal(self, b: Tensor) -> Map | None:
        # Between the two transforms AᵀA is a convolution, so the shifts of a centred one cancel.
        kept = self._unshifted_power(b)
        normal = coils.through(self._maps_for("b", b), lambda x: self._filtered(x, kept))
        return lambda x: self._in_domain(normal(x))

    def _filtered(self, x: Tensor, gains: Tensor) -> Tensor:
        axes = self._axes(x)
        return torch.fft.ifftn(torch.fft.fftn(x, dim=axes) * gains, dim=axes)

    def _unshifted_power(self, b: Tensor) -> Tensor:
        kept = self._mask_for(b).square()
        kept = kept.expand(-1, -1, *b.shape[2:])
        return torch.fft.ifftshift(kept, self._axes(b)) if self.centred else kept

    def _opened(self, b: Tensor) -> tuple[Operator, Tensor] | None:
        return opened(self, self._mask_for(b), b)

    def x_update(self, b: Tensor, x: Tensor, symbol: Tensor | None) -> Any:
        if self.maps is not None or symbol is None:
            return None
        if not self._is_whole(b):
            is_division = symbol.ndim == 0 and self.domain == "complex"
            return Eigenbasis(self._unshifted_power(b), self._filtered) if is_division else None
        weights = self._unshifted_weights(b)
        return SampledSystem(b, weights, symbol, real=self.domain == "real", centred=self.centred)

    def _prox(self, z: Tensor, b: Tensor, gamma: Tensor | float) -> Tensor | None:
        if self.maps is not None or self.domain == "real" or not b.is_complex():
            return None
        require_like(b, z)
        axes, weights = self._axes(b), self._unshifted_weights(b)
        kept = 1 / (gamma * fourier.power(weights) + 1)
        b = torch.fft.ifftshift(b, axes) if self.centred else b
        spectrum = torch.fft.fftn(z, dim=axes, norm="ortho") * kept
        spectrum = with_measured(spectrum, gamma * kept * weights.conj(), b)
        return torch.fft.ifftn(spectrum, dim=axes, norm="ortho")

    def _unshifted_weights(self, b: Tensor) -> Tensor:
        """Return the factors that make b of the plain FFT of x, but for a shift of k-space."""
        weights = self._mask_for(b) + 0j
        if self.centred:
            weights = torch.fft.ifftshift(weights, self._axes(b))
            for axis in self._axes(b):
                length = b.shape[axis]
                turns = torch.arange(length, device=b.device) * (length // 2) % length
                angle = (2 * math.pi / length) * turns.to(b.real.dtype)
                weights = weights * (1j * angle).exp().reshape(-1, *[1] * (b.ndim - 1 - axis))
        return weights
