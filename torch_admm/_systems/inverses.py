"""Inverses of ρ₁AᵀA + ρ₂WᵀW, which solve the x-update if they are exact and else precondition."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from .._common import opaque
from .._common.cg import Map
from .._common.tensors import among, per_sample, rows_of

Multiply = Callable[[Tensor, Tensor], Tensor]


class Eigenbasis(NamedTuple):
    """The eigenvalues of AᵀA, and how to multiply by a diagonal in its basis, if not Fourier's."""

    eigenvalues: Tensor
    multiply: Multiply | None = None
    # Whether the basis depends on a tensor that needs gradients, but passes none to it.
    frozen: bool = False


class Diagonal(NamedTuple):
    """The diagonals of AᵀA and WᵀW in some basis, which are `exact` if there is nothing else."""

    AtA: Tensor
    WtW: Tensor
    multiply: Multiply
    exact: bool = False
    frozen: bool = False

    def at(self, rho1: Tensor, rho2: Tensor) -> Map:
        diagonal = per_sample(rho1, self.AtA) * self.AtA + per_sample(rho2, self.AtA) * self.WtW
        if not self.exact:
            diagonal = diagonal.clamp(min=1e-12 * diagonal.amax(-1, keepdim=True) + 1e-30)
        reciprocal = diagonal.reciprocal()
        return lambda values: self.multiply(values, reciprocal)

    def select(self, rows: Tensor, batch: int) -> "Diagonal":
        return self._replace(AtA=rows_of(self.AtA, rows), WtW=rows_of(self.WtW, rows))


class OwnInverse(NamedTuple):
    """The function that an operator's `x_update` returned."""

    solve: Callable[[Tensor, Tensor, Tensor], Tensor]
    is_opaque: dict[str, bool]
    exact: bool = True
    frozen: bool = False

    def at(self, rho1: Tensor, rho2: Tensor) -> Map:
        def solve(rhs: Tensor) -> Tensor:
            return self.solve(rhs, per_sample(rho1, rhs), per_sample(rho2, rhs))

        # The matrix is its own transpose.
        return lambda rhs: opaque.applied(solve, solve, rhs, self.is_opaque, "x_update")

    def select(self, rows: Tensor, batch: int) -> "OwnInverse":
        return self._replace(solve=among(self.solve, rows, batch))
