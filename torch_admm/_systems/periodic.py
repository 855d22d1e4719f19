"""The x-update of a periodic convolution: one division between two FFTs."""

from collections.abc import Sequence

from torch import Tensor

from .._common import fourier, spectra
from .._common.tensors import per_sample
from .._noise import repair
from .base import Solve, Solved, require_regular
from .spectral import Spectral

# Against one step's ρ₁/ρ₂. It is what gradients of a quarter of the contrast call for at 1% noise.
WIENER_TRUST = 2.0
# For guessing at b. Several steps of ρ₁ add up, so the result trusts the data more than one does.
FILL_TRUST = 4.0


class PeriodicSystem(Spectral):
    """b and λ stay spectra and ‖Ax − b‖ comes by Parseval, so that two FFTs are enough."""

    def __init__(self, b: Tensor, psf: Tensor, symbol: Tensor) -> None:
        # The fused backend puts in its faster transforms.
        self.spectra = spectra.on_grid_of(b)
        self.shape = tuple(b.shape[2:])
        self.H = self.spectra.transfer(psf)
        self.AtA = self.spectra.power(self.H)
        self.WtW = symbol.expand(1, 1, *self.AtA.shape[2:]) if symbol.ndim == 0 else symbol
        self.WtW = self.WtW.contiguous()
        require_regular(self.AtA, self.AtA.amax(fourier.axes(b), keepdim=True), self.WtW)
        self.for_compiler = not self.H.is_complex()
        # The kernels take a real x, and one WᵀW for the whole batch.
        self.fuses = not (self.for_compiler or b.is_complex()) and len(self.WtW) == 1
        super().__init__(b)

    def factor(self, rho1: Tensor, rho2: Tensor) -> Solve:
        normal = per_sample(rho1, self.AtA) * self.AtA + per_sample(rho2, self.AtA) * self.WtW
        inverse = self.spectra.factor(normal.reciprocal())
        A, At = self.spectra.product(self.H), self.spectra.product(self.H, adjoint=True)

        def solve(h: Tensor, q: Tensor, _: Tensor) -> Solved:
            X = (self.encode(q) + At(h)) * inverse
            return Solved(self.decode(X), A(X))

        return solve

    def adjoint(self, measurements: Tensor) -> Tensor:
        At = self.spectra.product(self.H, adjoint=True)
        return self.decode(At(self.encode(self.on_grid(measurements))))

    def forward(self, x: Tensor) -> Tensor:
        return self.decode(self.spectra.product(self.H)(self.encode(x)))

    def imputed(
        self, b: Tensor, certainty: Tensor, stiffness: Tensor, steps: Sequence[int]
    ) -> Tensor:
        signal = per_sample(FILL_TRUST * stiffness, b) * self.AtA
        return repair.impute(b, certainty, signal, steps, self.spectra)

    def first_estimate(self, b: Tensor, stiffness: Tensor | None, norm: Tensor) -> Tensor:
        """Wiener's, for a scene of power 1/f²."""
        Atb = self.spectra.product(self.H, adjoint=True)(b)
        if stiffness is None:
            return self.decode(Atb / per_sample(norm.square(), b))
        penalty = wiener_penalty(self.shape, stiffness)
        return self.decode(Atb * self.spectra.factor((self.AtA + penalty).reciprocal()))


def wiener_penalty(shape: Sequence[int], stiffness: Tensor) -> Tensor:
    """The noise's power over the scene's, on a grid of that shape, given ρ₁/ρ₂."""
    roughness = fourier.laplacian(stiffness.new_empty((0, 0, *shape))) + 1e-12
    return roughness / per_sample(WIENER_TRUST * stiffness, roughness)
