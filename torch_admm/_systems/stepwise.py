"""An x-update that takes few products with A, for a search on which λ is held.

The next step changes the equation anyway, so a run of conjugate gradients goes on from the last
run's direction, and only shrinks the residual that it finds. For a scanner that takes one step.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self, cast

import torch
import torch.nn.functional as F
from torch import Tensor

from .._common.cg import Map
from .._common.sizes import elements
from .._common.tensors import inner, per_sample, squared_norm
from .base import Solve, Solved
from .general import GeneralSystem
from .inverses import Diagonal

# The share of its residual that one step may leave. A run that takes longer is ill-conditioned, so
# that its residual says less of its error, and that share falls as the root of its steps.
_LEFT = 0.8
# With a short way to AᵀA, further steps cost little.
_LEFT_IF_CHEAP = 0.1
# A run that has not got there by then leaves the rest to the next.
_MOST_STEPS = 50
# With so many values of b for each of x, a fit takes up only a small share of them.
_TALL = 2.5


class Equation(NamedTuple):
    """This is the data's part in one x-update, over ρ₁."""

    pull: Tensor  # at the present x
    normal: Map  # from Av
    gain: Tensor | float  # against the plain AᵀA
    weights: tuple[Tensor, ...] = ()


class _Vector(NamedTuple):
    """This is a v like x, with Av and WᵀWv, which sums of such vectors keep up to date."""

    v: Tensor
    Av: Tensor
    WtWv: Tensor

    def plus(self, factor: Tensor, other: "_Vector") -> "_Vector":
        pairs = zip(self, other, strict=True)
        return _Vector(*(torch.addcmul(one, per_sample(factor, two), two) for one, two in pairs))


class _Run:
    """This is one run of conjugate gradients from zero, with its residual and its sum so far."""

    def __init__(self, r: Tensor, matrix: Callable[[_Vector], Tensor]) -> None:
        self.r, self.matrix = r, matrix
        self.change: _Vector | None = None
        self.last: tuple[Tensor, Tensor, Tensor] | None = None

    def descend(self, p: _Vector, moving: Tensor) -> _Vector:
        curvature = inner(p.v, Mp := self.matrix(p))
        curvature = torch.where(moving & (curvature > 0), curvature, torch.inf)
        alpha, self.last = inner(p.v, self.r) / curvature, (p.v, Mp, curvature)
        self.r = torch.addcmul(self.r, per_sample(-alpha, Mp), Mp)
        if self.change is None:
            self.change = _Vector(*(per_sample(alpha, part) * part for part in p))
        else:
            self.change = self.change.plus(alpha, p)
        return self.change

    def conjugated(self, z: Tensor) -> Tensor:
        if self.last is None:
            return z
        p, Mp, curvature = self.last
        return torch.addcmul(z, per_sample(-inner(z, Mp) / curvature, p), p)


class StepwiseSystem(GeneralSystem):
    """Its coordinates hold each v beside Aᵀv, so that a residual costs no product.

    An x-update carries on the rest of the `_Vector` of x, and that of its own change.
    """

    def __init__(self, b: Tensor, x: Tensor, Ax: Tensor, *arguments: Any, shared: bool) -> None:
        """Take the arguments of `GeneralSystem`, with a first x and its Ax."""
        self.like = b.new_empty((0, *b.shape[1:])), x.new_empty((0, *x.shape[1:]))
        self.is_tall = elements(b) >= _TALL * elements(x)
        super().__init__(b, *arguments, shared=shared)
        self.first_x, self.first_Ax = x, self.encode(Ax)

    def encode(self, values: Tensor) -> Tensor:
        return torch.cat([values.flatten(1), self.At(values).flatten(1)], 1)

    def decode(self, values: Tensor) -> Tensor:
        return self._parts(values)[0]

    def squared_norm(self, values: Tensor) -> Tensor:
        return squared_norm(self.decode(values))

    def roughly(self) -> Self:
        return self

    def adjoint_of_b(self) -> Tensor:
        return self._parts(self.b)[1]

    def alongside(self, carried: Sequence[Tensor]) -> Self:
        """Return this system as it serves a small change of the run that has `carried` those."""
        return self

    def factor(self, rho1: Tensor, rho2: Tensor) -> Solve:
        def solve(h: Tensor, q: Tensor, x: Tensor, *carried: Tensor) -> Solved:
            of_A, of_W = per_sample(rho1, x), per_sample(rho2, x)
            if not carried:
                Ax = self.first_Ax if x is self.first_x else self.encode(self.A(x))
                carried = Ax, self.stiffness(x)
            now = _Vector(x, *carried[:2])
            data = self._equation(h / per_sample(rho1, h), now.Av)
            inverse = cast(Diagonal, self.inverse).at(rho1 * data.gain, rho2)

            r = torch.addcmul(q, of_A, data.pull).addcmul(-of_W, now.WtWv)
            # Unit length keeps the products within float32's range.
            length = squared_norm(r).sqrt()
            length = torch.where(length > 0, length, 1)
            run = _Run(
                r / per_sample(length, r),
                lambda p: torch.addcmul(of_W * p.WtWv, of_A, data.normal(p.Av)),
            )
            moving, taken = torch.ones_like(length, dtype=torch.bool), []
            if last := carried[2:5]:
                run.descend(_Vector(*last), moving)
            self.polling.begin()
            for step in range(1, _MOST_STEPS + 1):
                p = run.conjugated(inverse(run.r))
                change = run.descend(_Vector(p, self._product(p), self.stiffness(p)), moving)
                taken.append(moving)
                left = _LEFT if self.AtA is None else _LEFT_IF_CHEAP
                moving = moving & (squared_norm(run.r) > left**2 / step)
                if self.polling.finished(step, moving, taken):
                    break
            if self.AtA is not None:
                change = change._replace(Av=self.encode(self.A(change.v)))
            now, steps = now.plus(length, change), torch.stack(taken).sum(0)
            carried = *now[1:], *change, *data.weights
            return Solved(now.v, now.Av, steps, torch.zeros_like(moving), carried)

        return solve

    def _equation(self, z: Tensor, Ax: Tensor) -> Equation:
        return Equation(self._parts(z)[1] - self._parts(Ax)[1], lambda Av: self._parts(Av)[1], 1.0)

    def _product(self, p: Tensor) -> Tensor:
        """Return Ap in these coordinates. A short way to AᵀA leaves its first part blank."""
        if self.AtA is None:
            return self.encode(self.A(p))
        return F.pad(self.AtA(p).flatten(1), (elements(self.like[0]), 0))

    def _parts(self, values: Tensor) -> list[Tensor]:
        parts = values.split([elements(like) for like in self.like], 1)
        return [
            (part if like.is_complex() else part.real).unflatten(1, like.shape[1:])
            for part, like in zip(parts, self.like, strict=True)
        ]
