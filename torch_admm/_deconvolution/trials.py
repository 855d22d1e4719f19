"""The test that every finding must pass.

A finding says that some values are not what they seem: a fill, outliers, or clipped. A small window
is solved with the finding and without it, and both times some values beside the disputed ones are
held out. The finding stays only if it describes the undisputed values more briefly: with a smaller
misfit, and by a calmer picture. Both are counted in logarithms, so that a ripple over the whole
window outweighs a large error in one place. `scripts/benchmarks/findings.py` compares that choice
with the true error of the result.

A fault that is not there would do harm, so margins, outliers and saturation must first pass a
*trial*. A small window is solved with the finding and without it, while some values beside the
disputed ones are held out. The finding stays only if it explains the undisputed values better. So
white paper is not taken for saturation, nor a black sky for a margin.
In a dark colour photograph, or a grey one in 8 bits with clipped lamps,
bright lights get a head start in the trial and σ is at least 0.6% of the range, since a camera
bends its response near white.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._common import fourier
from .._common.probes import probe
from .._common.tensors import altered
from .._noise import NOISE_FLOOR, GaussianNoise, levels, repair
from .._noise.observations import without
from . import lights
from .frames import Frame
from .layers import default_layer
from .optics import Optics, reblurred
from .prediction import predict_windows
from .scale import Scale
from .windows import moved_inside, slices

# What a finding must save, for each value. The benchmark is level from 0.02 to 0.04.
LEAD = 0.03
# The price of a rough picture beside that of a misfit. From 0.1 to 0.25 the benchmark is level.
_ROUGHNESS = 0.2


def is_better(cost: float, than: float) -> bool:
    return cost + LEAD < than


class Trial:
    """A trial solves a window of one channel, where the `disputed` values stand out most.

    `top` is the level at which they may have been clipped.
    """

    @torch.no_grad()
    def __init__(
        self, frame: Frame, optics: Optics, disputed: Tensor, top: float | None = None
    ) -> None:
        spans = _window(frame, optics, disputed)
        b, measured = frame.read(spans).cpu().double(), frame.read_measured(spans)
        self.disputed = disputed[slices(spans)][None, None].cpu()
        self.measured = torch.ones_like(self.disputed) if measured is None else measured.cpu()
        trusted, psf = self.measured & ~self.disputed, optics.psf_at(spans).detach().cpu().float()
        near = self.disputed.float()
        for _ in range(3):
            near = repair.smoothed(near)
        # About a third of them, which leaves enough for the solver to go by.
        self.held = trusted & (near > 0) & (probe(near) > 0.5)

        found = predict_windows(b, trusted, psf, periodic=False, size=optics.size)
        self.zero, self.unit = found.median, found.contrast or 1.0
        self.top = None if top is None else psf.new_tensor((top - self.zero) / self.unit)
        self.b = ((b - self.zero) / self.unit).clamp(-levels.HIGHEST, levels.HIGHEST).float()
        plain = "tv" if len(spans) == 3 and optics.is_blur else "framelet"
        sigma = max(found.sigmas["tv" if len(spans) == 3 else plain] / self.unit, NOISE_FLOOR)
        self.sigma, self.noise = sigma, found.noise
        with torch.device("cpu"):
            self.layer = default_layer(plain, len(spans), inexact=bool(optics.nodes))
        blur = optics.within(spans).operator("unknown", optics.kernel[None].detach().cpu().float())
        self.level = self.top
        if (
            change := Scale(psf.new_tensor(self.zero), self.unit, optics.norm).seen_through(
                blur, self.b
            )
        ) is not None:
            self.b, self.level = self.b + change, None if self.top is None else self.top + change
        self.blur = blur

    @torch.no_grad()
    def cost(
        self, *, left_out: bool = False, clipped: bool = False, as_lights: bool = False
    ) -> float:
        """Score one reading of the disputed values. By default they are taken as they are."""
        mask = without(self.measured & ~self.held, self.disputed if left_out else None)
        assert mask is not None
        if not self.held.any() or not (mask & ~self.disputed).any():
            return math.inf
        level = self.level if clipped else None
        layer = altered(self.layer, noise=GaussianNoise(mask=mask, saturation=level))
        if as_lights:
            layer = lights.for_lights(layer, mask, level, self.noise / self.unit / self.sigma)
        x = layer.solve(self.b, self.blur, sigma=self.sigma, contrast=1.0, details=False).state.x
        assert x is not None
        size = self.b.shape[2:]
        misfit = reblurred(self.blur, x, self.b) - self.b
        # Nobody sees what lies above the top, so no reading pays for its roughness there.
        x = fourier.crop(x if self.top is None else x.minimum(self.top), size)
        steps = torch.stack([repair.moved(x, 1, axis) - x for axis in fourier.axes(x)])
        costs = (misfit.square() + self.sigma**2).log()
        costs += _ROUGHNESS * (steps.square().sum(0) + repair.LEAST_NOISE).log()
        return float(costs[self.measured & ~self.disputed].mean())


def _window(frame: Frame, optics: Optics, disputed: Tensor) -> Sequence[range]:
    """Place a window around the highest steps between disputed values and the others."""
    best, centre = -1.0, [0] * len(frame.shape)
    for spans in frame.windows():
        marked = disputed[slices(spans)][None, None]
        if not marked.any():
            continue
        b, measured = frame.read(spans).detach(), frame.read_measured(spans)
        b = b if measured is None else b.where(measured, math.nan)
        steps = torch.zeros_like(b)
        for axis in fourier.axes(b):
            across = b.diff(dim=axis).abs_().nan_to_num_(0.0) * marked.diff(dim=axis)
            steps.narrow(axis, 0, across.shape[axis]).add_(across)
        height, place = steps.flatten().max(0)
        if height > best:
            best, index = float(height), int(place)
            for axis in reversed(range(len(spans))):
                index, at = divmod(index, len(spans[axis]))
                centre[axis] = spans[axis][at]
    side = round(levels.SAMPLE ** (1 / len(centre)))
    sides = [min(n, max(side, size)) for n, size in zip(frame.shape, optics.size, strict=True)]
    starts = (at - side // 2 for at, side in zip(centre, sides, strict=True))
    return moved_inside(starts, sides, frame.shape)
