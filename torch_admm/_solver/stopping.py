"""Stopping rules. Each decides sample by sample."""

import itertools
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from .._common import checks, overrides
from .._common.tensors import squared_norm
from .._iteration.problem import Outputs
from .._noise.estimate import contrast
from .freedom import probed

if TYPE_CHECKING:
    from .plan import Plan

# What each value of `Stop.watches` needs of a run.
WATCHED = {"nothing": Outputs.X, "residuals": Outputs.RESIDUALS, "changes": Outputs.EVERYTHING}
# How many more steps to expect of a rule that watches the data.
_LIKELY_STEPS = 25


class Status(NamedTuple):
    """What a stopping rule is told after a step. Each tensor has a row for every running sample.

    Attributes:
        k: The step, from 1.
        x: The estimate, with whatever lies outside the frame.
        misfit: ‖Ax − b‖², in the distance of any noise model, (B,). It is about δ² at the truth.
        r: ‖Ax − z‖², where z is b unless a noise model or a boundary moves it.
        s: ‖Wx − y‖².
        dz: The squared norm of the change in z.
        dy: The squared norm of the change in y.
        rho1: The penalty ρ₁ of this step, (B,).
        rho2: The penalty ρ₂ of this step, (B,).
        norm: ‖A‖, (B,).
        goal: What the rule's `goal` returned.
        plan: The `Plan`, which is for the whole batch.
        cache: A dict of the rule's own, which is emptied whenever ρ or the batch changes.

    Examples:
        >>> import torch, torch_admm as ta
        >>> class Telling(ta.Stop):
        ...     def reached(self, now):
        ...         print(now.k, tuple(now.x.shape))
        ...         return now.misfit >= 0
        >>> _ = ta.ADMM(ta.Identity(), stop=Telling())(torch.rand(2, 1, 16), sigma=0.1)
        1 (2, 1, 16)
    """

    k: int
    x: Tensor
    misfit: Tensor
    r: Tensor
    s: Tensor
    dz: Tensor
    dy: Tensor
    rho1: Tensor
    rho2: Tensor
    norm: Tensor
    goal: Any
    plan: "Plan"
    cache: dict


class Stop(ABC):
    """The base class of stopping rules. A subclass gives `reached`, and a `goal` if it has one.

    Attributes:
        max_iter: The most steps. Reaching it gives a `ConvergenceWarning` with the `advice`.
        advice: What to change then.
        watches: What `reached` reads of a `Status`: "nothing" but k, which never waits for the
            device; the "residuals"; or their "changes" too, which costs a little more.
        needs_noise: Whether σ must be given or estimated.
        to_convergence: Whether it solves the problem to the end, and does not stop early.
        goal_is_residual: Whether a callback is shown the goal, as the threshold on ‖Ax − b‖.

    Examples:
        >>> import torch, torch_admm as ta
        >>> class NearNoise(ta.Stop):
        ...     needs_noise = True
        ...     def reached(self, now):
        ...         return now.misfit.sqrt() < 1.1 * now.goal
        >>> layer = ta.ADMM(ta.Identity(), stop=NearNoise())
        >>> layer.solve(torch.rand(1, 1, 64), sigma=0.1).converged
        tensor([True])
    """

    max_iter: int = 500
    advice: str = "raise its max_iter"
    watches: str = "changes"
    needs_noise: bool = False
    to_convergence: bool = False
    goal_is_residual: bool = False

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        overrides.drop_stale(cls, Stop, ["watches"], given=["reached"])

    def goal(self, plan: "Plan") -> Tensor | None:
        """Return one number for each sample, before the first step. The default is δ, if needed."""
        return plan.delta if self.needs_noise else None

    @abstractmethod
    def reached(self, now: Status) -> Tensor:
        """Return which of the running samples stop at this step, as booleans of shape (B,).

        Keep nothing on the rule itself: a step may be taken twice, and on a part of the batch.
        """


def likely_steps(stop: Stop) -> int:
    return stop.max_iter if stop.watches == "nothing" else _LIKELY_STEPS


def _settle(rule: Stop, **checked: object) -> None:
    """Replace the fields of a frozen rule by their checked values."""
    vars(rule).update(checked)


@dataclass(frozen=True)
class Discrepancy(Stop):
    """The paper's stopping rule: stop once the residual has fallen to the level of the noise.

    That is the first k with ρ₁²‖Ax − b‖² + ρ₂²‖Wx − y‖² ≤ max(ρ₁², ρ₂²)τ²δ².

    Where ρ is automatic, the rule is applied with A scaled to unit norm and with ρ₁² on the right.
    That is the same while ρ₁ ≥ ρ₂; otherwise the paper's form accepts a residual far above δ.

    An untuned layer does not rely on σ alone. Where b shows more noise, where σ is not known, or
    where δ is slow to be reached, it finds the step by cross-validation.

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

    watches, needs_noise, goal_is_residual = "residuals", True, True
    advice = (
        "the noise level may be too low or the operator wrong: pass a larger sigma, raise tau or "
        "max_iter, leave rho1 automatic, or for exact data use stop=Tolerance()"
    )

    def __post_init__(self) -> None:
        tau = checks.number("tau", self.tau, above=1)
        _settle(self, tau=tau, max_iter=checks.count("max_iter", self.max_iter))

    def goal(self, plan: "Plan") -> Tensor:
        return self.tau * plan.delta

    def reached(self, now: Status) -> Tensor:
        weight, allowed = self._sides(now)
        return torch.addcmul(now.misfit, weight, now.s) <= allowed

    def _sides(self, now: Status) -> tuple[Tensor, Tensor]:
        """Return the weight on ‖Wx − y‖² beside the misfit, and the limit of their sum."""
        if "discrepancy" not in now.cache:
            ratio = now.rho2.detach() / now.rho1.detach()
            if now.plan.automatic:
                ratio, allowed = ratio / now.norm, now.goal
            else:
                allowed = torch.maximum(ratio * now.goal, now.goal)
            weight = ratio * ratio
            if now.plan.small_steps:
                # ρ₂ can then be many times ρ₁. The terms weigh as in E_k, or it stops late.
                weight = torch.minimum(weight, ratio * now.norm)
            now.cache["discrepancy"] = weight, allowed * allowed
        return now.cache["discrepancy"]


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

    watches = "nothing"

    def __post_init__(self) -> None:
        _settle(self, steps=checks.count("steps", self.steps))

    @property
    def max_iter(self) -> int:  # type: ignore[override]
        return self.steps

    def reached(self, now: Status) -> Tensor:
        return torch.full_like(now.norm, int(now.k >= self.steps), dtype=torch.bool)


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

    to_convergence = goal_is_residual = True
    advice = "raise max_iter or tol, use float64, or for noisy data use stop=Discrepancy()"

    def __post_init__(self) -> None:
        tol = checks.number("tol", self.tol)
        _settle(self, tol=tol, max_iter=checks.count("max_iter", self.max_iter))

    def goal(self, plan: "Plan") -> Tensor:
        return self.tol * squared_norm(plan.b).sqrt()

    def reached(self, now: Status) -> Tensor:
        in_data = now.dz if now.plan.holds_lambda else now.dz + now.r
        return torch.addcmul(in_data, now.norm * now.norm, now.s + now.dy).sqrt() <= now.goal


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

    watches = "residuals"
    advice = "the score was still falling: raise max_iter, or for exact data use stop=Tolerance()"

    def __post_init__(self) -> None:
        _settle(self, max_iter=checks.count("max_iter", self.max_iter))

    @torch.no_grad()
    def goal(self, plan: "Plan") -> Tensor:
        """Return the best step of each sample, or infinity if the score was still falling."""
        data = plan._data
        size = torch.fmax(0.1 * data.sigma, 1e-3 * contrast(data.b, data.measured))
        exact_fit = data._replace(sigma=torch.zeros_like(size)).noise_norm().square()

        least, best = torch.full_like(size, torch.inf), torch.ones_like(size)
        searching = torch.ones_like(size, dtype=torch.bool)
        # Small steps swing for longer, on their way to a best x near the twentieth.
        fewest = _LIKELY_STEPS if plan.small_steps else 0
        steps = itertools.islice(probed(plan, size), self.max_iter)
        for k, (_, residuals, _, free) in enumerate(steps, start=1):
            r = residuals.misfit
            # Once next to nothing is left free, the score is a ratio of rounding errors.
            score = torch.where(free > 0.01, r / free.square(), torch.inf)
            better = searching & (score < least)
            least, best = torch.where(better, score, least), torch.where(better, k, best)
            # ADMM overshoots and swings back, so a first rise does not end the search.
            searching &= ((k < 1.25 * best + 6) | (k < fewest)) & (r > exact_fit)
            if not searching.any():
                break
        return torch.where(searching & (best == self.max_iter), torch.inf, best)

    def reached(self, now: Status) -> Tensor:
        return now.goal <= now.k
