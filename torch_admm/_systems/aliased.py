"""The x-update of a blur followed by decimation, in closed form."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._common import fourier
from .._common.tensors import per_sample, squared_norm
from .base import Padded, Solve, Solved, System, is_null, regular
from .response import Response
from .smoothest import smoothest


class AliasedSystem(System):
    """Decimation couples only the frequencies that alias onto each other, by a matrix of rank one.

    With D = ρ₂WᵀW, Woodbury's identity gives x = D⁻¹(q + Aᵀp), where
    p = (1/ρ₁ + AD⁻¹Aᵀ)⁻¹(h/ρ₁ − AD⁻¹q) is a division on the coarse grid.
    """

    def __init__(self, b: Tensor, psf: Tensor, symbol: Tensor, factor: int) -> None:
        self.axes, self.coarse, self.ratio = fourier.axes(b), tuple(b.shape[2:]), factor
        fine = [factor * length for length in self.coarse]
        self.H = torch.fft.fftn(fourier.centred(psf, fine), dim=self.axes)
        symbol = fourier.unfolded(symbol, fine[-1])
        gram = fourier.power(self.H)
        symbol = regular(gram, gram.amax(self.axes, keepdim=True), symbol)
        # Where W is blind, q is zero but for rounding, and the formula has a finite limit.
        self.seen = (~is_null(symbol)).to(b.dtype)
        self.WtW = torch.where(is_null(symbol), 1e-13 * symbol.max(), symbol)
        self.coupling = self._alias(gram / self.WtW)
        super().__init__(b)

    def factor(self, rho1: Tensor, rho2: Tensor) -> Solve:
        rho1, rho2 = per_sample(rho1, self.H), per_sample(rho2, self.H)

        def solve(h: Tensor, q: Tensor, _: Tensor) -> Solved:
            free = torch.fft.fftn(q, dim=self.axes) * (self.seen / (rho2 * self.WtW))
            p = (h / rho1 - self._alias(self.H * free)) / (1 / rho1 + self.coupling / rho2)
            X = free + self._spread(p / rho2) / self.WtW
            return Solved(torch.fft.ifftn(X, dim=self.axes).real, (h - p) / rho1)

        return solve

    def forward(self, x: Tensor) -> Tensor:
        return self.decode(self._alias(self.H * self.encode(x)))

    def adjoint(self, measurements: Tensor) -> Tensor:
        return self.decode(self._spread(self.encode(self.on_grid(measurements))))

    def response(self, norm: Tensor) -> Response:
        gram = fourier.power(self.H) / per_sample(norm.square(), self.H)
        eigenvalue = self._alias(gram).repeat(1, 1, *[self.ratio] * len(self.axes))
        half = gram.shape[-1] // 2 + 1
        return Response(gram[..., :half] / self.ratio ** len(self.axes), eigenvalue[..., :half])

    def encode(self, values: Tensor) -> Tensor:
        return torch.fft.fftn(values, dim=self.axes)

    def decode(self, values: Tensor) -> Tensor:
        return torch.fft.ifftn(values, dim=self.axes).real

    def squared_norm(self, values: Tensor) -> Tensor:
        return squared_norm(values) / math.prod(self.coarse)

    def _alias(self, spectrum: Tensor) -> Tensor:
        for axis in self.axes:
            spectrum = spectrum.unflatten(axis, (self.ratio, -1)).mean(axis)
        return spectrum

    def _spread(self, spectrum: Tensor) -> Tensor:
        return self.H.conj() * spectrum.repeat(1, 1, *[self.ratio] * len(self.axes))


class AliasedBorderSystem(Padded, AliasedSystem):
    """This solves a decimation on a larger grid, for a scene that goes on past the frame."""

    def __init__(
        self, b: Tensor, psf: Tensor, symbol: Tensor, factor: int, shape: Sequence[int]
    ) -> None:
        self.frame, self.shape = tuple(b.shape[2:]), tuple(length // factor for length in shape)
        super().__init__(self.on_grid(b), psf, symbol, factor)

    def imputed(
        self, b: Tensor, certainty: Tensor, stiffness: Tensor, steps: Sequence[int]
    ) -> Tensor:
        norm = self._alias(fourier.power(self.H)).flatten(1).amax(1).sqrt().expand(b.shape[0])
        eigenvalue, exact = self.response(norm).eigenvalue, torch.zeros_like(norm)
        scene = smoothest(self, b, eigenvalue, norm, exact, rgb=False)
        inside = self.on_grid(b.new_ones([1] * b.ndim))
        return self.forward(scene).lerp(self.on_grid(b), inside)
