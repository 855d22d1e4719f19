"""Batched, preconditioned conjugate gradients, with an implicit backward pass."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._common import checks
from .._common.public import public
from .._common.tensors import inner, per_sample, squared_norm, without_autocast

Map = Callable[[Tensor], Tensor]
# A well-preconditioned x-update takes about this many steps.
_FIRST_GUESS = 4


@public
@dataclass(frozen=True)
class ConjugateGradient:
    """Settings for an x-update that has no closed form.

    Args:
        tol: The relative residual at which a sample is solved. The default is 1e-4 in float32
            and 1e-10 in float64.
        max_iter: The limit for each x-update.
        precondition: Use the operator's preconditioner.
    """

    tol: float | None = None
    max_iter: int = 1000
    precondition: bool = True

    def __post_init__(self) -> None:
        if self.tol is not None:
            object.__setattr__(self, "tol", checks.number("tol", self.tol))
        object.__setattr__(self, "max_iter", checks.count("max_iter", self.max_iter))

    def _tolerance(self, dtype: torch.dtype) -> float:
        return self.tol or (1e-10 if dtype == torch.float64 else 1e-4)


class Pace:
    """When to ask whether CG has finished. On an accelerator, asking means waiting for it.

    Solved samples rest, so asking late costs steps but changes no result.
    """

    def __init__(self) -> None:
        # One x-update takes about as many steps as the one before.
        self.expected = _FIRST_GUESS
        self.next_look = 0

    def begin(self) -> None:
        self.next_look = self.expected

    def finished(self, step: int, moving: Tensor, iterations: Tensor) -> bool:
        if moving.is_meta:
            return False
        # Under vmap, this looks at the whole hidden batch.
        moving, iterations = map(torch.func.debug_unwrap, (moving, iterations))
        if moving.device.type == "cpu":
            return not moving.any()
        if step < self.next_look:
            return False
        taken = int(torch.where(moving.any(), -1, iterations.max()))
        self.next_look = step + max(_FIRST_GUESS, step // 2)
        if taken >= 0:
            # Now and then an update is trivial, so the expectation falls only slowly.
            self.expected = max(taken + taken // 8 + 1, 3 * self.expected // 4)
        return taken >= 0


def descend(
    matrix: Map,
    preconditioner: Map,
    rhs: Tensor,
    *,
    max_iter: int,
    goal: Tensor | None = None,
    pace: Pace | None = None,
) -> tuple[Tensor, Tensor, Tensor]:
    """Solve from zero. Returns the solution, and per sample the iterations and whether it failed.

    A sample rests once its squared residual is under `goal`. With no `pace` all the steps are
    taken, and the device is never waited for.
    """
    # Unit length keeps the products below within float32's range.
    length = squared_norm(rhs).sqrt()
    length = torch.where(length > 0, length, 1)
    r = rhs / per_sample(length, rhs)
    floor = torch.finfo(rhs.dtype).eps ** 2
    enough = floor if goal is None else (goal / length.square()).clamp(min=floor**2)
    x, p = torch.zeros_like(r), preconditioner(r)
    rz = inner(r, p)
    # Always one step, or the outer iteration would stall at the inner tolerance.
    active = squared_norm(r) != 0
    iterations = torch.zeros_like(active, dtype=torch.int64)
    if pace is not None:
        pace.begin()
    for step in range(1, max_iter + 1):
        Mp = matrix(p)
        curvature = inner(p, Mp)
        moving = active & (curvature > 0)
        alpha = per_sample(moving * rz / torch.where(moving, curvature, 1), r)
        x, r = torch.addcmul(x, alpha, p), torch.addcmul(r, -alpha, Mp)
        iterations = iterations + active
        active = active & ~(squared_norm(r) <= enough)
        if pace is not None and pace.finished(step, active & moving, iterations):
            break
        z = preconditioner(r)
        previous, rz = rz, inner(r, z)
        beta = active * rz / torch.where(active & (previous != 0), previous, 1)
        p = torch.addcmul(z, per_sample(beta, p), p)
    return x * per_sample(length, x), iterations, active


class ImplicitGradient(torch.autograd.Function):
    """Zero, with the derivative M⁻¹.

    At the solution of Mx = rhs, `x + ImplicitGradient(rhs − Mx)` with x held constant has the
    derivative of the exact solution, and no CG step is stored.
    """

    @staticmethod
    def forward(residual: Tensor, solve: Map) -> Tensor:
        return torch.zeros_like(residual)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Map], output: Tensor) -> None:
        ctx.solve = inputs[1]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        with without_autocast(gradient), torch.no_grad():
            result = ctx.solve(gradient)
        # Staying in the graph lets `exact_to_order` see an attempt at a second derivative.
        return result + 0 * gradient if torch.is_grad_enabled() else result, None

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int, None], residual: Tensor, solve: Map) -> Any:
        raise RuntimeError(
            "gradients under vmap need a closed-form x-update; pass the samples as one batch"
        )
