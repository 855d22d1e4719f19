"""Batched, preconditioned conjugate gradients."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .tensors import inner, per_sample, squared_norm, transformed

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

    def finished(self, step: int, moving: Tensor, taken: list[Tensor]) -> bool:
        if moving.is_meta:
            return False
        if not moving.is_cpu and step < self.next_look:
            return False
        # Under vmap, this looks at the whole hidden batch.
        moving = torch.func.debug_unwrap(moving)
        if moving.is_cpu:
            return not (moving.any() if transformed() else moving.any().tolist())
        most = torch.func.debug_unwrap(torch.stack(taken).sum(0)).max()
        needed = int(torch.where(moving.any(), -1, most))
        self.next_look = step + max(_FIRST_GUESS, step // 2)
        if needed >= 0:
            # Now and then an update is trivial, so the expectation falls only slowly.
            self.expected = max(needed + needed // 8 + 1, 3 * self.expected // 4)
        return needed >= 0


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
    enough = None if goal is None else (goal / length.square()).clamp(min=floor**2)
    x, Ax, p = torch.zeros_like(r), None, preconditioner(r)
    rz = inner(r, p)
    # Always one step, or the outer iteration would stall at the inner tolerance.
    moving = squared_norm(r) != 0
    # With no goal, rz tells as well when only rounding is left. Dividing by `never` gives zero.
    least, never = floor * rz.detach(), torch.full_like(rz, math.inf)
    taken, left = [], None
    if polling is not None:
        polling.begin()
    for step in range(1, max_iter + 1):
        Mp = matrix(p)
        curvature = Mp.curvature if isinstance(Mp, Product) else inner(p, Mp)
        taken.append(moving)
        moving = moving & (curvature > 0)
        alpha = per_sample(rz / torch.where(moving, curvature, never), r)
        x = torch.addcmul(x, alpha, p)
        if isinstance(Mp, Product):
            alike = per_sample(alpha, Mp.Ap)
            Ax = alike * Mp.Ap if Ax is None else torch.addcmul(Ax, alike, Mp.Ap)
        if step == max_iter and (enough is None or isinstance(Mp, Product)):
            break
        r = torch.addcmul(r, alpha, Mp.whole() if isinstance(Mp, Product) else Mp, value=-1)
        if enough is not None:
            moving = moving & ((left := squared_norm(r)) > enough)
        moving = moving if budget is None else moving & (step < budget)
        if step == max_iter or (polling and polling.finished(step, moving, taken)):
            break
        z = preconditioner(r)
        previous, rz = rz, inner(r, z)
        moving = moving & (rz > least) if enough is None else moving
        p = torch.addcmul(z, per_sample(rz / torch.where(moving, previous, never), p), p)
    iterations = torch.stack(taken).sum(0)
    failed = moving if left is None or enough is None else ~(left <= enough)
    Ax = None if Ax is None else Ax * per_sample(length, Ax)
    return Result(x * per_sample(length, x), iterations, failed, Ax)
