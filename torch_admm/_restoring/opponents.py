"""Solves the luminance and the two chromas of a large photograph one after another.

The colour default ties them together only through faults, which are in red, green or blue. Apart,
each takes a third of the memory, so that tiles can be larger, and divides evenly among threads.
"""

import dataclasses
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._priors import colour
from .._priors.colour_framelet import GainedFramelet
from .._solver.settings import Settings
from .._solver.solution import Progress, Solution, State
from .._solver.solve import Call, Callback, solve
from .methods import Method, is_usual
from .options import Options

# Under this many pixels, three solves cost more in calls from Python than they save.
_LEAST_PIXELS = 400_000


def are_separable(method: Method, options: Options, psf: Tensor, shape: Sequence[int]) -> bool:
    """If there are no faults. `psf` is (1, C or 1, *size)."""
    plain = method.name == "colour" and is_usual(method, options) and options.bounds is None
    return plain and psf.shape[1] == 1 and math.prod(shape) >= _LEAST_PIXELS


def solve_apart(settings: Settings, call: Call, callback: Callback) -> Solution:
    """x, and the last residual. The callback follows the luminance, with the finished chromas."""
    settings, b = settings._replace(prior=GainedFramelet()), colour.to_opponent(call.b)

    def solved(channel: int, callback: Callback = None) -> Solution:
        one = call._replace(b=b[:, channel : channel + 1])
        solution = solve(settings, one, callback, brief=callback is None)
        return dataclasses.replace(solution, state=State(*[b.new_empty(0)] * 3))

    def in_colour(luminance: Tensor) -> Tensor:
        return colour.to_rgb(torch.cat([luminance, *(each.x for each in chromas)], 1))

    def report(progress: Progress) -> None:
        if callback is not None:
            callback(dataclasses.replace(progress, x=in_colour(progress.x).detach()))

    chromas = [solved(1), solved(2)]
    luminance = solved(0, callback and report)
    parts = (luminance, *chromas)
    residual = torch.stack([each.history.data_residual[-1:] for each in parts]).norm(dim=0)
    return dataclasses.replace(
        luminance,
        x=in_colour(luminance.x),
        converged=torch.stack([each.converged for each in parts]).all(0),
        history=dataclasses.replace(luminance.history, data_residual=residual),
    )
