"""Spectra of real signals on one grid, in whichever form suits the call.

Eager torch is fastest with complex tensors. Inductor cannot fuse them, and ONNX has none. So in a
compiled or exported graph a spectrum is (B, 2, C, ...), with its real and its imaginary part.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from . import fourier
from .sizes import is_fixed
from .tensors import total

Map = Callable[[Tensor], Tensor]


class Spectra:
    """Complex tensors, as from `torch.fft.rfftn`."""

    def __init__(self, like: Tensor) -> None:
        self.shape = tuple(like.shape[2:])

    def encode(self, x: Tensor) -> Tensor:
        return fourier.rfft(x)

    def decode(self, spectrum: Tensor) -> Tensor:
        return fourier.irfft(spectrum, self.shape)

    def transfer(self, psf: Tensor) -> Tensor:
        """The spectrum by which a PSF multiplies."""
        return self.encode(fourier.centred(psf, self.shape))

    def power(self, spectrum: Tensor) -> Tensor:
        return fourier.power(spectrum)

    def squared_norm(self, spectrum: Tensor) -> Tensor:
        """That of its signal."""
        return fourier.parseval(spectrum, self.shape)

    def factor(self, symbol: Tensor) -> Tensor:
        """A real symbol, ready to multiply by. Products of like tensors are the fastest."""
        return symbol + 0j

    def from_real(self, symbol: Tensor) -> Tensor:
        return symbol

    def real_part(self, spectrum: Tensor) -> Tensor:
        return spectrum.real

    def product(self, symbol: Tensor, *, adjoint: bool = False) -> Map:
        """Multiplies spectra by this one, or by its conjugate."""
        symbol = torch.complex(symbol.real, -symbol.imag) if adjoint else symbol
        return lambda spectrum: symbol * spectrum

    def filtering(self, symbol: Tensor) -> Map:
        """Applies the periodic filter with a real symbol to signals."""
        factor = self.factor(symbol)
        return lambda x: self.decode(self.encode(x) * factor)


class _Paired(Spectra):
    def encode(self, x: Tensor) -> Tensor:
        return torch.stack(torch.view_as_real(fourier.rfft(x)).unbind(-1), 1)

    def decode(self, spectrum: Tensor) -> Tensor:
        return fourier.irfft(_as_complex(spectrum), self.shape)

    def power(self, spectrum: Tensor) -> Tensor:
        return spectrum.square().sum(1)

    def squared_norm(self, spectrum: Tensor) -> Tensor:
        columns = torch.arange(spectrum.shape[-1], device=spectrum.device)
        power = self.power(spectrum.detach()) * _multiplicity(columns, self.shape[-1])
        return total(power.sum(-1)) / math.prod(self.shape)

    def factor(self, symbol: Tensor) -> Tensor:
        return symbol[:, None]

    def from_real(self, symbol: Tensor) -> Tensor:
        return torch.stack([symbol, torch.zeros_like(symbol)], 1)

    def real_part(self, spectrum: Tensor) -> Tensor:
        return spectrum[:, 0]

    def product(self, symbol: Tensor, *, adjoint: bool = False) -> Map:
        real, imaginary = symbol.split(1, 1)
        crossed = torch.cat([imaginary, -imaginary] if adjoint else [-imaginary, imaginary], 1)
        return lambda spectrum: real * spectrum + crossed * spectrum.flip(1)


class _OfAnyWidth(_Paired):
    """`torch.export` cannot prove that `irfftn` serves a range of widths, but can of `ifftn`."""

    def decode(self, spectrum: Tensor) -> Tensor:
        width = self.shape[-1]
        columns = torch.arange(width, device=spectrum.device)
        kept = torch.where(2 * columns <= width, columns, 0)
        whole = _as_complex(spectrum.index_select(-1, kept) * _multiplicity(columns, width))
        return torch.fft.ifftn(whole, dim=fourier.axes(whole)).real


class _ByMatrices(_Paired):
    """For ONNX. Its runtime's DFT is slower, and keeps three digits unless the size is 2ⁿ."""

    def __init__(self, like: Tensor) -> None:
        super().__init__(like)
        *others, width = self.shape
        self.across = [_waves(length, length, like) for length in others]
        waves = torch.stack(_waves(width, width // 2 + 1, like))
        self.forth = waves[(slice(None), *[None] * len(others))]
        columns = torch.arange(width // 2 + 1, device=like.device)
        self.back = (self.forth * _multiplicity(columns, width) / math.prod(self.shape)).mT

    def encode(self, x: Tensor) -> Tensor:
        return self._along_other_axes(x[:, None] @ self.forth, 1)

    def decode(self, spectrum: Tensor) -> Tensor:
        return (self._along_other_axes(spectrum, -1) @ self.back).sum(1)

    def _along_other_axes(self, spectrum: Tensor, sign: int) -> Tensor:
        signs = spectrum.new_tensor([-sign, sign]).reshape(2, *[1] * (spectrum.ndim - 2))
        for axis, (real, imaginary) in enumerate(self.across, start=3):
            rows = spectrum.transpose(axis, -2)
            spectrum = (real @ rows + signs * (imaginary @ rows).flip(1)).transpose(axis, -2)
        return spectrum


def on_grid_of(like: Tensor) -> Spectra:
    """Keep the result, for after a graph break the choice may be another."""
    if not torch.compiler.is_compiling():
        return Spectra(like)
    if not torch.compiler.is_exporting():
        return _Paired(like)
    if torch.onnx.is_in_onnx_export():
        return _ByMatrices(like)
    return _Paired(like) if is_fixed(like.shape[-1]) else _OfAnyWidth(like)


def _as_complex(spectrum: Tensor) -> Tensor:
    return torch.view_as_complex(torch.stack(spectrum.unbind(1), -1))


def _multiplicity(columns: Tensor, width: int) -> Tensor:
    """For how many columns of the whole spectrum each stands."""
    return (2 * columns <= width).long() + ((columns > 0) & (2 * columns < width)).long()


def _waves(length: int, count: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """The real and imaginary parts of the DFT matrix, as (positions, frequencies)."""
    positions, frequencies = (torch.arange(n, device=like.device) for n in (length, count))
    # Whole turns go in integers, before they can cost any digits.
    turn = positions[-1] + 1
    angles = (positions[:, None] * frequencies % turn).to(like.dtype) / turn * (2 * math.pi)
    return angles.cos(), -angles.sin()
