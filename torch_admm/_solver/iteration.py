"""One step of the paper's Algorithm 1.

    x ← (ρ₁AᵀA + ρ₂WᵀW)⁻¹ [Aᵀ(ρ₁b − λ) + Wᵀ(ρ₂y − μ)]
    y ← argmin f(y) + (ρ₂/2)‖y − (ρ₂Wx + μ)/ρ₂‖²
    λ ← λ + ρ₁(Ax − b)
    μ ← μ + ρ₂(Wx − y)

Lines 1 and 3 involve A and lines 2 and 4 involve W. The two pairs meet only in x and in
q = Wᵀ(ρ₂y − μ), so each is one method, for which a fused kernel can stand in.

Here b is called z. It is b itself, unless a data term (`_noise.terms`) moves it at each step.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._common.tensors import materialised, per_sample, squared_norm
from .._priors import AdaptivePrior, Split
from .._priors.adaptive import Memory
from .._priors.bands import BandPrior
from .._systems import BorderSystem, Solve
from .._systems.smoothest import shading
from .penalties import Rho
from .problem import Problem
from .solution import State
from .wanted import Wanted

# Runs of conjugate gradients for the first z. More no longer help a thin border, or a usual hole.
# A long run amplifies rounding errors, which spoils derivatives, but stored models rely on the 14.
_BORDER_STEPS, _NOISE_MODEL_STEPS, _HOLE_STEPS = (14,), (5,) * 3, (5,) * 6


class Iterate(NamedTuple):
    """λ and z are on the system's grid with a data term, and otherwise in its coordinates."""

    x: Tensor
    y: Tensor
    lam: Tensor
    mu: Tensor
    z: Tensor
    q: Tensor  # ready for the next step
    memory: Memory = ()  # of an adaptive prior

    def writable(self) -> "Iterate":
        """For kernels that write in place."""
        y, lam, mu, z = (values.contiguous() for values in (self.y, self.lam, self.mu, self.z))
        return self._replace(y=y, lam=lam, mu=mu, z=z)

    def select(self, rows: Tensor) -> "Iterate":
        x, y, lam, mu, z, q = (values[rows] for values in self[:6])
        return Iterate(x, y, lam, mu, z, q, tuple(values[rows] for values in self.memory))


class Residuals(NamedTuple):
    """Squared norms per sample, or zeros if they were not asked for."""

    r: Tensor  # Ax − z
    dz: Tensor  # the change in z
    misfit: Tensor  # Ax − b, in the noise model's own distance
    cg_iterations: Tensor | None
    cg_failed: Tensor | None
    s: Tensor  # Wx − y
    dy: Tensor  # the change in y


class DataStep(NamedTuple):
    """Lines 1 and 3. From `r` on, they are as in `Residuals`."""

    x: Tensor
    lam: Tensor
    z: Tensor
    r: Tensor
    dz: Tensor
    misfit: Tensor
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
    """Takes the steps after the k-th on one problem, in plain torch.

    This is the reference. A faster form replaces `fit_data` or `apply_prior`, and never `step`.
    """

    def __init__(self, problem: Problem, k: int) -> None:
        self.problem, self.k = problem, k
        # That of the step to come.
        self.rho = problem.schedule.at(k + 1)
        self.zero = torch.zeros_like(problem.norm)
        self.solve: Solve | None = None

    @property
    def takes_norms(self) -> bool:
        """In the present step."""
        is_last = self.k == self.problem.last_step
        return self.problem.wanted >= (Wanted.LAST_MISFIT if is_last else Wanted.RESIDUALS)

    def step(self, now: Iterate) -> tuple[Iterate, Residuals, Rho]:
        """The next iterate, with its residuals and the ρ that made it."""
        self.k += 1
        problem, rho = self.problem, self.rho
        if changes := problem.schedule.changes_after(self.k):
            self.rho = problem.schedule.at(self.k + 1)
        data = self.fit_data(now, rho)
        if self.k == problem.last_step and problem.wanted < Wanted.RESIDUALS:
            prior = PriorStep(now.y, now.mu, now.q, self.zero, self.zero, now.memory)
        else:
            prior = self.apply_prior(data.x, now, rho.rho2, self.rho.rho2)
        if changes:
            self.solve = None
        return (
            Iterate(data.x, prior.y, data.lam, prior.mu, data.z, prior.q, prior.memory),
            Residuals(*data[3:], prior.s, prior.dy),
            rho,
        )

    def fit_data(self, now: Iterate, rho: Rho) -> DataStep:
        system, term, z = self.problem.system, self.problem.term, now.z
        if self.solve is None:
            self.solve = system.factor(*rho)
        rho1 = per_sample(rho.rho1, z)

        if term is None:
            x, Ax, *cg = self.solve(rho1 * z - now.lam, now.q, now.x)
            r = Ax - z
        else:
            x, Ax, *cg = self.solve(system.encode(rho1 * z - now.lam), now.q, now.x)
            Ax = system.decode(Ax)
            z, r = term.step(Ax, z, now.lam, rho1)
        lam = now.lam if self.problem.classical else torch.addcmul(now.lam, rho1, r)

        if not self.takes_norms:
            return DataStep(x, lam, z, self.zero, self.zero, self.zero, *cg)
        if term is None:
            misfit = system.squared_norm(r)
            return DataStep(x, lam, z, misfit, self.zero, misfit, *cg)
        r_norm = squared_norm(r)
        misfit = r_norm if term.spread is None else term.misfit(Ax)
        return DataStep(x, lam, z, r_norm, squared_norm(z - now.z), misfit, *cg)

    def apply_prior(self, x: Tensor, now: Iterate, rho2: Tensor, next_rho2: Tensor) -> PriorStep:
        split, relaxation = self.problem.split, self.problem.relaxation
        Wx, y, mu, q, memory = prior_updates(
            split, relaxation, x, now.y, now.mu, rho2, next_rho2, self.k, now.memory
        )
        if not self.takes_norms:
            return PriorStep(y, mu, q, self.zero, self.zero, memory)
        return PriorStep(y, mu, q, squared_norm(Wx - y), squared_norm(y - now.y), memory)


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
    mu = materialised(torch.addcmul(v, per_sample(-rho2, y), y))
    return Wx, y, mu, _pull(split, y, mu, next_rho2), memory


def first_iterate(problem: Problem, start: State | None) -> Iterate:
    """The paper starts from y = λ = μ = 0. Every tensor is new, as kernels may overwrite it."""
    system, split, zeros = problem.system, problem.split, problem.zeros
    rho1, rho2 = problem.schedule.base
    z = _first_z(problem, start).contiguous()
    lam = torch.zeros_like(z)
    if start and not problem.classical:
        lam = system.encode(start.lam) if problem.term is None else system.on_grid(start.lam)
        lam = lam.clone(memory_format=torch.contiguous_format)
    if start is None and problem.estimate is not None:
        start = State(split.W(problem.estimate), lam, split.zeros(zeros), problem.estimate)
    if start is None and isinstance(split.prior, AdaptivePrior) and split.prior._start != "zero":
        b = z if problem.term is None else system.encode(z)
        x = system.first_estimate(
            b, rho1 / rho2 if split.prior._start == "estimate" else None, problem.norm
        )
        start = State(split.W(x), lam, split.zeros(zeros), x)
    if start is None and problem.automatic and system.first_x is not None:
        # From zero, the unseen rim would be dark, and the frame's edge too bright in return.
        start = State(split.W(shading(system.first_x)), lam, split.zeros(zeros))
    if start is None and problem.level is not None:
        start = State(split.W(zeros + problem.level), lam, split.zeros(zeros))
    x = zeros if system.first_x is None else system.first_x
    if start is None:
        mu = split.zeros(zeros)
        unread = (isinstance(split.prior, BandPrior) or system.by_planes) and not problem.keeps_y
        y = mu.new_zeros(()).expand_as(mu) if unread else split.zeros(zeros)
        return Iterate(x, y, lam, mu, z, zeros)
    y, mu = (v.clone(memory_format=torch.contiguous_format) for v in (start.y, start.mu))
    q = _pull(split, y, mu, problem.schedule.at(1).rho2)
    return Iterate(x if start.x is None else start.x, y, lam, mu, z, q, start.memory)


def _first_z(problem: Problem, start: State | None) -> Tensor:
    system, term = problem.system, problem.term
    if term is None:
        return system.b
    if start and start.departure is not None and start.departure.shape == term.b.shape:
        return term.b + start.departure.to(term.b)
    if start and start.x is not None and term.spread is None and isinstance(system, BorderSystem):
        return system.forward(start.x).lerp(term.b, term.w)
    if problem.split.support is not None:
        # The data go on as those of an even scene would.
        assert problem.level is not None
        even = system.forward(problem.zeros + problem.level)
        return term.allowed(torch.where(term.w > 0, system.on_grid(problem.data.b), even))
    rho1, rho2 = problem.schedule.base
    observations = problem.data.observations
    steps: tuple[int, ...] = _BORDER_STEPS
    if observations is not None:
        steps = _NOISE_MODEL_STEPS if observations.trusted is None else _HOLE_STEPS
    b, certainty, z = problem.data.b, problem.certainty(), None
    plain = steps != _HOLE_STEPS and certainty.dtype == torch.bool
    if plain and problem.in_strips and isinstance(system, BorderSystem):
        z = system.imputed_border(b, rho1 / rho2)
    return term.allowed(system.imputed(b, certainty, rho1 / rho2, steps) if z is None else z)


def _pull(split: Split, y: Tensor, mu: Tensor, rho2: Tensor) -> Tensor:
    """q = Wᵀ(ρ₂y − μ), negated twice so that the larger tensor takes one pass."""
    return -split.Wt(torch.addcmul(mu, per_sample(-rho2, y), y))
