"""Chooses between the plain iteration and its faster forms."""

import math

import torch

from .._common.tensors import transformed
from .._kernels import health, waiting
from .._priors import ColourFramelet
from .._priors.bands import BandPrior
from .iteration import Iterate, Iteration
from .planewise import Planewise
from .problem import Problem
from .solution import State
from .wanted import Wanted

BACKENDS = ("auto", "torch", "numba")
# A backward pass triples what the kernels save, and doubles what there is to compile.
_WITH_GRAPH = 1.5


class Backend:
    """Makes the iterations of one run of about so many `steps`.

    Those that are `replayed` must be taken the same way twice.
    """

    def __init__(
        self, name: str, problem: Problem, start: State | None, steps: int, *, replayed: bool
    ) -> None:
        self.from_zero, self.replayed = start is None, replayed
        self.fused = self.waits = self.needs_graph = False
        is_brief = problem.wanted < Wanted.RESIDUALS and not torch.is_grad_enabled()
        self.by_planes = name != "torch" and problem.system.by_planes and is_brief
        if name == "torch" or self.by_planes:
            return
        if (obstacle := _obstacle(problem)) is None:
            # Decided once, because overwriting in one step would spoil the graph of another.
            self.needs_graph = _needs_graph(problem, start)
            waiting.expect(math.inf if name == "numba" else steps * _work(problem))
            self.waits = not waiting.worth_trying()
            obstacle = None if self.waits else health.fault()
            self.fused = not (self.waits or obstacle)
        if obstacle is not None and name == "numba":
            raise ValueError(f"backend='numba' cannot run here: {obstacle}; or use backend='auto'")
        if self.fused:
            from .fused import fusing

            fusing(problem)  # The first z gains by its transforms too.

    def iteration(self, problem: Problem, k: int) -> Iteration:
        """For the steps after the k-th."""
        if not self.fused:
            return (Planewise if self.by_planes else Iteration)(problem, k)
        from .fused import Differentiable, InPlace

        if self.needs_graph and torch.is_grad_enabled():
            return Differentiable(problem, k)
        return InPlace(problem, k, whole=k == 0 and self.from_zero and not self.replayed)

    def count(self, problem: Problem, now: Iterate) -> None:
        """A step was taken. In plain torch, it brings the kernels nearer."""
        if self.waits:
            waiting.count(_work(problem) * (_WITH_GRAPH if now.mu.requires_grad else 1))

    def changes_over(self) -> bool:
        """Whether the kernels have just become worth compiling, and so take the next step."""
        if not self.waits or self.replayed or not waiting.may_compile():
            return False
        self.waits, self.fused = False, health.fault() is None
        return self.fused


def _needs_graph(problem: Problem, start: State | None) -> bool:
    prior, blank = problem.split.prior, problem.blank
    if not isinstance(prior, BandPrior):
        return False
    weights = prior._weights(blank.ndim - 2, blank)
    inputs = [weights, problem.split.nu, *problem.schedule.at(1), *(start or ())]
    inputs += [*vars(problem.system).values(), *(problem.term.tensors() if problem.term else ())]
    return problem.system.opaque or any(getattr(v, "requires_grad", False) for v in inputs)


def _work(problem: Problem) -> float:
    """Of one step."""
    return waiting.STEP_OVERHEAD + problem.gain.shape[0] * math.prod(problem.split.y_shape)


def _obstacle(problem: Problem) -> str | None:
    blank, system = problem.blank, problem.system
    # After a graph break this runs eagerly, on a system that was made for the compiler.
    if system.for_compiler or transformed() or torch.autograd.forward_ad._current_level >= 0:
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
    if problem.split.support is not None:
        return "it has no kernel for boundary='zero'"
    if isinstance(problem.split.prior, ColourFramelet) and problem.split.bounds is not None:
        return "its bounds would act on luminance and chroma"
    return None
