"""The ℓ¹ prior."""

from torch import Tensor

from .._kernels.stencil import UNIT, Band
from .bands import BandPrior


class Sparsity(BandPrior):
    """W = I and f(y) = ‖y‖₁ + (ν/2)‖y‖², for spikes, stars and beads."""

    _spiky = True

    def __init__(self, nu: float = 1e-3) -> None:
        super().__init__(nu)

    def forward(self, x: Tensor) -> Tensor:
        return x.unsqueeze(1)

    def adjoint(self, y: Tensor) -> Tensor:
        return y.squeeze(1)

    def symbol(self, x: Tensor) -> float:
        return 1.0

    def _bands(self, rank: int) -> tuple[Band, ...]:
        return ((UNIT,) * rank,)

    def extra_repr(self) -> str:
        return f"nu={self.nu}"
