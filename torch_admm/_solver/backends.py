"""Chooses between the plain iteration and the one with fused kernels."""

import functools
import math
from collections.abc import Callable

import torch

from .._common.tensors import transformed
from .._kernels import health, waiting
from .._priors import ColourFramelet
from .._systems import PeriodicSystem
from .iteration import Iterate, Iteration, Residuals, Stepper
from .penalties import Rho
from .planewise import Planewise
from .problem import Problem
from .solution import State

BACKENDS = ("auto", "torch", "numba")
# A backward pass triples what the kernels save, and doubles what there is to compile.
_WITH_GRAPH = 1.5


def choose_backend(
    backend: str,
    problem: Problem,
    start: State | None,
    steps: int,
    *,
    replayed: bool,
    watched: bool,
) -> Stepper:
    """For about so many `steps`. Those that are `replayed` must be taken the same way twice.

    Unless they are `watched`, nothing is wanted but the last x and its misfit.
    """
    if backend == "torch":
        return Iteration
    if problem.system.by_planes and not (watched or torch.is_grad_enabled()):
        return Planewise
    if (obstacle := _obstacle(problem)) is None:
        waiting.expect(math.inf if backend == "numba" else steps * _work(problem))
        if not waiting.worth_trying():
            later = None if replayed else functools.partial(_fused, start=start)
            return functools.partial(_Meanwhile, later=later)
        obstacle = health.fault()
    if obstacle is not None and backend == "numba":
        raise ValueError(f"backend='numba' cannot run here: {obstacle}; or use backend='auto'")
    unwatched = 0 if watched or replayed or start is not None else steps
    return Iteration if obstacle else _fused(problem, start, unwatched)


class _Meanwhile(Iteration):
    """Plain torch, until the kernels are worth compiling. A long solve then changes over."""

    def __init__(
        self, problem: Problem, k: int, *, measure: bool, later: Callable[..., Stepper] | None
    ) -> None:
        super().__init__(problem, k, measure=measure)
        self.later = later
        self.fused: Iteration | None = None

    def step(self, now: Iterate, *, only_x: bool = False) -> tuple[Iterate, Residuals, Rho]:
        if self.fused is None and self.later and waiting.may_compile() and not health.fault():
            self.fused = self.later(self.problem)(self.problem, self.k, measure=self.measure)
            # The kernels write in place.
            y, lam, mu, z = (values.contiguous() for values in now[1:5])
            now = now._replace(y=y, lam=lam, mu=mu, z=z)
        if self.fused is None:
            waiting.count(_work(self.problem) * (_WITH_GRAPH if now.mu.requires_grad else 1))
            return super().step(now, only_x=only_x)
        self.fused.measure = self.measure
        return self.fused.step(now, only_x=only_x)


def _fused(problem: Problem, start: State | None, unwatched_steps: int = 0) -> Stepper:
    from . import fused, unwatched

    in_place = unwatched.Unwatched if unwatched.pays(problem, unwatched_steps) else fused.InPlace
    return fused.fused_stepper(problem, start, in_place)


def _work(problem: Problem) -> float:
    """Of one step."""
    return waiting.STEP_OVERHEAD + problem.gain.shape[0] * math.prod(problem.split.y_shape)


def _obstacle(problem: Problem) -> str | None:
    blank, system = problem.blank, problem.system
    # After a graph break this runs eagerly, on a system that was made for the compiler.
    paired = isinstance(system, PeriodicSystem) and not system.H.is_complex()
    if paired or transformed() or torch.autograd.forward_ad._current_level >= 0:
        return "its kernels cannot be compiled, traced or transformed, so call the layer eagerly"
    if blank.device.type != "cpu" or type(blank) is not torch.Tensor:
        return f"it needs plain CPU tensors, got {type(blank).__name__} on {blank.device}"
    if blank.is_complex():
        return "it needs a real x"
    is_one = blank.shape[:2] == (1, 1) and not torch.is_grad_enabled()
    if problem.split.prior._stencil(blank) is None and not (
        problem.split.prior._has_kernel and is_one
    ):
        return f"it has no kernel for {type(problem.split.prior).__name__}, so use a built-in prior"
    if isinstance(system, PeriodicSystem) and len(system.WtW) > 1:
        return "it cannot take a batch of different kernels of which some are band-pass"
    if problem.split.support is not None:
        return "it has no kernel for boundary='zero'"
    if isinstance(problem.split.prior, ColourFramelet) and problem.split.bounds is not None:
        return "its bounds would act on luminance and chroma"
    return None
