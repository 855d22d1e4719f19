"""The step under a frozen network, whose convolutions a kernel takes."""

from torch import Tensor

from ..._iteration.step import Iterate, Iteration, PriorStep
from ..convolutions import FastConvolutions
from .in_place import InPlace


class WithConvolutions(Iteration):
    def apply_prior(self, x: Tensor, now: Iterate, rho2: Tensor, next_rho2: Tensor) -> PriorStep:
        with FastConvolutions():
            return super().apply_prior(x, now, rho2, next_rho2)


class InPlaceWithConvolutions(WithConvolutions, InPlace):
    """This form fuses the x-update too."""
