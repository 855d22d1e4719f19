"""One step of the paper's Algorithm 1.

    x ← (ρ₁AᵀA + ρ₂WᵀW)⁻¹ [Aᵀ(ρ₁b − λ) + Wᵀ(ρ₂y − μ)]
    y ← argmin f(y) + (ρ₂/2)‖y − (ρ₂Wx + μ)/ρ₂‖²
    λ ← λ + ρ₁(Ax − b)
    μ ← μ + ρ₂(Wx − y)

Lines 1 and 3 involve A and lines 2 and 4 involve W. The two pairs meet only in x and in
q = Wᵀ(ρ₂y − μ), so each is one method, for which a fused kernel can stand in.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._common.tensors import per_sample, squared_norm
from .._priors import AdaptivePrior, Split
from .._priors.adaptive import Memory
from .._systems import Solve
from .penalties import Rho
from .problem import Problem
from .solution import State


class Iterate(NamedTuple):
    """λ and b are in the system's coordinates. q is ready for the next step."""

    x: Tensor
    y: Tensor
    lam: Tensor
    mu: Tensor
    b: Tensor
    q: Tensor
    memory: Memory = ()  # of an adaptive prior

    def select(self, rows: Tensor) -> "Iterate":
        x, y, lam, mu, b, q = (values[rows] for values in self[:6])
        return Iterate(x, y, lam, mu, b, q, tuple(values[rows] for values in self.memory))


class Residuals(NamedTuple):
    """Squared norms per sample, or zeros if they were not asked for."""

    r: Tensor  # Ax − b
    db: Tensor  # the change in the guess for b outside the frame
    cg_iterations: Tensor | None
    cg_failed: Tensor | None
    s: Tensor  # Wx − y
    dy: Tensor  # the change in y


class DataStep(NamedTuple):
    """Lines 1 and 3. The last four are as in `Residuals`."""

    x: Tensor
    lam: Tensor
    b: Tensor
    r: Tensor
    db: Tensor
    cg_iterations: Tensor | None = None
    cg_failed: Tensor | None = None


class PriorStep(NamedTuple):
    """Lines 2 and 4. `s` and `dy` are as in `Residuals`."""

    y: Tensor
    mu: Tensor
    q: Tensor
    s: Tensor
    dy: Tensor
    memory: Memory = ()


class Iteration:
    """Takes the steps after the k-th on one problem, in plain torch."""

    def __init__(self, problem: Problem, k: int, *, measure: bool) -> None:
        self.problem, self.k, self.measure = problem, k, measure
        self.rho = problem.schedule.at(k + 1)
        self.zero = torch.zeros_like(problem.gain)
        self.solve: Solve | None = None

    def step(self, now: Iterate) -> tuple[Iterate, Residuals, Rho]:
        """The next iterate, with its residuals and the ρ that made it."""
        self.k += 1
        schedule, rho = self.problem.schedule, self.rho
        if changes := schedule.changes_after(self.k):
            self.rho = schedule.at(self.k + 1)
        data = self.fit_data(now, rho)
        prior = self.apply_prior(data.x, now, rho.rho2, self.rho.rho2)
        if changes:
            self.solve = None
        return (
            Iterate(data.x, prior.y, data.lam, prior.mu, data.b, prior.q, prior.memory),
            Residuals(data.r, data.db, data.cg_iterations, data.cg_failed, prior.s, prior.dy),
            rho,
        )

    def fit_data(self, now: Iterate, rho: Rho) -> DataStep:
        system, lam = self.problem.system, now.lam
        if self.solve is None:
            self.solve = system.factor(*rho)
        rho1 = per_sample(rho.rho1, lam)

        x, Ax, cg_iterations, cg_failed = self.solve(rho1 * now.b - lam, now.q, now.x)
        b = system.refill(Ax)
        r = Ax - b
        if not self.problem.classical:
            lam = lam + rho1 * r

        r_norm = system.squared_norm(r) if self.measure else self.zero
        db = system.squared_norm(b - now.b) if self.measure and b is not system.b else self.zero
        return DataStep(x, lam, b, r_norm, db, cg_iterations, cg_failed)

    def apply_prior(self, x: Tensor, now: Iterate, rho2: Tensor, next_rho2: Tensor) -> PriorStep:
        split, relaxation = self.problem.split, self.problem.relaxation
        Wx, y, mu, q, memory = prior_updates(
            split, relaxation, x, now.y, now.mu, rho2, next_rho2, self.k, now.memory
        )
        if not self.measure:
            return PriorStep(y, mu, q, self.zero, self.zero, memory)
        return PriorStep(y, mu, q, squared_norm(Wx - y), squared_norm(y - now.y), memory)


# Makes an `Iteration`, or its fused form, from the same arguments.
Stepper = Callable[..., Iteration]


def prior_updates(
    split: Split,
    relaxation: float,
    x: Tensor,
    y: Tensor,
    mu: Tensor,
    rho2: Tensor,
    next_rho2: Tensor,
    k: int = 0,
    memory: Memory = (),
) -> tuple[Tensor, Tensor, Tensor, Tensor, Memory]:
    """Wx, y, μ, q and the prior's memory."""
    Wx = split.W(x)
    v = torch.addcmul(mu, per_sample(rho2, y), Wx if relaxation == 1 else y.lerp(Wx, relaxation))
    y, memory = split.prox(v, rho2, k, Wx, y, memory)
    mu = torch.addcmul(v, per_sample(-rho2, y), y)
    return Wx, y, mu, _pull(split, y, mu, next_rho2), memory


def first_iterate(problem: Problem, start: State | None) -> Iterate:
    """The paper starts from y = λ = μ = 0. Every tensor is new, as kernels may overwrite it."""
    system, split, blank = problem.system, problem.split, problem.blank
    rho1, rho2 = problem.schedule.base
    b = system.first_data(rho1 / rho2, start.x if start else None)
    lam = system.encode(start.lam) if start and not problem.classical else None
    lam = torch.zeros_like(b) if lam is None else lam.clone(memory_format=torch.contiguous_format)
    if start is None and isinstance(split.prior, AdaptivePrior) and split.prior._starts_warm:
        x = system.first_estimate(b, rho1 / rho2, problem.gain)
        start = State(split.W(x), lam, split.zeros(blank), x)
    if start is None:
        return Iterate(blank, split.zeros(blank), lam, split.zeros(blank), b, blank)
    y, mu = (v.clone(memory_format=torch.contiguous_format) for v in (start.y, start.mu))
    q = _pull(split, y, mu, problem.schedule.at(1).rho2)
    return Iterate(blank if start.x is None else start.x, y, lam, mu, b, q, start.memory)


def _pull(split: Split, y: Tensor, mu: Tensor, rho2: Tensor) -> Tensor:
    """q = Wᵀ(ρ₂y − μ), negated twice so that the larger tensor takes one pass."""
    return -split.Wt(torch.addcmul(mu, per_sample(-rho2, y), y))
