"""The ℓ¹ prior."""

from torch import Tensor

from .bands import BandPrior
from .stencil import UNIT, Band


class Sparsity(BandPrior):
    """The prior for spikes, stars and beads: W = I and f(y) = ‖y‖₁ + (ν/2)‖y‖².

    Args:
        nu: The weight ν of the quadratic term.

    Examples:
        >>> import torch, torch_admm as ta
        >>> spikes, A = torch.zeros(1, 1, 100), ta.Matrix(torch.randn(50, 100))
        >>> spikes[..., ::25] = 1
        >>> x = ta.ADMM(A, ta.Sparsity(), stop=ta.Tolerance())(A(spikes))
        >>> torch.allclose(x, spikes, atol=1e-3)
        True
    """

    favours_zeros = True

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
