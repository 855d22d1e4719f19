"""Stopping rules. Each decides sample by sample."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from .._common import checks
from .._common.tensors import inner, per_sample, probe, squared_norm
from .backends import Backend
from .iteration import Residuals, first_iterate
from .penalties import Rho, contrast
from .problem import Problem, noise_norm
from .solution import State
from .wanted import Wanted

# Which samples stop at step k, given its residuals.
Test = Callable[[int, Residuals], Tensor]


class Stop(ABC):
    """A rule sets a goal for each sample, and tests every step against it."""

    _needs_noise: ClassVar[bool] = False
    _wants: ClassVar[Wanted] = Wanted.RESIDUALS
    _goal_is_residual: ClassVar[bool] = True
    _remedy: ClassVar[str] = ""
    max_iter: int

    @property
    def _watches_data(self) -> bool:
        """A rule that ignores the data takes no norms and never waits for the device."""
        return self._wants >= Wanted.RESIDUALS

    @property
    def _runs_to_convergence(self) -> bool:
        """Only such a rule asks how much y still changes."""
        return self._wants == Wanted.EVERYTHING

    @abstractmethod
    def _goal(self, problem: Problem, start: State | None, backend: Backend) -> Tensor:
        """One number per sample, fixed before the first step."""

    @abstractmethod
    def _test(self, goal: Tensor, rho: Rho, problem: Problem) -> Test:
        """It serves for as long as ρ and the batch stay the same."""

    def _keep(self, name: str, value: object) -> None:
        object.__setattr__(self, name, value)


@dataclass(frozen=True)
class Discrepancy(Stop):
    """The paper's stopping rule: stop once the residual has fallen to the level of the noise.

    That is the first k with ρ₁²‖Ax − b‖² + ρ₂²‖Wx − y‖² ≤ max(ρ₁², ρ₂²)τ²δ².

    Where ρ is automatic, the rule is applied with A scaled to unit norm and with ρ₁² on the right.
    That is the same while ρ₁ ≥ ρ₂; otherwise the paper's form accepts a residual far above δ.

    Args:
        tau: The factor τ on the noise level δ, over 1. A larger one stops sooner, with a smoother
            x.
        max_iter: The most steps. Reaching it gives a `ConvergenceWarning`.

    Examples:
        >>> import torch, torch_admm as ta
        >>> blur = ta.Blur(ta.psf.disk(2))
        >>> b = blur(torch.rand(2, 1, 32, 32))
        >>> ta.ADMM(blur, stop=ta.Discrepancy(tau=1.1)).solve(b, sigma=0.01).converged
        tensor([True, True])
    """

    tau: float = 1.0001
    max_iter: int = 500

    _needs_noise = True
    _remedy = (
        "the noise level may be too low or the operator wrong: pass a larger sigma, raise tau or "
        "max_iter, leave rho1 automatic, or for exact data use stop=Tolerance()"
    )

    def __post_init__(self) -> None:
        self._keep("tau", checks.number("tau", self.tau, above=1))
        self._keep("max_iter", checks.count("max_iter", self.max_iter))

    def _goal(self, problem: Problem, start: State | None, backend: Backend) -> Tensor:
        return self.tau * noise_norm(problem.data)

    def _test(self, goal: Tensor, rho: Rho, problem: Problem) -> Test:
        ratio = rho.rho2.detach() / rho.rho1.detach()
        if problem.automatic:
            ratio, allowed = ratio / problem.norm, goal
        else:
            allowed = torch.maximum(ratio * goal, goal)
        weight = ratio * ratio
        if problem.gentle:
            # Its ρ₂ can be many times ρ₁. The terms then weigh as in E_k, or it stops late.
            weight = torch.minimum(weight, ratio * problem.norm)
        squared = allowed * allowed
        return lambda k, now: torch.addcmul(now.misfit, weight, now.s) <= squared


@dataclass(frozen=True)
class Fixed(Stop):
    """Take a fixed number of steps. This is the rule for training, compiling and exporting.

    Args:
        steps: How many.

    Examples:
        >>> import torch, torch_admm as ta
        >>> blur = ta.Blur(ta.psf.disk(2))
        >>> b = blur(torch.rand(2, 1, 32, 32))
        >>> ta.ADMM(blur, stop=ta.Fixed(5)).solve(b).iterations
        tensor([5, 5])
    """

    steps: int

    _wants = Wanted.X
    _goal_is_residual = False

    def __post_init__(self) -> None:
        self._keep("steps", checks.count("steps", self.steps))

    @property
    def max_iter(self) -> int:  # type: ignore[override]
        return self.steps

    def _goal(self, problem: Problem, start: State | None, backend: Backend) -> Tensor:
        return torch.full_like(problem.norm, self.steps)

    def _test(self, goal: Tensor, rho: Rho, problem: Problem) -> Test:
        return lambda k, now: goal <= k


@dataclass(frozen=True)
class Tolerance(Stop):
    """Run to convergence. This is the rule for exact data, and for a problem with a `weight`.

    Stops once Ax − b (unless there is a `weight`), Wx − y and the change in y are together under
    tol·‖b‖. The last two are multiplied by ‖A‖, which puts them in the units of b.

    Args:
        tol: The tolerance, relative to ‖b‖.
        max_iter: The most steps. Reaching it gives a `ConvergenceWarning`.

    Examples:
        >>> import torch, torch_admm as ta
        >>> blur = ta.Blur(ta.psf.disk(2))
        >>> b = blur(torch.rand(2, 1, 32, 32))
        >>> ta.ADMM(blur, weight=0.01, stop=ta.Tolerance(1e-3)).solve(b).converged
        tensor([True, True])
    """

    tol: float = 1e-5
    max_iter: int = 5000

    _wants = Wanted.EVERYTHING
    _remedy = "raise max_iter or tol, use float64, or for noisy data use stop=Discrepancy()"

    def __post_init__(self) -> None:
        self._keep("tol", checks.number("tol", self.tol))
        self._keep("max_iter", checks.count("max_iter", self.max_iter))

    def _goal(self, problem: Problem, start: State | None, backend: Backend) -> Tensor:
        return self.tol * squared_norm(problem.data.b).sqrt()

    def _test(self, goal: Tensor, rho: Rho, problem: Problem) -> Test:
        weight = problem.norm * problem.norm

        def test(k: int, now: Residuals) -> Tensor:
            in_data = now.dz if problem.classical else now.dz + now.r
            return torch.addcmul(in_data, weight, now.s + now.dy).sqrt() <= goal

        return test


@dataclass(frozen=True)
class GCV(Stop):
    """Stop by generalised cross-validation, which needs no noise level.

    It takes the k with the least ‖Ax − b‖² / (m − dof)², for m measurements.

    The degrees of freedom come from one fixed probe, run beside the data in a first pass that
    keeps no graph. With that pass, a solve costs about four times as much as its k steps.

    Args:
        max_iter: The most steps. Reaching it gives a `ConvergenceWarning`.

    Examples:
        >>> import torch, torch_admm as ta
        >>> b = torch.linspace(0, 1, 64).round() + 0.05 * torch.randn(1, 1, 64)
        >>> ta.ADMM(ta.Identity(), stop=ta.GCV())(b).shape
        torch.Size([1, 1, 64])
    """

    max_iter: int = 500

    _goal_is_residual = False
    _remedy = "the score was still falling: raise max_iter, or for exact data use stop=Tolerance()"

    def __post_init__(self) -> None:
        self._keep("max_iter", checks.count("max_iter", self.max_iter))

    @torch.no_grad()
    def _goal(self, problem: Problem, start: State | None, backend: Backend) -> Tensor:
        data = problem.data
        noise = probe(data.b).real.sign().to(data.b.dtype)
        if noise.is_complex():
            noise = (noise + 1j * probe(data.b, 1).real.sign()) / 2**0.5
        if data.observed is not None:
            noise = noise * data.observed
        size = torch.fmax(0.1 * data.sigma, 1e-3 * contrast(data.b, data.observed))
        nudged = problem.nudged(per_sample(size, noise) * noise)
        pulled_back = problem.system.adjoint(noise) / per_sample(size, problem.zeros)
        exact_fit = noise_norm(data._replace(sigma=torch.zeros_like(size))).square()

        least, best = torch.full_like(size, torch.inf), torch.ones_like(size)
        searching = torch.ones_like(size, dtype=torch.bool)
        runs = (_steps(each, start, backend) for each in (problem, nudged))
        for k, (x, r), (nudged_x, _) in zip(range(1, self.max_iter + 1), *runs, strict=False):
            free = 1 - inner(pulled_back, nudged_x - x) / data.number
            # Once next to nothing is left free, the score is a ratio of rounding errors.
            score = torch.where(free > 0.01, r / free.square(), torch.inf)
            better = searching & (score < least)
            least, best = torch.where(better, score, least), torch.where(better, k, best)
            # ADMM overshoots and swings back, so a first rise does not end the search.
            searching &= (k < 1.25 * best + 6) & (r > exact_fit)
            if not searching.any():
                break
        return torch.where(searching & (best == self.max_iter), torch.inf, best)

    def _test(self, goal: Tensor, rho: Rho, problem: Problem) -> Test:
        return lambda k, now: goal <= k


def _steps(
    problem: Problem, start: State | None, backend: Backend
) -> Iterator[tuple[Tensor, Tensor]]:
    """x_k and ‖Ax_k − b‖², without end."""
    iteration, now = backend.iteration(problem, 0), first_iterate(problem, start)
    while True:
        now, residuals, _ = iteration.step(now)
        yield now.x, residuals.misfit
        backend.count(problem, now)
