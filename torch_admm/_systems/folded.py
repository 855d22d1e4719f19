"""The x-update of a stack whose PSF is deep, on a grid that is not much larger than the stack."""

from collections.abc import Sequence

from torch import Tensor

from .border import BorderSystem, blended


class FoldedSystem(BorderSystem):
    """Its gap stands for the surroundings on both sides at once."""

    by_planes = True

    def _hold(self, b: Tensor) -> None:
        """The data term has b, and its spectrum would only take memory."""

    def imputed(
        self, b: Tensor, certainty: Tensor, stiffness: Tensor, steps: Sequence[int]
    ) -> Tensor:
        """Light that is far out of focus is smooth, so that a straight line is guess enough."""
        return blended(b, self.shape)
