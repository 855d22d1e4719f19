"""Finds how far each frame has moved: roughly on the whole, and then on its liveliest windows."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._noise import repair
from ..frames import Frame
from ..windows import Window, liveliest_first, spaced
from .matching import Brightness, Pair, View

# The pixels of a window, and of the reduced frame; and how many windows there are at most.
_PIXELS, _WINDOWS = 2**16, 4
# The windows are moved by the whole pixels that were found, and compared again.
_ROUNDS = 4


class Shot(NamedTuple):
    """One frame, with its PSFs as (C or 1, *size), its noise, and each channel's saturation."""

    frame: Frame
    psf: Tensor
    noise: float
    saturation: Sequence[float]
    # The first frame's mean and contrast, which bring values of any scale near 1.
    mean: float
    contrast: float


class Placement(NamedTuple):
    shift: tuple[float, ...]
    brightness: Brightness


@torch.no_grad()
def placements(shots: Sequence[Shot]) -> list[Placement]:
    """Register each frame against the first."""
    first, shape = shots[0], shots[0].frame.shape
    found = [Placement((0.0,) * len(shape), Brightness(1.0, 0.0, 0.0))]
    if len(shots) == 1:
        return found
    sides = window_sides(shape)
    steps = [length // side for length, side in zip(shape, sides, strict=True)]
    overview = _reduced(first, steps)
    for shot in shots[1:]:
        shift = Pair(overview, _reduced(shot, steps)).shift(finely=False) * overview.b.new_tensor(
            steps
        )
        for _ in range(_ROUNDS):
            whole = [round(value) for value in shift.tolist()]
            windows = _liveliest(overview.b, steps, shape, sides, whole)
            pair = Pair(
                _view(first, windows), _view(shot, [shifted_spans(w, whole) for w in windows])
            )
            rest = pair.shift(finely=True)
            limits = rest.new_tensor(shape) / 2
            shift = (rest + rest.new_tensor(whole)).clamp(-limits, limits)
            if rest.abs().max() < 0.75:
                break
        gain, offset, excess = pair.brightness(rest)
        offset = shot.mean + shot.contrast * offset - gain * first.mean
        found.append(
            Placement(tuple(shift.tolist()), Brightness(gain, offset, excess * first.contrast**2))
        )
    return found


def shifted_spans(spans: Sequence[range], shift: Sequence[float]) -> list[range]:
    """Move a window by the whole pixels of a shift."""
    pairs = zip(spans, map(round, shift), strict=True)
    return [range(span.start + at, span.stop + at) for span, at in pairs]


def window_sides(shape: Sequence[int]) -> list[int]:
    """Choose the sides of a window, giving to the other axes what a short one cannot use."""
    sides, left = list(shape), float(_PIXELS)
    for done, axis in enumerate(sorted(range(len(shape)), key=shape.__getitem__)):
        sides[axis] = min(shape[axis], round(left ** (1 / (len(shape) - done))))
        left /= sides[axis]
    return sides


def _grey(shot: Shot, spans: Sequence[range]) -> tuple[Tensor, Tensor, Tensor]:
    """Read a grey window with zeros in its holes, where it is measured, and where unclipped too."""
    b, measured = shot.frame.read(spans).detach(), shot.frame.read_measured(spans)
    clipped = (b >= b.new_tensor(shot.saturation).reshape(-1, *[1] * len(spans))).any(1, True).cpu()
    b = ((b.mean(1, keepdim=True) - shot.mean) / shot.contrast).cpu().float()
    seen = torch.ones_like(clipped) if measured is None else measured.all(1, True).cpu()
    return b if measured is None else b.where(seen, 0), seen, seen & ~clipped


def _view(shot: Shot, windows: Sequence[Sequence[range]]) -> View:
    b, seen, trusted = map(torch.cat, zip(*(_grey(shot, spans) for spans in windows), strict=True))
    return _filled(
        b,
        seen,
        trusted,
        shot.psf.detach().cpu().mean(0)[None, None],
        shot.noise / shot.contrast / shot.frame.channels**0.5,
    )


def _filled(b: Tensor, seen: Tensor, trusted: Tensor, psf: Tensor, noise: float) -> View:
    return View(b if seen.all() else repair.filled(b, seen), trusted, psf.to(b), noise)


def _reduced(shot: Shot, steps: Sequence[int]) -> View:
    """Reduce a frame to the means of blocks, which are taken as sharp."""
    length, *others = shot.frame.shape
    if max(steps) == 1:
        return _view(shot, [[range(n) for n in shot.frame.shape]])
    pool, slabs = (F.avg_pool1d, F.avg_pool2d, F.avg_pool3d)[len(others)], []
    height = steps[0] * max(1, _WINDOWS * _PIXELS // (steps[0] * math.prod(others)))
    length -= length % steps[0]
    for start in range(0, length, height):
        b, seen, _ = _grey(shot, [range(start, min(start + height, length)), *map(range, others)])
        slabs.append(pool(torch.cat([b, seen.to(b.dtype)]), list(steps)))
    total, share = torch.cat(slabs, 2).chunk(2)
    noise, sharp = (
        shot.noise / shot.contrast / math.prod(steps) ** 0.5,
        total.new_ones([1] * total.ndim),
    )
    return _filled(
        total / share.clamp(min=1 / math.prod(steps)), share > 0, share > 0, sharp, noise
    )


def _liveliest(
    overview: Tensor,
    steps: Sequence[int],
    shape: Sequence[int],
    sides: Sequence[int],
    shift: Sequence[int],
) -> list[Window]:
    """Choose windows of one size, in the part of the first frame that the other shows too."""
    cuts = []
    for length, side, at in zip(shape, sides, shift, strict=True):
        start, common = max(0, -at), length - abs(at)
        side, count = min(side, common), math.ceil(common / side - 0.25) or 1
        cuts.append(spaced(range(start, start + common), side, count))

    def liveliness(spans: Sequence[range]) -> float:
        place = (slice(s.start // n, s.stop // n) for s, n in zip(spans, steps, strict=True))
        part = overview[0, 0][tuple(place)]
        return sum(float(part.diff(dim=axis).square().sum()) for axis in range(part.ndim))

    return liveliest_first(itertools.product(*cuts), liveliness)[:_WINDOWS][::-1]
