"""Finds the shape and the width that suit a 1-D signal, by trying several."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._noise.levels import SAMPLE, block_means, darkest
from ..layers import LONG_DEPTH
from ..optics import Optics
from .signal_models import Candidate, Stretch, gaussians

# For steps, the weight that suits depends on how many there are.
_STRENGTHS = (1.0, 0.4, 0.15, 0.06)
# The shapes are tried on the liveliest stretch of this length, and on this many channels.
_TRIED_LENGTH, _TRIED_CHANNELS = SAMPLE // 2, 4


class Model(NamedTuple):
    name: str
    # The Gaussian, as (1, 1, size).
    atom: Tensor
    strength: float
    # For the peaks, (1, C, 1). It is taken off b.
    baseline: Tensor | None


def final_depth(length: int) -> int:
    """Choose the steps of the final solve, in which a short signal can afford to come closer."""
    return LONG_DEPTH * (4 if length <= 2 * SAMPLE else 1)


@torch.no_grad()
def best_model(
    b: Tensor,
    measured: Tensor | None,
    optics: Optics,
    sigma: Tensor,
    bounds: tuple[float, float] | None,
    names: Sequence[str],
) -> Model:
    """Try the named shapes on a b of (1, C, length), whose holes are roughly filled."""
    baseline = _baseline(b, sigma)
    baseline = baseline if bounds is None else baseline.clamp(min=bounds[0])
    few, span = slice(_TRIED_CHANNELS), _liveliest(b, _TRIED_LENGTH)
    part = (slice(None), few, span)
    optics = optics.some_channels(few).within([range(span.start, span.stop)])
    b, measured = b[part], None if measured is None else measured[part]
    stretch = Stretch(b, measured, baseline[:, few], optics, sigma, bounds)
    *_, name, width, strength = min(
        min(stretch.candidates(name, [(0.0, strength) for strength in _STRENGTHS]))
        if name == "steps"
        else _best_width(stretch, name)
        for name in names
    )
    return Model(name, gaussians([width], b), strength, baseline if name == "peaks" else None)


def _baseline(b: Tensor, sigma: Tensor) -> Tensor:
    """Find the ground's level, from all blocks within the noise of the darkest."""
    ground = [means[means <= darkest(means) + sigma].median() for means in block_means(b)[0]]
    return torch.stack(ground).reshape(1, -1, 1)


def _best_width(stretch: Stretch, name: str) -> Candidate:
    octaves = [2.0**k for k in range(int(math.log2(stretch.b.shape[-1]) / 2) + 1)]
    found = stretch.candidates(name, [(width, 1.0) for width in (0.0, *octaves)])
    if width := _widest(found).width:
        finer = [(width * 2 ** (k / 8), 1.0) for k in (-4, -2, *range(1, 8))]
        found += stretch.candidates(name, finer)
    return _widest(found)


def _liveliest(b: Tensor, length: int) -> slice:
    starts = range(0, max(b.shape[-1] - length, 0) + 1, length // 2)
    stretches = (slice(start, start + length) for start in starts)
    return max(stretches, key=lambda part: float(b[..., part].var(-1, correction=0).sum()))


def _widest(found: list[Candidate]) -> Candidate:
    """Choose the widest within chance of the best, for too narrow a width fits as well."""
    limit = min(found).risk + min(found).scatter
    return max((each for each in found if each.risk <= limit), key=lambda each: each.width)
