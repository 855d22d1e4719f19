"""Chooses between the plain iteration and the one with fused kernels."""

import torch

from .._common.tensors import transformed
from .._kernels import health
from .._priors import ColourFramelet
from .._systems import PeriodicSystem
from .iteration import Iteration, Stepper
from .problem import Problem
from .solution import State

BACKENDS = ("auto", "torch", "numba")


def choose_backend(backend: str, problem: Problem, start: State | None) -> Stepper:
    if backend == "torch":
        return Iteration
    obstacle = _obstacle(problem)
    if obstacle is None:
        from .fused import fused_stepper

        return fused_stepper(problem, start)
    if backend == "numba":
        raise ValueError(f"backend='numba' cannot run here: {obstacle}; or use backend='auto'")
    return Iteration


def _obstacle(problem: Problem) -> str | None:
    blank = problem.blank
    # After a graph break this runs eagerly, on a system that was made for the compiler.
    paired = isinstance(problem.system, PeriodicSystem) and not problem.system.H.is_complex()
    if paired or transformed() or torch.autograd.forward_ad._current_level >= 0:
        return "its kernels cannot be compiled, traced or transformed, so call the layer eagerly"
    if blank.device.type != "cpu" or type(blank) is not torch.Tensor:
        return f"it needs plain CPU tensors, got {type(blank).__name__} on {blank.device}"
    if blank.is_complex():
        return "it needs a real x"
    if problem.split.prior._stencil(blank) is None:
        return f"it has no kernel for {type(problem.split.prior).__name__}, so use a built-in prior"
    if isinstance(problem.split.prior, ColourFramelet) and problem.split.bounds is not None:
        return "its bounds would act on luminance and chroma"
    return health.fault()
