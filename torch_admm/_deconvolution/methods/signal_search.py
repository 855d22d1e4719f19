"""Finds the shape and the width that suit a 1-D signal, by trying several."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._noise.levels import SAMPLE, block_means, darkest
from ..layers import LONG_DEPTH
from ..optics import Optics
from .signal_models import Candidate, Depth, Stretch, gaussians

# For steps, the weight that suits depends on how many there are.
_STRENGTHS = (1.0, 0.4, 0.15, 0.06)


class Model(NamedTuple):
    name: str
    # The Gaussian, as (1, 1, size).
    atom: Tensor
    strength: float
    # For the peaks, (1, C, 1). It is taken off b.
    baseline: Tensor | None


class Search:
    """By octaves, and then more finely, with short solves."""

    # The trial is on the liveliest stretch of this length, and on this many channels.
    length, channels = SAMPLE // 2, 4
    trial_depth = Depth(LONG_DEPTH, ramped=True)

    def depth(self, length: int) -> Depth:
        """Of the final solve. A short signal can afford to come closer to the minimiser."""
        return Depth(LONG_DEPTH * (4 if length <= 2 * SAMPLE else 1), ramped=True)

    @torch.no_grad()
    def best_model(
        self,
        b: Tensor,
        measured: Tensor | None,
        optics: Optics,
        sigma: Tensor,
        bounds: tuple[float, float] | None,
        names: Sequence[str],
    ) -> Model:
        """b is (1, C, length), and roughly filled where it was not measured."""
        baseline = self._baseline(b, sigma)
        baseline = baseline if bounds is None else baseline.clamp(min=bounds[0])
        few, span = slice(self.channels), _liveliest(b, self.length)
        part = (slice(None), few, span)
        optics = optics.some_channels(few).within([range(span.start, span.stop)])
        b, measured = b[part], None if measured is None else measured[part]
        stretch = Stretch(b, measured, baseline[:, few], optics, sigma, bounds, self.trial_depth)
        *_, name, width, strength = min(
            min(stretch.candidates(name, [(0.0, strength) for strength in _STRENGTHS]))
            if name == "steps"
            else self._best_width(stretch, name)
            for name in names
        )
        return Model(name, gaussians([width], b), strength, baseline if name == "peaks" else None)

    def _baseline(self, b: Tensor, sigma: Tensor) -> Tensor:
        """The darkest blocks are dark by chance. All within the noise of them are the ground."""
        ground = [means[means <= darkest(means) + sigma].median() for means in block_means(b)[0]]
        return torch.stack(ground).reshape(1, -1, 1)

    def _best_width(self, stretch: Stretch, name: str) -> Candidate:
        octaves = [2.0**k for k in range(int(math.log2(stretch.b.shape[-1]) / 2) + 1)]
        found = stretch.candidates(name, [(width, 1.0) for width in (0.0, *octaves)])
        if width := _widest(found).width:
            finer = [(width * 2 ** (k / 8), 1.0) for k in (-4, -2, *range(1, 8))]
            found += stretch.candidates(name, finer)
        return _widest(found)


class FullSearch(Search):
    """For a shape that is asked for by name. Its numbers are fixed, like a stored model's."""

    trial_depth = Depth(300, ramped=False)
    # The widths grow by this factor from one pixel, up to this share of the length.
    width_ratio, widest = 1.35, 1 / 40
    # The baseline is the level that this share of the smoothed signal is under.
    baseline_share, smoothing = 0.1, 16

    def depth(self, length: int) -> Depth:
        return self.trial_depth

    def _baseline(self, b: Tensor, sigma: Tensor) -> Tensor:
        smoothed = torch.nn.functional.avg_pool1d(b, min(self.smoothing, b.shape[-1]), 1)
        return smoothed.sort().values[..., int(self.baseline_share * smoothed.shape[-1]), None]

    def _best_width(self, stretch: Stretch, name: str) -> Candidate:
        widths, width = [0.0], 1.0
        while width <= self.widest * stretch.b.shape[-1]:
            widths.append(width)
            width *= self.width_ratio
        found = stretch.candidates(name, [(width, 1.0) for width in widths])
        return min(found, key=lambda each: each.risk)


def _liveliest(b: Tensor, length: int) -> slice:
    starts = range(0, max(b.shape[-1] - length, 0) + 1, length // 2)
    stretches = (slice(start, start + length) for start in starts)
    return max(stretches, key=lambda part: float(b[..., part].var(-1, correction=0).sum()))


def _widest(found: list[Candidate]) -> Candidate:
    """Too narrow a width fits as well, so the widest wins if it is within chance of the best."""
    limit = min(found).risk + min(found).scatter
    return max((each for each in found if each.risk <= limit), key=lambda each: each.width)
