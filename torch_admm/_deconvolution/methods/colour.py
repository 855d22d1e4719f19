"""The method for RGB photographs: a framelet on luminance and on each chroma."""

import dataclasses
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..._priors import colour
from ..._priors.colour_framelet import GainedFramelet
from ..._solver.settings import Settings
from ..._solver.solution import Progress, Solution, State
from ..._solver.solve import Call, Callback, solve
from ..._solver.wanted import Wanted
from ..channels import are_alike
from ..frames import Frame
from ..options import Options
from .base import Group
from .framelet import FrameletMethod

# Under this many pixels, three solves cost more in calls from Python than they save.
_LEAST_PIXELS = 400_000


class ColourMethod(FrameletMethod):
    name = "colour"

    @classmethod
    def check(cls, frame: Frame, options: Options) -> None:
        if (len(frame.shape), frame.channels) != (2, 3):
            raise ValueError(
                f"prior='colour' is for an RGB picture, got {frame.channels} channel(s) of shape "
                f"{tuple(frame.shape)}; pass channel_axis, or use 'framelet'"
            )

    @classmethod
    def takes_together(cls, group: Group, options: Options) -> bool:
        return options.prior is not None or are_alike(group.channels, colours=True)

    @property
    def tile_factor(self) -> float:
        clean = self.frame.measured is None and self.saturation is None
        # One channel at a time. Still larger tiles would fit, but are slower.
        return 3 if clean and self._is_separable(self.frame.shape) else super().tile_factor

    def _is_separable(self, shape: Sequence[int]) -> bool:
        """If there are no faults, which are in red, green or blue."""
        plain = self.at_own_depth and self.options.bounds is None and self.optics.shared
        return plain and self.burst is None and math.prod(shape) >= _LEAST_PIXELS

    def _run(self, settings: Settings, call: Call, callback: Callback) -> Solution:
        if settings.noise is None and self._is_separable(call.b.shape[2:]):
            settings = settings._replace(prior=GainedFramelet(spacing=self.options.spacing))
            return _solve_apart(settings, call._replace(in_strips=True), callback)
        return super()._run(settings, call, callback)


def _solve_apart(settings: Settings, call: Call, callback: Callback) -> Solution:
    """Luminance and the chromas one after another, for x and the last residual.

    Each takes a third of the memory, so that tiles can be larger, and divides evenly among threads.
    The callback follows the luminance, with the finished chromas.
    """
    b = colour.to_opponent(call.b)

    def solved(channel: int, callback: Callback = None) -> Solution:
        one = call._replace(b=b[:, channel : channel + 1])
        solution = solve(settings, one, callback, Wanted.LAST_MISFIT)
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
