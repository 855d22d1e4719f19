"""A PSF of any shape, grown from the coarsest scale to the finest.

A long shake has many wrong shapes that no small change improves, such as its half turn, or its
pieces joined in another order. So several guesses grow at once, and fewer go on as the scales get
costly.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._common import fourier
from . import latent, pyramid
from .pyramid import PyramidLevel
from .refiner import Refiner, gradients
from .spectra import Spectrum

# Calls of the refiner at each scale. From `_CHEAP` steps above the finest, there are more.
_CALLS, _MORE_CALLS, _CHEAP = 3, 5, 4
# The guesses that go on from one step above the finest scale, from two, and so on.
_GUESSES = (1, 2, 3, 4, 6)
# A hint joins them so many steps above it.
_HINTED = 2
# PSFs that correlate so well are one.
_SAME = 0.96
# The weights of `marks`, by `scripts/fits/search.py`. The second is level from 0 to 3 there, where
# half turns are rare.
_WEIGHTS = (1.0, 1.5, 0.16)
# The result is a mean over this many mirror images. Over so many pixels, half of them do.
_AVERAGED, _MANY_PIXELS = 8, 200_000
# After each call a long PSF takes these shares of its own smoothed self, of the anchor, and of how
# the anchor's mass is spread. That gains 1.3 dB on generated shakes of 60 to 100 pixels.
_SMOOTHED, _KEPT, _SPREAD = 0.25, 0.125, 0.3
# The spread is judged over this many pixels, and above this share of the peak.
_STRETCH, _FAINT = 7, 0.005
# Holding begins and is full at these lengths in pixels. Shorter shakes gain nothing by it.
_SHORT, _LONG = 22, 48
_TINY = 1e-6

Watch = Callable[[PyramidLevel, Tensor, Tensor], None]


def grown(
    refiner: Refiner, top: PyramidLevel, hint: Tensor | None = None, watch: Watch | None = None
) -> Tensor:
    """Grow a PSF. A `hint` joins the candidates late; `watch` sees each scale's, with marks."""
    # The very coarsest scale has too few pixels to tell the starts apart.
    depth = pyramid.depth(top.limit)
    depth -= depth > _HINTED
    psfs = starts(top.coarser(depth))[: None if depth else 1]
    for steps in range(depth, 0, -1):
        level, calls = top.coarser(steps), _MORE_CALLS if steps >= _CHEAP else _CALLS
        if hint is not None and steps == min(depth, _HINTED):
            both = psfs, pyramid.boxed(pyramid.reduced(hint, steps))
            size = min(level.limit, max(psf.shape[-1] for psf in both))
            psfs = torch.cat([pyramid.squared_off(psf, size) for psf in both])
        psfs, linear = refined(refiner, level.repeated(len(psfs)), psfs, calls)
        signs = marks(level, psfs, linear)
        if watch is not None:
            watch(level, psfs, signs)
        costs = (signs * signs.new_tensor(_WEIGHTS)).sum(1).nan_to_num(math.inf)
        psfs = _survivors(psfs, costs, _GUESSES[min(steps, len(_GUESSES)) - 1])
        psfs = pyramid.at_finer_scale(psfs, top.coarser_limit(steps - 1))
    averaged = _AVERAGED // 2 if top.b.numel() > _MANY_PIXELS else _AVERAGED
    # After many scales the PSF is nearly there, and further calls only let it drift.
    return refined(refiner, top, psfs, _CALLS - (depth > _HINTED), averaged)[0]


def marks(level: PyramidLevel, psfs: Tensor, linear: Tensor) -> Tensor:
    """Score each candidate: how badly it explains the spectrum, how it rings, and its spread.

    Only the second tells a PSF from its half turn. `linear` holds their restorations.
    """
    slopes = fourier.crop(gradients(linear), level.b.shape[2:]) * level.trusted.repeat_interleave(
        2, 1
    )
    height, energy = ((v.mean((1, 2, 3)) + _TINY).log() for v in (slopes.abs(), slopes.square()))
    misfits = Spectrum(level).misfits(list(psfs[:, 0]))
    return torch.stack([misfits, height - energy / 2, psfs.square().sum((1, 2, 3)).log()], 1)


def _survivors(psfs: Tensor, costs: Tensor, count: int) -> Tensor:
    """Keep the best that differ, and the very best's half turn, which has the same power.

    The first has grown from a point, and stays to the last: a short shake shows only late.
    """
    order = costs.argsort(stable=True).tolist()
    best = psfs[order[0], None]
    if count == 1:
        return best
    kept = psfs[:1]
    for guess in (best, best.flip(2, 3), *psfs[order[1:], None]):
        if len(kept) <= count and pyramid.likeness(kept, guess).max() < _SAME:
            kept = torch.cat([kept, guess])
    return kept


def refined(
    refiner: Refiner, level: PyramidLevel, psf: Tensor, calls: int, averaged: int = 0
) -> tuple[Tensor, Tensor]:
    """Refine a PSF, and return the last linear restoration too. Averaged calls are mirrored."""
    whole, guesses = latent.padded_frame(level, psf.shape[-1]), []
    pair = torch.cat([psf, psf], 1)  # The second stays as the anchor.
    for call in range(calls + averaged):
        # Three bits: flip the rows, flip the columns, swap the two.
        view = 0 if call < calls else 3 * call
        axes, swap = [axis for axis in (2, 3) if view >> (axis - 2) & 1], view & 4 > 0
        seen = [v.flip(axes) for v in (level.b, level.trusted, pair[:, :1])]
        seen.append(_mirrored(whole, axes, level))
        b, trusted, guess, whole = ((v.mT if swap else v).contiguous() for v in seen)
        settled = min(1.0, call / 2)
        step = refiner(level._replace(b=b, trusted=trusted), whole, guess, settled)
        guess, whole = (v.mT if swap else v for v in (step.psf, step.latent.b))
        # Whatever overflows leaves the last guess standing.
        psf = torch.where(guess.isfinite().all((2, 3), keepdim=True), guess.flip(axes), pair[:, :1])
        pair, whole = (
            torch.cat([_held(psf, pair[:, 1:]), pair[:, 1:]], 1),
            _mirrored(whole, axes, level),
        )
        pair = pyramid.boxed(pair) if call < calls else pair
        guesses.append(pair[:, :1])
    return torch.stack(guesses[calls - 1 :]).mean(0), step.latent.linear


def _held(psf: Tensor, anchor: Tensor) -> Tensor:
    """Keep a PSF near the one that this scale began with, if that is long.

    Fine scales see little of a faint trail, and would wear it away or break it into dots.
    """
    low, high = pyramid.ends(anchor)
    hold = (((high - low).amax(1) - _SHORT) / (_LONG - _SHORT)).clamp(0, 1)[:, None, None, None]
    psf = psf.lerp(_blurred(psf, 2), _SMOOTHED * hold).lerp(anchor, _KEPT * hold)
    floor = _FAINT * psf.amax((2, 3), keepdim=True)
    there, here = (_blurred(each, _STRETCH) + floor for each in (anchor, psf))
    return pyramid.normalised(psf * (there / here) ** (_SPREAD * hold))


def _blurred(psf: Tensor, width: int) -> Tensor:
    """Blur a PSF by a triangle that reaches zero at this distance."""
    index = pyramid.offsets(psf.shape[-1], psf)
    weights = (width - (index[:, None] - index).abs()).clamp(min=0) / width**2
    return pyramid.between_matrices(psf, [weights, weights])


def starts(level: PyramidLevel) -> Tensor:
    """Return a point, a broad spot, and broad lines in four directions."""
    size = level.limit
    down, across = (index := pyramid.offsets(size, level.b))[:, None], index

    def spot(y: float, x: float, width: float) -> Tensor:
        return (-((down - y).square() + (across - x).square()) / (2 * width**2)).exp()

    shapes = [pyramid.point(size, level.b)[0, 0], spot(0, 0, size / 6)]
    for turn in range(4):
        y, x = (size / 7 * wave(turn * math.pi / 4) for wave in (math.cos, math.sin))
        shapes.append(torch.stack([spot(i * y, i * x, size / 12) for i in range(-2, 3)]).sum(0))
    return pyramid.normalised(torch.stack(shapes)[:, None])


def _mirrored(whole: Tensor, axes: list[int], level: PyramidLevel) -> Tensor:
    """Flip a padded image, and bring its frame back to the origin."""
    return whole.flip(axes).roll([level.b.shape[axis] for axis in axes], axes) if axes else whole
