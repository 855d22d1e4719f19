"""Better ways to solve two kinds of call. They change the iterates, so only an untuned layer does.

The mask of `Mask @ Blur` moves into the noise model, which needs no conjugate gradients. And bounds
that the result never reaches are left out. Each sample gets what it would get alone.
"""

import dataclasses
import functools
from typing import Any

import torch
from torch import Tensor

from .._common.tensors import readable, total
from .._noise import GaussianNoise
from .._operators import Blur, Composition, Mask, VaryingBlur
from .._priors.bands import BandPrior
from .._priors.split import BOUND_SCALE
from .._systems import ConjugateGradient
from .idle_bounds import tried_without_bounds
from .settings import Settings
from .solution import History, Solution
from .solve import Call, Callback, checked, plain_result, solve_for_x, solve_with_residual

# With less of a sample measured, z lags so far that conjugate gradients are worth their cost.
_LEAST_MEASURED = 0.6
_USUAL_CG = ConjugateGradient()


def best_x(settings: Settings, call: Call) -> Tensor:
    composed = isinstance(call.operator, Composition) and not settings.cg.truncate
    if torch.compiler.is_compiling() and composed:
        # Both the choice of a way and conjugate gradients depend on values.
        return torch.compiler.disable(best_x)(settings, call)
    settings, call = checked(settings, call)
    movable = _masks_that_move(settings, call)
    if _may_drop_bounds(settings, call) or any(movable) != all(movable):
        return plain_result(best_solution(settings, call, None))
    return solve_for_x(*(_with_mask_moved(settings, call) if all(movable) else (settings, call)))


def best_solution(settings: Settings, call: Call, callback: Callback) -> Solution:
    settings, call = checked(settings, call)
    if not (callback is None or callable(callback)):
        raise TypeError(f"callback must be a function of one Progress, got {callback!r}")
    movable = _masks_that_move(settings, call)
    if all(movable):
        return _without_idle_bounds(*_with_mask_moved(settings, call), callback)
    solution = _without_idle_bounds(settings, call, callback)
    if not any(movable):
        return solution
    return _merged(movable, _without_idle_bounds(*_with_mask_moved(settings, call), None), solution)


def _masks_that_move(settings: Settings, call: Call) -> list[bool]:
    operator, b = call.operator, call.b
    if not (
        type(operator) is Composition
        and type(operator.outer) is Mask
        and type(operator.inner) in (Blur, VaryingBlur)
        and settings.untuned
        and settings.cg == _USUAL_CG
        and not settings.stop._runs_to_convergence
        and not (operator.outer.mask.requires_grad or b.is_meta or b.shape[0] == 0)
        # A start that came from conjugate gradients may be on another grid.
        and (call.start is None or getattr(call.start, "departure", None) is not None)
        and settings.prior.symbol(b) is not None
    ):
        return [False]
    return _is_full(operator.outer._fitted(b))


def _is_full(mask: Tensor) -> list[bool]:
    if torch._C._functorch.is_batchedtensor(mask):
        return [False]
    binary = total((mask != 0) & (mask != 1)) == 0
    return (binary & (mask.flatten(1).mean(1) >= _LEAST_MEASURED)).tolist()


def _with_mask_moved(settings: Settings, call: Call) -> tuple[Settings, Call]:
    assert isinstance(call.operator, Composition)
    noise = GaussianNoise() if settings.noise is None else settings.noise
    noise = noise._with_mask(call.b, call.operator.outer._observed(call.b))
    return settings._replace(noise=noise), call._replace(operator=call.operator.inner)


def _may_drop_bounds(settings: Settings, call: Call) -> bool:
    """Not under `Fixed`, whose result should be continuous in b, and the same when compiled."""
    stop = settings.stop
    return (
        settings.bounds is not None
        and settings.untuned
        and isinstance(settings.prior, BandPrior)
        and stop._watches_data
        and not stop._runs_to_convergence
        and not call.operator._ends
        and call.start is None
        and call.b.shape[0] > 0
        and readable(call.b)
    )


def _without_idle_bounds(settings: Settings, call: Call, callback: Callback) -> Solution:
    if settings.bounds is None or not _may_drop_bounds(settings, call):
        return solve_with_residual(settings, call, callback)
    unbounded = functools.partial(solve_with_residual, settings._replace(bounds=None), call)
    free, idle = tried_without_bounds(
        unbounded, lambda found: (found.x, found.converged), settings.bounds, callback
    )
    if not all(idle):
        bounded = solve_with_residual(settings, call, callback)
        return _merged(idle, free, bounded) if any(idle) else bounded
    y, _, mu, x = free.state
    assert x is not None
    y, mu = (torch.cat([v.flatten(1), c * x.flatten(1)], 1) for v, c in ((y, BOUND_SCALE), (mu, 0)))
    return dataclasses.replace(free, state=free.state._replace(y=y, mu=mu))


def _merged(samples: list[bool], first: Solution, second: Solution) -> Solution:
    """The first for the chosen `samples`, and else the second, whose state suits them all."""
    chosen = torch.tensor(samples, device=first.x.device)

    def pick(one: Tensor, other: Tensor) -> Tensor:
        return torch.where(chosen.reshape(-1, *[1] * (one.ndim - 1)), one, other)

    iterations = pick(first.iterations, second.iterations)
    steps = torch.arange(int(iterations.max()), device=chosen.device)

    def pick_steps(one: Tensor, other: Tensor) -> Tensor:
        one, other = (t[steps.clamp(max=len(t) - 1)].transpose(0, 1) for t in (one, other))
        return pick(one, other).transpose(0, 1)

    tables = map(pick_steps, vars(first.history).values(), vars(second.history).values())
    names = "x", "converged", "sigma", "scene", "residual"
    picked: dict[str, Any] = {
        name: pick(getattr(first, name), getattr(second, name)) for name in names
    }
    if first.iterates is not None and second.iterates is not None:
        picked["iterates"] = pick_steps(first.iterates, second.iterates)
    return dataclasses.replace(second, iterations=iterations, history=History(*tables), **picked)
