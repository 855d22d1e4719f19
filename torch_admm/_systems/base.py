"""The interface of an x-update."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor

from .._common import fourier
from .._common.tensors import per_sample, rows_of, squared_norm
from .._common.waits import surely
from .response import Response
from .rim import Rim

# Against ‖A‖. A PSF that was rounded to float32 sums to zero only within this much.
UNSEEN = 8 * torch.finfo(torch.float32).eps


class Solved(NamedTuple):
    x: Tensor
    Ax: Tensor
    # Per sample, where the solver is iterative.
    cg_iterations: Tensor | None = None
    cg_failed: Tensor | None = None
    # These are passed to the next x-update, after x.
    carried: tuple[Tensor, ...] = ()


# From h = ρ₁b − λ, q = Wᵀ(ρ₂y − μ) and the previous x.
Solve = Callable[..., Solved]


class System(ABC):
    """A system takes b, λ and Ax in whichever coordinates suit it, such as spectra.

    They are coordinates of values on its grid, which holds the measurements and may hold more.
    Every tensor attribute has the samples on its first axis, or is shared by all of them.
    """

    name = "FFT"
    # Whether the x-update is by conjugate gradients.
    iterative = False
    # Whether they are cut short on purpose.
    truncated = False
    # If so, the share of the contrast of b that the result may leave unexplained.
    tolerated = 0.1
    # Whether it calls code that may bring in gradients of its own.
    opaque = False
    # Whether its grid holds more than the measurements.
    padded = False
    # Whether A is a blur, so that b is in the units of x and `first_estimate` is a fair image.
    convolves = False
    # Whether the kernels can take its x-update. It is then a `PeriodicSystem`.
    fuses = False
    # Whether it was set up under a compiler, in a form that no kernel takes.
    for_compiler = False
    # Where an x-update that corrects the previous x should begin, if not from zero.
    first_x: Tensor | None = None

    def __init__(self, b: Tensor) -> None:
        self._hold(b)

    def _hold(self, b: Tensor) -> None:
        self.b = self.encode(b)

    @abstractmethod
    def factor(self, rho1: Tensor, rho2: Tensor) -> Solve:
        """Return the x-update for one pair of penalties."""

    @abstractmethod
    def forward(self, x: Tensor) -> Tensor:
        """Return Ax on the grid."""

    @abstractmethod
    def adjoint(self, measurements: Tensor) -> Tensor:
        """Return Aᵀ of ordinary measurements, on the domain of x."""

    @abstractmethod
    def response(self, norm: Tensor) -> Response:
        """Find what A does to each frequency, given ‖A‖."""

    def normal(self, x: Tensor) -> Tensor:
        """Return AᵀAx."""
        return self.adjoint(self.off_grid(self.forward(x)))

    def on_grid(self, measurements: Tensor) -> Tensor:
        """Pad measurements with zeros for the rest of the grid."""
        return measurements

    def off_grid(self, values: Tensor) -> Tensor:
        return values

    def encode(self, values: Tensor) -> Tensor:
        return values

    def decode(self, values: Tensor) -> Tensor:
        return values

    def squared_norm(self, values: Tensor) -> Tensor:
        return squared_norm(values)

    def rim(self, like: Tensor) -> Rim | None:
        """Make what spares a fused run on an x `like` this its second pair of FFTs, if anything."""
        return None

    def imputed(
        self, b: Tensor, certainty: Tensor, stiffness: Tensor, steps: Sequence[int]
    ) -> Tensor:
        """Guess Ax on the grid, keeping to b where `certainty` is 1, given ρ₁/ρ₂.

        Where z is free it follows Ax only slowly, so a good start is worth many steps. `steps`
        are those of conjugate gradients, between restarts.
        """
        return b

    def first_estimate(self, b: Tensor, stiffness: Tensor | None, norm: Tensor) -> Tensor:
        """Return a linear estimate of x from b in these coordinates, given ρ₁/ρ₂ and ‖A‖.

        With no ρ₁/ρ₂, or no better way, it is the scaled adjoint.
        """
        x = self.adjoint(self.decode(b))
        return x / per_sample(norm.square(), x)

    def select(self, rows: Tensor) -> Self:
        """Return the same system for some of the samples."""
        chosen = copy.copy(self)
        for name, value in vars(self).items():
            if isinstance(value, Tensor):
                setattr(chosen, name, rows_of(value, rows))
        return chosen


class Padded:
    """This mixin is for a system whose grid, of `shape`, has the `frame` at its origin."""

    padded = True
    frame: tuple[int, ...]
    shape: tuple[int, ...]

    def on_grid(self, measurements: Tensor) -> Tensor:
        return fourier.pad_to(measurements.expand(-1, -1, *self.frame), self.shape)

    def off_grid(self, values: Tensor) -> Tensor:
        return fourier.crop(values, self.frame)


def regular(gram: Tensor, peak: Tensor, symbol: Tensor) -> Tensor:
    """Raise the symbol of WᵀW to 1 where both it and AᵀA, whose largest value is `peak`, vanish.

    Nothing decides such a frequency, and it then stays zero: x is the solution of least norm.
    """
    unseen = (gram <= UNSEEN**2 * peak) & is_null(symbol)
    return symbol if surely(~unseen.any()) else symbol + unseen


def is_null(symbol: Tensor) -> Tensor:
    return symbol <= 1e-13 * symbol.max()
