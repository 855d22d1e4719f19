"""The x-update of a periodic convolution: one division between two FFTs."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._common import fourier
from .._common.tensors import per_sample
from .._noise import repair
from .base import Solve, Solved, System, require_regular

# Against one step's ρ₁/ρ₂. It is what gradients of a quarter of the contrast call for at 1% noise.
_WIENER_TRUST = 2.0
# For guessing at b. Several steps of ρ₁ add up, so the result trusts the data more than one does.
_FILL_TRUST = 4.0


class PeriodicSystem(System):
    """b and λ stay spectra and ‖Ax − b‖ comes by Parseval, so that two FFTs are enough."""

    def __init__(self, b: Tensor, psf: Tensor, symbol: Tensor) -> None:
        # Attributes, so that the fused backend can put in its faster pair.
        self.rfft, self.irfft = fourier.rfft, fourier.irfft
        self.shape = tuple(b.shape[2:])
        self.H = fourier.transfer(psf, self.shape)
        self.AtA = fourier.power(self.H)
        self.WtW = symbol.expand(1, 1, *self.H.shape[2:]) if symbol.ndim == 0 else symbol
        self.WtW = self.WtW.contiguous()
        require_regular(self.AtA, self.AtA.amax(fourier.axes(b), keepdim=True), self.WtW)
        super().__init__(b)

    def factor(self, rho1: Tensor, rho2: Tensor) -> Solve:
        normal = per_sample(rho1, self.H) * self.AtA + per_sample(rho2, self.H) * self.WtW
        inverse = torch.complex(normal.reciprocal(), torch.zeros_like(normal))
        Ht = torch.complex(self.H.real, -self.H.imag)

        def solve(h: Tensor, q: Tensor, _: Tensor) -> Solved:
            X = (self.rfft(q) + Ht * h) * inverse
            return Solved(self.irfft(X, self.shape), self.H * X)

        return solve

    def adjoint(self, measurements: Tensor) -> Tensor:
        return self.irfft(self.H.conj() * self.encode(self.on_grid(measurements)), self.shape)

    def blurred(self, x: Tensor) -> Tensor:
        """Ax on the grid."""
        return self.decode(self.H * self.rfft(x))

    def likely_data(
        self, b: Tensor, certainty: Tensor, stiffness: Tensor, steps: Sequence[int]
    ) -> Tensor:
        def multiply(values: Tensor, symbol: Tensor) -> Tensor:
            return self.decode(self.encode(values) * symbol)

        signal = per_sample(_FILL_TRUST * stiffness, b) * self.AtA
        return repair.likely(b, certainty, signal, steps, multiply)

    def first_estimate(self, b: Tensor, stiffness: Tensor | None, gain: Tensor) -> Tensor:
        """Wiener's, for a scene of power 1/f²."""
        if stiffness is None:
            return self.decode(self.H.conj() * b / per_sample(gain.square(), b))
        roughness = fourier.laplacian(self.AtA.new_empty((0, 0, *self.shape))) + 1e-12
        penalty = roughness / per_sample(_WIENER_TRUST * stiffness, b)
        return self.irfft(self.H.conj() * b / (self.AtA + penalty), self.shape)

    def encode(self, values: Tensor) -> Tensor:
        return self.rfft(values)

    def decode(self, values: Tensor) -> Tensor:
        return self.irfft(values, self.shape)

    def squared_norm(self, values: Tensor) -> Tensor:
        return fourier.parseval(values, self.shape)
