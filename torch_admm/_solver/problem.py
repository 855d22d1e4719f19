"""One call's problem, set up: checked data, noise level, penalties and the x-update."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._common.tensors import squared_norm
from .._noise.models import Observations
from .._noise.terms import DataTerm
from .._priors import Split
from .._systems import System
from .penalties import Schedule
from .wanted import Wanted


class Measurements(NamedTuple):
    """b with its statistics, each (B,). `sigma` is NaN where it was neither given nor needed."""

    b: Tensor
    observed: Tensor | None
    number: Tensor  # of measurements
    sigma: Tensor
    contrast: Tensor | None
    # With a noise model. b is then its `guess`, and `observed` leaves out what is saturated.
    observations: Observations | None = None
    # Whether `sigma` was needed, and nobody gave it.
    estimated: bool = False


class Problem(NamedTuple):
    system: System
    # `None` for the paper's Ax = b.
    term: DataTerm | None
    split: Split
    schedule: Schedule
    # With `weight` and no noise model, λ is held at zero.
    classical: bool
    relaxation: float
    # Whether either ρ was chosen from the data.
    automatic: bool
    norm: Tensor  # ‖A‖
    # These four always describe the whole batch. y starts from W of the constant `level`.
    level: Tensor | None
    data: Measurements
    zeros: Tensor
    system_for: Callable[[Tensor], System]
    # No step follows this one.
    last_step: int
    wanted: Wanted = Wanted.EVERYTHING
    # As in `Call`.
    in_strips: bool = False
    iterates: bool = False
    # Whether ρ is that of `penalties.gentle`.
    gentle: bool = False
    # Where y starts, for the whole batch, if that was found in setting up; and how, from b.
    estimate: Tensor | None = None
    estimate_for: Callable[[Tensor], Tensor] | None = None

    @property
    def keeps_y(self) -> bool:
        """Whether anyone reads y. Without over-relaxation, the next step needs only μ and q."""
        return self.wanted == Wanted.EVERYTHING or self.relaxation != 1

    def select(self, rows: Tensor) -> "Problem":
        system = self.system.select(rows)
        return self._replace(
            system=system,
            term=self.term and self.term.select(rows),
            split=self.split.select(rows, system.normal),
            schedule=self.schedule.select(rows),
            norm=self.norm[rows],
        )

    def nudged(self, change: Tensor) -> "Problem":
        """The whole batch's problem with a change to b, and none to what was chosen from b."""
        b, term = self.data.b + change, self.term
        term = term and term._replace(b=term.b + self.system.on_grid(change))
        return self._replace(
            system=self.system_for(b),
            term=term,
            data=self.data._replace(b=b),
            estimate=self.estimate_for and self.estimate_for(b),
        )

    def certainty(self) -> Tensor:
        """How closely the first z keeps to each value on the grid, from 0 to 1."""
        assert self.term is not None
        observations, certain = self.data.observations, self.term.w > 0
        if observations is None:
            return certain
        if observations.trusted is not None:
            certain = self.system.on_grid(observations.trusted)
        # Counts are left alone: the noisiest are the brightest, which say the most about the scene.
        uneven = observations.sigmas is not None and observations.counts is None
        return self.term.w * certain if uneven else certain

    def measurement_shaped(self, lam: Tensor) -> Tensor:
        return self.system.decode(lam) if self.term is None else self.system.off_grid(lam)


def noise_norm(data: Measurements) -> Tensor:
    """The paper's δ, but never under the rounding error of b, which no residual can beat."""
    rounding = 4 * torch.finfo(data.sigma.dtype).eps * squared_norm(data.b).sqrt()
    return torch.maximum(data.sigma.detach() * data.number.sqrt(), rounding)
