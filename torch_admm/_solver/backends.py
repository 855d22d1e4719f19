"""Chooses between the plain iteration and the one with fused kernels."""

import functools
import importlib

import torch

from .._common import checks
from .._common.tensors import transformed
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
    if transformed() or torch.autograd.forward_ad._current_level >= 0:
        return "its kernels cannot be compiled, traced or transformed, so call the layer eagerly"
    if blank.device.type != "cpu" or type(blank) is not torch.Tensor:
        return f"it needs plain CPU tensors, got {type(blank).__name__} on {blank.device}"
    if blank.is_complex():
        return "it needs a real x"
    if problem.split.prior._stencil(blank) is None:
        return f"it has no kernel for {type(problem.split.prior).__name__}, so use a built-in prior"
    return _missing_numba()


@functools.cache
def _missing_numba() -> str | None:
    try:
        importlib.import_module("numba")
    except ImportError as error:
        if error.name != "numba":
            checks.warn(f"Numba fails to import ({error}); using plain torch", UserWarning)
        return "Numba is not available, so install torch_admm with its extra [fast]"
    return None
