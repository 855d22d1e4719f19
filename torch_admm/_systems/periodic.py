"""The x-update of periodic convolutions: one division between two FFTs."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._common import fourier, spectra
from .._common.cg import Map
from .._common.tensors import per_sample
from .._noise import repair
from .base import Solve, Solved, System, regular
from .response import Response

# Against one step's ρ₁/ρ₂. It is what gradients of a quarter of the contrast call for at 1% noise.
WIENER_TRUST = 2.0
# For guessing at b. Several steps of ρ₁ add up, so the result trusts the data more than one does.
FILL_TRUST = 4.0
# Against a largest |H|² of 1. It keeps a division finite where nothing is seen.
FAINT = 1e-12


class PeriodicSystem(System):
    """b and λ stay spectra and ‖Ax − b‖ comes by Parseval, so that two FFTs are enough.

    With several `frames` of one scene, the channels of b and of `psf` are those of each in turn.
    """

    convolves = True

    def __init__(self, b: Tensor, psf: Tensor, symbol: Tensor, frames: int = 1) -> None:
        self.spectra, self.shape, self.frames = spectra.on_grid_of(b), tuple(b.shape[2:]), frames
        self.H = self.spectra.transfer(psf)
        self.AtA = self.summed(self.spectra.power(self.H))
        self.WtW = symbol.expand(1, 1, *self.AtA.shape[2:]) if symbol.ndim == 0 else symbol
        if symbol.ndim:
            self.WtW = regular(self.AtA, self.AtA.amax(fourier.axes(b), keepdim=True), self.WtW)
        self.WtW = self.WtW.contiguous()
        self.for_compiler = not self.H.is_complex()
        # The kernels take one frame, and one WᵀW for the whole batch.
        self.fuses = not self.for_compiler and frames == 1 and len(self.WtW) == 1
        super().__init__(b)

    def factor(self, rho1: Tensor, rho2: Tensor) -> Solve:
        normal = per_sample(rho1, self.AtA) * self.AtA + per_sample(rho2, self.AtA) * self.WtW
        inverse = self.spectra.factor(normal.reciprocal())
        A, At = self.product(), self.adjoint_product()

        def solve(h: Tensor, q: Tensor, _: Tensor) -> Solved:
            X = (self.encode(q) + At(h)) * inverse
            return Solved(self.decode(X), A(X))

        return solve

    def forward(self, x: Tensor) -> Tensor:
        return self.decode(self.product()(self.encode(x)))

    def adjoint(self, measurements: Tensor) -> Tensor:
        return self.decode(self.adjoint_product()(self.encode(self.on_grid(measurements))))

    def normal(self, x: Tensor) -> Tensor:
        """Return AᵀAx as if the whole grid were measured."""
        return self.spectra.filtering(self.AtA)(x)

    def response(self, norm: Tensor) -> Response:
        symbol = self.AtA / per_sample(norm.square(), self.AtA)
        return Response(symbol, symbol)

    def encode(self, values: Tensor) -> Tensor:
        return self.spectra.encode(values)

    def decode(self, values: Tensor) -> Tensor:
        return self.spectra.decode(values)

    def squared_norm(self, values: Tensor) -> Tensor:
        return self.spectra.squared_norm(values)

    def imputed(
        self, b: Tensor, certainty: Tensor, stiffness: Tensor, steps: Sequence[int]
    ) -> Tensor:
        b = fourier.blended(b, self.shape) if self.padded else b
        signal = per_sample(FILL_TRUST * stiffness, b) * self.AtA
        if self.frames == 1:
            return repair.impute(b, certainty, signal, steps, self.spectra)
        # What one frame lacks, the others mostly show.
        A, At = self.product(), self.adjoint_product()
        seen = self.AtA + FAINT * self.AtA.amax(fourier.axes(b), keepdim=True)

        def filtering(symbol: Tensor) -> Map:
            """Filter what the frames have in common. The rest is noise, and passes as it is."""
            factor = self.spectra.factor((symbol - 1) / seen)
            return lambda values: values + self.decode(A(At(self.encode(values)) * factor))

        precision, preconditioner = map(filtering, repair.precision_symbols(b, signal))
        # The best constant scene is taken off, for it would cost digits.
        mass = self.decode(self.H).sum(fourier.axes(b), keepdim=True)
        level = self.summed(mass * b.mean(fourier.axes(b), keepdim=True))
        level = level / (self.summed(mass.square()) + FAINT)
        deviation = b - mass * torch.cat([level] * self.frames, 1)
        return b + repair.imputed_change(deviation, certainty, precision, preconditioner, steps)

    def first_estimate(self, b: Tensor, stiffness: Tensor | None, norm: Tensor) -> Tensor:
        """Return Wiener's estimate, for a scene of power 1/f²."""
        Atb = self.adjoint_product()(b)
        if stiffness is None:
            return self.decode(Atb / per_sample(norm.square(), b))
        roughness = fourier.laplacian(stiffness.new_empty((0, 0, *self.shape))) + FAINT
        penalty = roughness / per_sample(WIENER_TRUST * stiffness, roughness)
        return self.decode(Atb * self.spectra.factor((self.AtA + penalty).reciprocal()))

    def product(self) -> Map:
        """Return A as a function of spectra."""
        A = self.spectra.product(self.H)
        return A if self.frames == 1 else lambda X: A(torch.cat([X] * self.frames, 1))

    def adjoint_product(self) -> Map:
        At = self.spectra.product(self.H, adjoint=True)
        return lambda Y: self.summed(At(Y))

    def summed(self, values: Tensor) -> Tensor:
        return values if self.frames == 1 else values.unflatten(1, (self.frames, -1)).sum(1)
