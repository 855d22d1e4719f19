"""Chooses between the plain iteration and its faster forms."""

import math

import torch
from torch.autograd import forward_ad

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
# On a smaller image, preparing a network's filters takes longer than the kernel saves.
LEAST_NETWORK_SIDE = 160
_LEAST_PIXELS = LEAST_NETWORK_SIDE**2


class Backend:
    """Makes the iterations of one run of about so many `steps`.

    Those that are `replayed` must be taken the same way twice.
    """

    def __init__(
        self, name: str, problem: Problem, start: State | None, steps: int, *, replayed: bool
    ) -> None:
        self.from_zero, self.replayed = start is None, replayed
        # Whether kernels are in use, whether they are still awaited, and what they would be for.
        self.has_kernels = self.waits = self.for_network = False
        is_brief = problem.wanted < Wanted.RESIDUALS and not torch.is_grad_enabled()
        self.by_planes = name != "torch" and problem.system.by_planes and is_brief
        if name == "torch" or self.by_planes:
            return
        if (obstacle := _setting_obstacle(problem)) is None:
            # Decided once, because overwriting in one step would spoil the graph of another.
            has_gradients = _has_gradients(problem, start)
            self.needs_graph = has_gradients or problem.system.opaque
            keeps_graph = has_gradients and torch.is_grad_enabled()
            self.for_network = not keeps_graph and _has_convolutions(problem)
            obstacle = None if self.for_network else _problem_obstacle(problem)
        if obstacle is None:
            waiting.expect(math.inf if name == "numba" else steps * self._work(problem))
            self.waits = not waiting.worth_trying()
            obstacle = None if self.waits else health.fault()
            self.has_kernels = not (self.waits or obstacle)
        if obstacle is not None and name == "numba":
            raise ValueError(f"backend='numba' cannot run here: {obstacle}; or use backend='auto'")
        if self.has_kernels:
            from .fused import fusing

            fusing(problem)  # The first z gains by its transforms too.

    def iteration(self, problem: Problem, k: int) -> Iteration:
        """For the steps after the k-th."""
        if not self.has_kernels:
            return (Planewise if self.by_planes else Iteration)(problem, k)
        from .fused import Differentiable, InPlace

        if self.for_network:
            from .._kernels.convolutions import FastConvolutions

            problem = problem._replace(split=problem.split._replace(context=FastConvolutions))
            # A network may bring in gradients of its own, which overwriting would lose.
            if torch.is_grad_enabled() or not problem.system.fuses:
                return Iteration(problem, k)
        elif self.needs_graph and torch.is_grad_enabled():
            return Differentiable(problem, k)
        return InPlace(problem, k, whole=k == 0 and self.from_zero and not self.replayed)

    def count(self, problem: Problem, now: Iterate) -> None:
        """A step was taken. In plain torch, it brings the kernels nearer."""
        if self.waits:
            waiting.count(self._work(problem) * (_WITH_GRAPH if now.mu.requires_grad else 1))

    def changes_over(self) -> bool:
        """Whether the kernels have just become worth compiling, and so take the next step."""
        if not self.waits or self.replayed or not waiting.may_compile():
            return False
        self.waits, self.has_kernels = False, health.fault() is None
        return self.has_kernels

    def _work(self, problem: Problem) -> float:
        """Of one step."""
        split = problem.split
        per_value = split.prior._convolution_work if self.for_network else 1
        return waiting.STEP_OVERHEAD + len(problem.norm) * math.prod(split.y_shape) * per_value


def _has_gradients(problem: Problem, start: State | None) -> bool:
    split, zeros = problem.split, problem.zeros
    inputs = [*split.prior.parameters(), split.nu, *problem.schedule.at(1), *(start or ())]
    inputs += [*vars(problem.system).values(), *(problem.term.tensors() if problem.term else ())]
    if isinstance(split.prior, BandPrior):
        inputs.append(split.prior._weights(zeros.ndim - 2, zeros.real))
    return any(getattr(v, "requires_grad", False) for v in inputs)


def _has_convolutions(problem: Problem) -> bool:
    """That the kernel takes. Whoever counts torch's operations must see them all."""
    split, zeros = problem.split, problem.zeros
    is_watched = torch._C._len_torch_dispatch_stack() > 0
    if is_watched or split.autocast is not None or not split.prior._convolution_work:
        return False
    return zeros.ndim == 4 and math.prod(zeros.shape[2:]) >= _LEAST_PIXELS


def _setting_obstacle(problem: Problem) -> str | None:
    """Why no kernel at all can run in this call."""
    zeros = problem.zeros
    # After a graph break this runs eagerly, on a system that was made for the compiler.
    if problem.system.for_compiler or transformed() or forward_ad._current_level >= 0:
        return "its kernels cannot be compiled, traced or transformed, so call the layer eagerly"
    if zeros.device.type != "cpu" or type(zeros) is not torch.Tensor:
        return f"it needs plain CPU tensors, got {type(zeros).__name__} on {zeros.device}"
    return None


def _problem_obstacle(problem: Problem) -> str | None:
    """Why the halves of its step cannot be fused."""
    zeros = problem.zeros
    if zeros.is_complex():
        return "it needs a real x"
    is_one = zeros.shape[:2] == (1, 1) and not torch.is_grad_enabled()
    if problem.split.prior._stencil(zeros) is None and not (
        problem.split.prior._has_kernel and is_one
    ):
        return f"it has no kernel for {type(problem.split.prior).__name__}, so use a built-in prior"
    if problem.split.support is not None:
        return "it has no kernel for boundary='zero'"
    if isinstance(problem.split.prior, ColourFramelet) and problem.split.bounds is not None:
        return "its bounds would act on luminance and chroma"
    return None
