"""The x-update of several convolutions of one scene: one division, by the sum of their |H|²."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._common import fourier, spectra
from .._common.cg import Map
from .._common.sizes import smaller
from .._common.tensors import per_sample, safe_sqrt
from .._noise import repair
from .base import Padded, Solve, Solved, require_regular
from .border import blended
from .periodic import FILL_TRUST, wiener_penalty
from .spectral import Spectral

# Against a largest |H|² of 1. It keeps a division finite where no frame sees anything.
_FAINT = 1e-12


class StackedSystem(Spectral):
    """The channels of b and of `psfs` are those of each frame in turn."""

    def __init__(self, b: Tensor, psfs: Tensor, frames: int, symbol: Tensor) -> None:
        self.spectra, self.frames = spectra.on_grid_of(b), frames
        self.shape = tuple(b.shape[2:])
        self.H = self.spectra.transfer(psfs)
        self.AtA, self.WtW = self._summed(self.spectra.power(self.H)), symbol
        require_regular(self.AtA, self.AtA.amax(fourier.axes(b), keepdim=True), symbol)
        super().__init__(b)

    def factor(self, rho1: Tensor, rho2: Tensor) -> Solve:
        normal = per_sample(rho1, self.AtA) * self.AtA + per_sample(rho2, self.AtA) * self.WtW
        inverse, (A, At) = self.spectra.factor(normal.reciprocal()), self._products()

        def solve(h: Tensor, q: Tensor, _: Tensor) -> Solved:
            X = (self.encode(q) + At(h)) * inverse
            return Solved(self.decode(X), A(X))

        return solve

    def forward(self, x: Tensor) -> Tensor:
        return self.decode(self._products()[0](self.encode(x)))

    def adjoint(self, measurements: Tensor) -> Tensor:
        return self.decode(self._products()[1](self.encode(self.on_grid(measurements))))

    def imputed(
        self, b: Tensor, certainty: Tensor, stiffness: Tensor, steps: Sequence[int]
    ) -> Tensor:
        """What one frame lacks, the others mostly show."""
        A, At = self._products()
        seen = self.AtA + _FAINT * self.AtA.amax(fourier.axes(b), keepdim=True)

        def filtering(symbol: Tensor) -> Map:
            """Of what the frames have in common. The rest is noise, and passes as it is."""
            factor = self.spectra.factor((symbol - 1) / seen)
            return lambda values: values + self.decode(A(At(self.encode(values)) * factor))

        signal = per_sample(FILL_TRUST * stiffness, b) * self.AtA
        precision, preconditioner = map(filtering, repair.precision_symbols(b, signal))
        # The best constant scene is taken off, for it would cost digits.
        mass = self.decode(self.H).sum(fourier.axes(b), keepdim=True)
        level = self._summed(mass * b.mean(fourier.axes(b), keepdim=True))
        level = level / (self._summed(mass.square()) + _FAINT)
        deviation = b - mass * torch.cat([level] * self.frames, 1)
        return b + repair.imputed_change(deviation, certainty, precision, preconditioner, steps)

    def first_estimate(self, b: Tensor, stiffness: Tensor | None, norm: Tensor) -> Tensor:
        Atb = self._products()[1](b)
        if stiffness is None:
            return self.decode(Atb / per_sample(norm.square(), b))
        penalty = wiener_penalty(self.shape, stiffness)
        return self.decode(Atb * self.spectra.factor((self.AtA + penalty).reciprocal()))

    def _products(self) -> tuple[Map, Map]:
        """A and Aᵀ, on spectra."""
        A, At = self.spectra.product(self.H), self.spectra.product(self.H, adjoint=True)
        return lambda X: A(torch.cat([X] * self.frames, 1)), lambda Y: self._summed(At(Y))

    def _summed(self, values: Tensor) -> Tensor:
        return values.unflatten(1, (self.frames, -1)).sum(1)


class StackedBorderSystem(Padded, StackedSystem):
    """The same on a larger grid, for a scene that goes on past the frames."""

    def __init__(
        self, b: Tensor, psfs: Tensor, frames: int, symbol: Tensor, shape: Sequence[int]
    ) -> None:
        self.frame = tuple(b.shape[2:])
        super().__init__(fourier.pad_to(b, shape), psfs, frames, symbol)

    def imputed(
        self, b: Tensor, certainty: Tensor, stiffness: Tensor, steps: Sequence[int]
    ) -> Tensor:
        return super().imputed(blended(b, self.shape), certainty, stiffness, steps)


def disagreement(b: Tensor, psfs: Tensor, frames: int, overhang: Sequence[int]) -> Tensor:
    """σ from the part of the frames that no scene explains, away from an unknown boundary."""
    shape, one = b.shape[2:], b.new_ones(b.shape[0])
    whole = blended(b, [length + more for length, more in zip(shape, overhang, strict=True)])
    system = StackedSystem(whole, psfs, frames, b.new_ones(()))
    least = _FAINT * system.AtA.flatten(1).amax(1)
    fit = system.factor(one, least * one)(system.b, 0 * whole.chunk(frames, 1)[0], whole).Ax
    inner = [
        length - 2 * smaller(more, length // 4)
        for length, more in zip(shape, overhang, strict=True)
    ]
    left = fourier.middle(fourier.crop(whole - system.decode(fit), shape), inner)
    return safe_sqrt(left.square().flatten(1).mean(1) * frames / (frames - 1))
