"""Priors whose y-update knows where in the iteration it is."""

from abc import abstractmethod
from typing import NamedTuple

from torch import Tensor

from .._common.public import public
from .base import Prior

Memory = tuple[Tensor, ...]


class Levels(NamedTuple):
    """The parts of a `Step` that are fixed for a solve, and the steps of earlier ones."""

    done: Tensor
    sigma: Tensor
    scale: Tensor
    sharpness: Tensor


@public
class Step(NamedTuple):
    """What an `AdaptivePrior` is told. Each tensor has a row for every sample still running.

    Attributes:
        k: The step, from 1, as integers of shape (B,). It goes on counting after `start=`.
        rho: The ρ of `Prior.prox`, (B,).
        sigma: The noise level, given or estimated, in the units of x, (B,).
        scale: About the standard deviation of x, (B,).
        sharpness: The mean eigenvalue of AᵀA over its largest, (B,): 1 for no blur.
        Wx, y: The new Wx, and the y of the step before.
        memory: What the step before returned; empty at the first.
    """

    k: Tensor
    rho: Tensor
    sigma: Tensor
    scale: Tensor
    sharpness: Tensor
    Wx: Tensor
    y: Tensor
    memory: Memory


@public
class AdaptivePrior(Prior):
    """A prior that gives `update` in place of `prox`. W is the identity unless overridden."""

    # What y starts from: W of "zero", of the "adjoint" of b, or of the best linear "estimate" of x.
    _start = "zero"
    # Whether its own ρ₁ is the reciprocal of a weight, so that λ stays 0.
    _is_weighted = False

    @abstractmethod
    def update(self, v: Tensor, step: Step) -> tuple[Tensor, Memory]:
        """The next y for v = Wx + μ/ρ₂, and a tuple of tensors to remember, each with B rows.

        Keep nothing on the module: a step may be taken twice, and on a part of the batch.
        """

    def forward(self, x: Tensor) -> Tensor:
        return x

    def adjoint(self, y: Tensor) -> Tensor:
        return y

    def symbol(self, x: Tensor) -> Tensor | float | None:
        return 1.0 if self._is_identity() else None

    def prox(self, v: Tensor, rho: Tensor) -> Tensor:
        raise TypeError(f"{type(self).__name__} depends on the step; call update(v, step)")

    def _is_identity(self) -> bool:
        return type(self).forward is AdaptivePrior.forward

    def _penalties(self, levels: Levels, steps: int | None) -> Tensor | None:
        """Its own automatic (ρ₁, ρ₂) for unit contrast and gain, as (steps, 2, B), if it has any.

        `steps` is `None` if the rule watches the data.
        """
        return None
