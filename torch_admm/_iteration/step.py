"""One step of the paper's Algorithm 1.

    x ← (ρ₁AᵀA + ρ₂WᵀW)⁻¹ [Aᵀ(ρ₁b − λ) + Wᵀ(ρ₂y − μ)]
    y ← argmin f(y) + (ρ₂/2)‖y − (ρ₂Wx + μ)/ρ₂‖²
    λ ← λ + ρ₁(Ax − b)
    μ ← μ + ρ₂(Wx − y)

Lines 1 and 3 involve A and lines 2 and 4 involve W. The two pairs meet only in x and in
q = Wᵀ(ρ₂y − μ), so each is one method, for which a fused kernel can stand in.

Here b is called z. It is b itself, unless a data term (`_noise.terms`) moves it at each step.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._common.derivatives import Gradients
from .._common.tensors import materialised, per_sample, squared_norm
from .._priors import Split
from .._priors.adaptive import Memory
from .._systems.base import Solve
from .problem import Outputs, Problem
from .schedule import Rho


class Iterate(NamedTuple):
    """λ and z are on the system's grid with a data term, and otherwise in its coordinates."""

    x: Tensor
    y: Tensor
    lam: Tensor
    mu: Tensor
    z: Tensor
    q: Tensor  # ready for the next step
    memory: Memory = ()  # of an adaptive prior
    carried: tuple[Tensor, ...] = ()  # from one x-update to the next

    def writable(self) -> "Iterate":
        """Make the variables contiguous, for kernels that write in place."""
        y, lam, mu, z = (values.contiguous() for values in (self.y, self.lam, self.mu, self.z))
        return self._replace(y=y, lam=lam, mu=mu, z=z)

    def cloned(self) -> "Iterate":
        """Copy what a kernel may overwrite."""
        x, y, lam, mu, z, q = (values.clone() for values in self[:6])
        return Iterate(x, y, lam, mu, z, q, self.memory, self.carried)

    def select(self, rows: Tensor) -> "Iterate":
        x, y, lam, mu, z, q = (values[rows] for values in self[:6])
        memory, carried = (tuple(values[rows] for values in each) for each in self[6:])
        return Iterate(x, y, lam, mu, z, q, memory, carried)


class Residuals(NamedTuple):
    """Each of these is a squared norm for each sample, or zero if it was not asked for."""

    r: Tensor  # Ax − z
    dz: Tensor  # the change in z
    misfit: Tensor  # Ax − b, in the noise model's own distance
    cg_iterations: Tensor | None
    cg_failed: Tensor | None
    s: Tensor  # Wx − y
    dy: Tensor  # the change in y


class DataStep(NamedTuple):
    """Lines 1 and 3 give these. From `r` to `cg_failed`, they are as in `Residuals`."""

    x: Tensor
    lam: Tensor
    z: Tensor
    r: Tensor
    dz: Tensor
    misfit: Tensor
    cg_iterations: Tensor | None = None
    cg_failed: Tensor | None = None
    carried: tuple[Tensor, ...] = ()


class PriorStep(NamedTuple):
    """Lines 2 and 4 give these. `s` and `dy` are as in `Residuals`."""

    y: Tensor
    mu: Tensor
    q: Tensor
    s: Tensor
    dy: Tensor
    memory: Memory = ()


class Iteration:
    """An iteration takes the steps after the k-th on one problem, in plain torch.

    This is the reference. A faster form replaces `fit_data` or `apply_prior`, and never `step`.
    """

    def __init__(self, problem: Problem, k: int) -> None:
        self.problem, self.k = problem, k
        # This is the ρ of the step to come.
        self.rho = problem.schedule.at(k + 1)
        self.zero = torch.zeros_like(problem.norm)
        self.solve: Solve | None = None

    @property
    def takes_norms(self) -> bool:
        """Tell whether the present step has to measure its residuals."""
        is_last = self.k == self.problem.last_step
        return self.problem.outputs >= (Outputs.LAST_MISFIT if is_last else Outputs.RESIDUALS)

    def step(self, now: Iterate) -> tuple[Iterate, Residuals, Rho]:
        """Return the next iterate, with its residuals and the ρ that made it."""
        self.k += 1
        problem, rho = self.problem, self.rho
        if changes := problem.schedule.changes_after(self.k):
            self.rho = problem.schedule.at(self.k + 1)
        data = self.fit_data(now, rho)
        if self.k == problem.last_step and problem.outputs < Outputs.RESIDUALS:
            prior = PriorStep(now.y, now.mu, now.q, self.zero, self.zero, now.memory)
        else:
            prior = self.apply_prior(data.x, now, rho.rho2, self.rho.rho2)
        if changes:
            self.solve = None
        return (
            Iterate(
                data.x, prior.y, data.lam, prior.mu, data.z, prior.q, prior.memory, data.carried
            ),
            Residuals(*data[3:8], prior.s, prior.dy),
            rho,
        )

    def fit_data(self, now: Iterate, rho: Rho) -> DataStep:
        system = self.problem.system
        if self.solve is None:
            self.solve = system.factor(*rho)
        h = per_sample(rho.rho1, now.z) * now.z - now.lam
        if self.problem.term is None:
            return self.after_solve(now, rho, *self.solve(h, now.q, now.x, *now.carried))
        x, Ax, *cg = self.solve(system.encode(h), now.q, now.x, *now.carried)
        return self.after_solve(now, rho, x, system.decode(Ax), *cg)

    def after_solve(self, now: Iterate, rho: Rho, x: Tensor, Ax: Tensor, *cg: Any) -> DataStep:
        """Take line 3, and move z if there is a data term."""
        system, term, rho1 = self.problem.system, self.problem.term, per_sample(rho.rho1, now.z)
        z, r = (now.z, Ax - now.z) if term is None else term.step(Ax, now.z, now.lam, rho1)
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

    def transposed(
        self, before: Iterate, after: Iterate, rho: Rho
    ) -> Callable[[Gradients], Gradients] | None:
        """Return a step's backward pass in the iterate alone, if that is faster than autograd's."""
        return None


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
    """Take lines 2 and 4, and return Wx, y, μ, q and the prior's memory."""
    Wx = split.W(x, y - mu / per_sample(rho2, mu) if split.prior._has_slack else None)
    v = torch.addcmul(mu, per_sample(rho2, y), Wx if relaxation == 1 else y.lerp(Wx, relaxation))
    y, memory = split.prox(v, rho2, k, Wx, y, memory)
    mu = materialised(torch.addcmul(v, per_sample(-rho2, y), y))
    return Wx, y, mu, prior_rhs(split, y, mu, next_rho2), memory


def prior_rhs(split: Split, y: Tensor, mu: Tensor, rho2: Tensor) -> Tensor:
    """Return q = Wᵀ(ρ₂y − μ), negated twice so that the larger tensor takes one pass."""
    return -split.Wt(torch.addcmul(mu, per_sample(-rho2, y), y))
