"""The framelet of an RGB photograph."""

from torch import Tensor

from . import colour
from .framelet import Framelet


class ColourFramelet(Framelet):
    """Shrinks luminance and the two chromas apart. Chroma has little detail to lose.

    The change of basis is orthonormal, so WᵀW is still the identity.
    """

    def __init__(self) -> None:
        super().__init__(isotropic=True)

    def forward(self, x: Tensor) -> Tensor:
        return super().forward(colour.to_opponent(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return colour.to_rgb(super().adjoint(y))

    def _built_in(self) -> bool:
        return True
