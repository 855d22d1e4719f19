"""The x-update of a convolution whose scene goes on past the frame."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._common import fourier
from .._common.tensors import per_sample
from .cg import descend
from .periodic import PeriodicSystem

_FILL_STEPS = 14
# Several steps of ρ₁ add up, so the result trusts the data more than one step does.
_TRUST = 4.0


class BorderSystem(PeriodicSystem):
    """A periodic system on a larger domain, where the missing part of b is one more unknown.

    Its update is b = Ax outside the frame, so λ stays zero there. That converges slowly from a
    poor guess, so the first guess is the most likely one for a Gaussian scene of power 1/f³.
    """

    outside: Tensor

    def __init__(self, b: Tensor, psf: Tensor, symbol: Tensor, shape: Sequence[int]) -> None:
        self.frame = tuple(b.shape[2:])
        self.measured = fourier.pad_to(b, shape)
        self.outside = 1 - fourier.pad_to(b.new_ones((1, 1, *self.frame)), shape)
        super().__init__(self.measured, psf, symbol)

    def encode(self, measurements: Tensor) -> Tensor:
        return super().encode(fourier.pad_to(measurements, self.shape))

    def decode(self, values: Tensor) -> Tensor:
        return fourier.crop(super().decode(values), self.frame)

    def refill(self, Ax: Tensor) -> Tensor:
        return self.rfft(torch.addcmul(self.measured, self.outside, self.irfft(Ax, self.shape)))

    def first_data(self, stiffness: Tensor, x: Tensor | None) -> Tensor:
        if x is not None:
            return self.refill(self.H * self.rfft(x)).contiguous()
        guess = self._blended()
        roughness = fourier.laplacian(guess) ** 1.5 + 1e-12
        # The inverse covariance of b, up to a factor.
        precision = roughness / (roughness + per_sample(_TRUST * stiffness, self.AtA) * self.AtA)
        preconditioner = (precision + 1e-3) ** -0.7

        def outside(symbol: Tensor, values: Tensor) -> Tensor:
            return self.outside * self.irfft(self.rfft(values) * symbol, self.shape)

        correction, _, _ = descend(
            lambda values: outside(precision, values),
            lambda values: outside(preconditioner, values),
            -outside(precision, guess - guess.mean(fourier.axes(guess), keepdim=True)),
            max_iter=_FILL_STEPS,
        )
        return self.rfft(guess + correction).contiguous()

    def _blended(self) -> Tensor:
        """b, continued by a straight line from each edge round to the opposite one."""
        b = fourier.crop(self.measured, self.frame)
        for axis, (inside, whole) in enumerate(zip(self.frame, self.shape, strict=True), start=2):
            steps = torch.arange(1, whole - inside + 1, dtype=b.dtype, device=b.device)
            share = (steps / (whole - inside + 1)).reshape(-1, *[1] * (b.ndim - 1 - axis))
            first, last = b.narrow(axis, 0, 1), b.narrow(axis, inside - 1, 1)
            b = torch.cat([b, last + share * (first - last)], axis)
        return b
