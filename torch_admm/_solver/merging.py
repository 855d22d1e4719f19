"""Joins the results of two plans, each of which serves some samples of a batch."""

import dataclasses
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._common.tensors import readable
from .settings import Callback
from .solution import History, Progress, Solution

Samples = list[bool] | Tensor
Attempt = Callable[[Callback], Solution]


def in_turn(
    samples: Samples, first: Attempt, second: Attempt, callback: Callback
) -> tuple[Solution, Solution]:
    """Make both attempts, and tell a callback of their steps as if they were one."""
    if callback is None:
        return first(None), second(None)
    earlier: list[Progress] = []
    solution = first(earlier.append)

    def report(now: Progress) -> None:
        final = max(len(earlier), now.iteration) if now.last else now.iteration
        for k in range(now.iteration, final + 1):
            other = earlier[min(k, len(earlier)) - 1]
            values = _picked(samples, other, now, "x", "energy", "data_residual", "prior_residual")
            values["threshold"] = _picked(samples, other, now, "threshold").get("threshold")
            callback(Progress(iteration=k, last=now.last and k == final, **values))

    return solution, second(report)


def merged(
    samples: Samples, first: Solution, second: Solution, *, whole_state: bool = False
) -> Solution:
    """Take the first for the chosen `samples`, and else the second, whose state may serve all."""
    values = _picked(samples, first, second, "x", "iterations", "converged", "sigma")
    values |= _picked(samples, first, second, "scene", "residual")

    def pick_steps(one: Tensor, other: Tensor) -> Tensor:
        count = max(len(one), len(other))
        if "iterations" in values and readable(one):
            count = min(count, int(values["iterations"].max()))
        steps = torch.arange(count, device=one.device)
        one, other = (t[steps.clamp(max=len(t) - 1)].transpose(0, 1) for t in (one, other))
        return pick(samples, one, other).transpose(0, 1)

    if whole_state and first.state is not None:
        names = ("y", "lam", "mu", "x") if first.scene is not None else ("x",)
        values["state"] = second.state._replace(
            **_picked(samples, first.state, second.state, *names)
        )
        vars(values["state"]).update(_picked(samples, first.state, second.state, "departure"))
    if first.history is not None:
        tables = map(pick_steps, vars(first.history).values(), vars(second.history).values())
        values["history"] = History(*tables)
    if first.iterates is not None and second.iterates is not None:
        values["iterates"] = pick_steps(first.iterates, second.iterates)
    return dataclasses.replace(second, **values)


def pick(samples: Samples, one: Tensor, other: Tensor) -> Tensor:
    chosen = torch.as_tensor(samples, device=one.device)
    return torch.where(chosen.reshape(-1, *[1] * (one.ndim - 1)), one, other)


def _picked(samples: Samples, first: Any, second: Any, *names: str) -> dict[str, Any]:
    pairs = {name: (getattr(first, name), getattr(second, name)) for name in names}
    return {
        name: pick(samples, one, other)
        for name, (one, other) in pairs.items()
        if one is not None and other is not None
    }
