"""The layer."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ._common import checks
from ._common.public import public
from ._common.tensors import snapshot, without_autocast, working
from ._operators import Operator
from ._priors import PlugAndPlay, Prior, TotalVariation
from ._solver import loop
from ._solver.backends import BACKENDS, choose_backend
from ._solver.problem import Problem, Settings, set_up
from ._solver.recorder import Recorder
from ._solver.solution import History, Progress, Solution, State
from ._solver.stopping import Discrepancy, Stop, Tolerance
from ._systems import ConjugateGradient

Level = float | Tensor | None


@public
class ADMM(nn.Module):
    """Solves min f(Wx) subject to Ax = b by ADMM, and regularises by stopping early.

    This is Algorithm 1 of Jiao, Jin, Lu and Wang, "Alternating Direction Method of Multipliers
    for Linear Inverse Problems". It splits y = Wx, with multipliers λ for Ax = b and μ for Wx = y:

        x ← (ρ₁AᵀA + ρ₂WᵀW)⁻¹ [Aᵀ(ρ₁b − λ) + Wᵀ(ρ₂y − μ)]
        y ← argmin f(y) + (ρ₂/2)‖y − Wx − μ/ρ₂‖²
        λ ← λ + ρ₁(Ax − b)
        μ ← μ + ρ₂(Wx − y)

    Args:
        operator: A. It can be given with each call instead.
        prior: W and f; `TotalVariation()` by default. Any other `nn.Module` becomes the y-update.
        rho1, rho2: The penalties. `None` chooses them from the data, for each sample.
        stop: `Discrepancy()` by default, and `Tolerance()` with `weight`.
        weight: Solve ½‖Ax − b‖² + weight·f(Wx) instead: λ stays 0 and ρ₁ = 1/weight.
        learn_rho: Learn factors on ρ₁ and ρ₂, in the parameter `log_rho`: a pair for each step
            with `Fixed`, else one pair. Steps past the last pair keep it.
        bounds: (low, high) for x, as a constraint in the iteration. Either may be `None`.
        checkpoint: Recompute in the backward pass, so that memory grows as √steps.
        backend: "auto" takes the fused Numba kernels where they apply, "torch" never does, and
            "numba" raises an error where they do not.
        cg: Settings for an x-update with no closed form.

    Example:
        >>> import torch, torch_admm as ta
        >>> blur = ta.Blur(ta.psf.gaussian(7, 1.5))
        >>> ta.ADMM(blur)(blur(torch.rand(2, 3, 32, 32)), sigma=0.01).shape
        torch.Size([2, 3, 32, 32])
    """

    rho1: Level
    rho2: Level
    weight: Level
    log_rho: Tensor | None

    def __init__(
        self,
        operator: Operator | None = None,
        prior: nn.Module | None = None,
        *,
        rho1: Level = None,
        rho2: Level = None,
        stop: Stop | None = None,
        weight: Level = None,
        learn_rho: bool = False,
        bounds: tuple[float | None, float | None] | None = None,
        checkpoint: bool = False,
        backend: str = "auto",
        cg: ConjugateGradient | None = None,
    ) -> None:
        super().__init__()
        if weight is not None and rho1 is not None:
            raise ValueError(
                f"weight sets rho1 = 1/weight, so pass only one; got {weight=}, {rho1=}"
            )
        self.operator = None if operator is None else _operator(operator)
        self.prior = TotalVariation() if prior is None else prior
        for name, value in (("rho1", rho1), ("rho2", rho2), ("weight", weight)):
            if isinstance(value, Tensor):
                checks.levels(name, value, torch.empty(value.numel(), device=value.device))
                checks.hold(self, name, value)
            else:
                setattr(self, name, None if value is None else checks.number(name, value))
        self.stop = stop if stop is not None else Discrepancy() if weight is None else Tolerance()
        self.bounds = bounds
        self.checkpoint, self.backend = bool(checkpoint), backend
        self.cg = ConjugateGradient() if cg is None else cg
        self.register_parameter("log_rho", None)
        self._settings()
        if learn_rho:
            pairs = 1 if self.stop._watches_data else self.stop.max_iter
            self.log_rho = nn.Parameter(torch.zeros(pairs, 2))

    def forward(
        self,
        b: Tensor,
        operator: Operator | None = None,
        *,
        sigma: Level = None,
        delta: Level = None,
        start: Sequence[Tensor | None] | None = None,
    ) -> Tensor:
        """x for the measurements b, of shape (B, C, *spatial).

        Args:
            operator: Overrides the layer's.
            sigma, delta: The noise per element, or its norm δ over one sample's measurements: a
                number or shape (B,). With neither, it is estimated where it is needed.
            start: (y, λ, μ), or the `state` of an earlier solution. The default is zeros.
        """
        operator = self._checked_operator(operator, b)
        if b.shape[0] == 0:
            return self._empty(operator, b).x
        with without_autocast(b):
            problem = set_up(self._settings(), operator, working(b), sigma, delta)
            outcome = self._run(problem, start, None)
            return self._present(outcome.state[0], operator, b)

    def solve(
        self,
        b: Tensor,
        operator: Operator | None = None,
        *,
        sigma: Level = None,
        delta: Level = None,
        start: Sequence[Tensor | None] | None = None,
        callback: Callable[[Progress], object] | None = None,
    ) -> Solution:
        """Like a call, but returns the whole `Solution`. `callback` is called after each step."""
        return self._solve(b, operator, sigma, delta, start, callback)

    def reset_parameters(self) -> None:
        """Forget the learned factors on ρ."""
        if self.log_rho is not None:
            nn.init.zeros_(self.log_rho)

    def extra_repr(self) -> str:
        def shown(value: Level) -> str:
            if isinstance(value, Tensor):
                return f"tensor{tuple(value.shape)}"
            return "auto" if value is None else f"{value:g}"

        first = (
            f"rho1={shown(self.rho1)}" if self.weight is None else f"weight={shown(self.weight)}"
        )
        parts = [first, f"rho2={shown(self.rho2)}", f"stop={self.stop}"]
        parts.append(f"learn_rho={self.log_rho is not None}")
        usual = {"bounds": None, "checkpoint": False, "backend": "auto"}
        for name, default in (*usual.items(), ("cg", ConjugateGradient())):
            if getattr(self, name) != default:
                parts.append(f"{name}={getattr(self, name)!r}")
        return ", ".join(parts)

    def _solve(
        self,
        b: Tensor,
        operator: Operator | None,
        sigma: Level,
        delta: Level = None,
        start: Sequence[Tensor | None] | None = None,
        callback: Callable[[Progress], object] | None = None,
        contrast: Tensor | None = None,
    ) -> Solution:
        A = self._checked_operator(operator, b)
        if not (callback is None or callable(callback)):
            raise TypeError(f"callback must be a function of one Progress, got {callback!r}")
        if b.shape[0] == 0:
            return self._empty(A, b)
        with without_autocast(b):
            problem = set_up(self._settings(), A, working(b), sigma, delta, contrast)
            recorder = Recorder(problem.classical, callback, lambda x: self._present(x, A, b))
            outcome = self._run(problem, start, recorder)
            x, y, lam, mu = outcome.state
            return Solution(
                x=self._present(x, A, b),
                iterations=outcome.iterations,
                converged=outcome.reached & ~outcome.cg_failed,
                sigma=problem.data.sigma.detach().clone(),
                history=recorder.history(),
                state=State(y, problem.system.decode(lam), mu, x),
            )

    def _run(
        self, problem: Problem, start: Sequence[Tensor | None] | None, recorder: Recorder | None
    ) -> loop.Outcome:
        state = None if start is None else _starting_state(start, problem)
        stepper = choose_backend(self.backend, problem, state)
        return loop.run(problem, state, self.stop, stepper, recorder, save_memory=self.checkpoint)

    def _settings(self) -> Settings:
        """The attributes, checked at each call because users may set them at any time."""
        kinds = {
            "prior": (nn.Module, "TotalVariation()"),
            "stop": (Stop, "Discrepancy() or Fixed(10)"),
            "cg": (ConjugateGradient, "ConjugateGradient(tol=1e-6)"),
        }
        for name, (kind, example) in kinds.items():
            value = getattr(self, name)
            if not isinstance(value, kind) or isinstance(value, Operator):
                raise TypeError(f"{name} must be something like {example}, got {value!r}")
        checks.choice("backend", self.backend, BACKENDS)
        prior = self.prior if isinstance(self.prior, Prior) else PlugAndPlay(self.prior)
        return Settings(
            prior=snapshot(prior) if self.checkpoint else prior,
            rho1=self.rho1,
            rho2=self.rho2,
            weight=self.weight,
            log_rho=self.log_rho,
            bounds=self._box(),
            cg=self.cg,
            needs_noise=self.stop._needs_noise,
            runs_to_convergence=self.stop._runs_to_convergence,
        )

    def _box(self) -> tuple[float, float] | None:
        if self.bounds is None:
            return None
        try:
            low, high = self.bounds
            low, high = (
                -math.inf if low is None else float(low),
                math.inf if high is None else float(high),
            )
        except (TypeError, ValueError):
            raise TypeError(
                f"bounds must be (low, high), each a number or None, got {self.bounds!r}"
            ) from None
        if not low < high:
            raise ValueError(f"bounds must be (low, high) with low < high, got {self.bounds!r}")
        return None if (low, high) == (-math.inf, math.inf) else (low, high)

    def _checked_operator(self, operator: Operator | None, b: Tensor) -> Operator:
        operator = _operator(self.operator if operator is None else operator)
        operator._check(b)
        return operator

    def _present(self, x: Tensor, operator: Operator, b: Tensor) -> Tensor:
        x = operator._frame(x, working(b))
        # An early x has not quite reached the box.
        box = self._box()
        return (x if box is None else x.clamp(*box)).to(b.real.dtype).contiguous()

    def _empty(self, operator: Operator, b: Tensor) -> Solution:
        x = self._present(operator.adjoint(b), operator, b)
        nothing, table = x.new_zeros(0), x.new_zeros(0, 0)
        history = History(table, table, table, table, table, table.long())
        return Solution(x, nothing.long(), nothing.bool(), nothing, history, State(x, b, x, x))


def _operator(operator: Any) -> Operator:
    if operator is None:
        raise ValueError(
            "operator is missing; pass one such as Blur(psf) to ADMM or to the call, or "
            "Identity() to denoise"
        )
    if not isinstance(operator, Operator):
        raise TypeError(
            f"operator must be an operator, got {type(operator).__name__}; wrap a PSF in Blur, "
            "a matrix in Matrix and a function in LinearOperator"
        )
    return operator


def _starting_state(start: Sequence[Tensor | None], problem: Problem) -> State:
    if not isinstance(start, (tuple, list)) or len(start) not in (3, 4):
        raise TypeError(
            f"start must be (y, lam, mu) or a solution's state, got {type(start).__name__}"
        )
    y = problem.split.zeros(problem.blank)
    checked = []
    for name, value, like in zip(
        State._fields, start, (y, problem.data.b, y, problem.blank), strict=False
    ):
        if value is None:
            checked.append(None if name == "x" else torch.zeros_like(like))
            continue
        if not isinstance(value, Tensor) or value.shape != like.shape:
            got = tuple(value.shape) if isinstance(value, Tensor) else type(value).__name__
            raise ValueError(
                f"start.{name} must have shape {tuple(like.shape)}, got {got}; take the state "
                "from a solve with the same sizes, prior and bounds"
            )
        checks.finite(f"start.{name}", value)
        checked.append(value.to(like))
    return State(*checked)  # type: ignore[arg-type]
