"""Batched, preconditioned conjugate gradients."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .tensors import inner, per_sample, squared_norm

Map = Callable[[Tensor], Tensor]
# A well-preconditioned x-update takes about this many steps.
_FIRST_GUESS = 4


class Polling:
    """Decides when to ask whether CG has finished, which on an accelerator means waiting.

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


class Product(NamedTuple):
    """A product Mp with M = AᵀDA + S, in parts, so that the last step can spare its Aᵀ."""

    Ap: Tensor
    curvature: Tensor  # pᵀMp
    whole: Callable[[], Tensor]


class Result(NamedTuple):
    x: Tensor
    iterations: Tensor
    failed: Tensor
    # This is known only if the matrix gives a `Product`, and then `failed` is not.
    Ax: Tensor | None


def conjugate_gradient(
    matrix: Callable[[Tensor], Tensor | Product],
    preconditioner: Map,
    rhs: Tensor,
    *,
    max_iter: int,
    goal: Tensor | None = None,
    polling: Polling | None = None,
    budget: Tensor | None = None,
) -> Result:
    """Solve Mx = rhs from zero, for each sample on its own.

    A sample rests once its squared residual is under `goal`, or it has taken its `budget` of steps.
    With no `polling` all the steps are taken, and the device is never waited for.
    """
    # Unit length keeps the products below within float32's range.
    length = squared_norm(rhs).sqrt()
    length = torch.where(length > 0, length, 1)
    r = rhs / per_sample(length, rhs)
    floor = torch.finfo(rhs.dtype).eps ** 2
    enough = floor if goal is None else (goal / length.square()).clamp(min=floor**2)
    x, Ax, p = torch.zeros_like(r), None, preconditioner(r)
    rz = inner(r, p)
    # Always one step, or the outer iteration would stall at the inner tolerance.
    active = squared_norm(r) != 0
    iterations = torch.zeros_like(active, dtype=torch.int64)
    if polling is not None:
        polling.begin()
    for step in range(1, max_iter + 1):
        Mp = matrix(p)
        curvature = Mp.curvature if isinstance(Mp, Product) else inner(p, Mp)
        moving = active & (curvature > 0)
        alpha = per_sample(moving * rz / torch.where(moving, curvature, 1), r)
        x, iterations = torch.addcmul(x, alpha, p), iterations + active
        if isinstance(Mp, Product):
            Ax = alpha * Mp.Ap if Ax is None else torch.addcmul(Ax, alpha, Mp.Ap)
            if step == max_iter:
                break
            Mp = Mp.whole()
        r = torch.addcmul(r, -alpha, Mp)
        active = active & ~(squared_norm(r) <= enough)
        active = active if budget is None else active & (step < budget)
        if step == max_iter or (polling and polling.finished(step, active & moving, iterations)):
            break
        z = preconditioner(r)
        previous, rz = rz, inner(r, z)
        beta = active * rz / torch.where(active & (previous != 0), previous, 1)
        p = torch.addcmul(z, per_sample(beta, p), p)
    length = per_sample(length, x)
    return Result(x * length, iterations, active, None if Ax is None else Ax * length)
