"""The x-update of a masked Fourier transform: one division."""

import torch
from torch import Tensor

from .._common import fourier
from .._common.tensors import per_sample
from .base import Solve, Solved, System, regular
from .response import Response


class SampledSystem(System):
    """A = diag(weights)·F, with F unitary and its origin at index 0.

    The `weights` hold the mask, and the phases that move the origin of x. With `centred`, b has its
    origin in the middle.
    """

    def __init__(
        self, b: Tensor, weights: Tensor, symbol: Tensor, *, real: bool, centred: bool
    ) -> None:
        self.axes, self.real, self.centred = fourier.axes(b), real, centred
        self.weights = weights
        self.AtA = fourier.power(weights).expand(-1, -1, *b.shape[2:])
        if real:
            # A sample of a real x tells its mirror image too.
            self.AtA = (self.AtA + self._mirrored(self.AtA)) / 2
        symbol = fourier.unfolded(symbol, b.shape[-1])
        self.WtW = regular(self.AtA, self.AtA.amax(self.axes, keepdim=True), symbol)
        super().__init__(b)

    def factor(self, rho1: Tensor, rho2: Tensor) -> Solve:
        normal = per_sample(rho1, self.AtA) * self.AtA + per_sample(rho2, self.AtA) * self.WtW

        def solve(h: Tensor, q: Tensor, _: Tensor) -> Solved:
            pull = self.weights.conj() * h
            if self.real:
                pull = (pull + self._mirrored(pull).conj()) / 2
            X = (self._spectrum(q) + pull) / normal
            return Solved(self._image(X), self.weights * X)

        return solve

    def forward(self, x: Tensor) -> Tensor:
        return self.decode(self.weights * self._spectrum(x))

    def adjoint(self, measurements: Tensor) -> Tensor:
        return self._image(self.weights.conj() * self.encode(measurements))

    def normal(self, x: Tensor) -> Tensor:
        return fourier.multiply(x, self._symbol())

    def response(self, norm: Tensor) -> Response:
        symbol = self._symbol() / per_sample(norm.square(), self.AtA)
        return Response(symbol, symbol)

    def encode(self, values: Tensor) -> Tensor:
        return torch.fft.ifftshift(values, self.axes) if self.centred else values

    def decode(self, values: Tensor) -> Tensor:
        return torch.fft.fftshift(values, self.axes) if self.centred else values

    def _symbol(self) -> Tensor:
        return self.AtA[..., : self.AtA.shape[-1] // 2 + 1] if self.real else self.AtA

    def _spectrum(self, x: Tensor) -> Tensor:
        return torch.fft.fftn(x, dim=self.axes, norm="ortho")

    def _image(self, spectrum: Tensor) -> Tensor:
        x = torch.fft.ifftn(spectrum, dim=self.axes, norm="ortho")
        return x.real if self.real else x

    def _mirrored(self, spectrum: Tensor) -> Tensor:
        return spectrum.flip(self.axes).roll([1] * len(self.axes), self.axes)
