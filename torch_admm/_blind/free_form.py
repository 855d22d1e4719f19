"""A PSF of any shape, grown from a point, from the coarsest scale to the finest."""

import torch
from torch import Tensor

from . import latent, pyramid
from .pyramid import Level
from .refiner import Refiner
from .spectra import Spectrum

_CALLS = 3
# This many steps from the finest scale the PSF has a shape, but may be the wrong way round.
_FORK = 3
# The result is the mean of this many more calls, which see the image in all its mirror images.
_AVERAGED = 8


def grown(refiner: Refiner, top: Level) -> Tensor:
    depth, psf = pyramid.depth(top.limit), None
    if depth >= _FORK:
        # A PSF and its half turn dim the same frequencies, so coarse scales may settle on either.
        psf = _through(refiner, top, None, range(depth, _FORK - 1, -1))
        rivals = [
            _through(refiner, top, start, range(_FORK - 1, 0, -1))
            for start in (psf, psf.flip(2, 3))
        ]
        misfits = Spectrum(top.coarser(1)).misfits([rival[0, 0] for rival in rivals])
        psf, depth = rivals[int(misfits.argmin())], 0
    return _through(refiner, top, psf, range(depth, -1, -1))


def _through(refiner: Refiner, top: Level, psf: Tensor | None, scales: range) -> Tensor:
    """`psf` is from the scale before these, if there is one."""
    for steps in scales:
        level = top.coarser(steps)
        start = (
            pyramid.point(level.limit, top.b) if psf is None else pyramid.enlarged(psf, level.limit)
        )
        psf = refined(refiner, level, start, _CALLS, averaged=0 if steps else _AVERAGED)
    assert psf is not None
    return psf


def refined(refiner: Refiner, level: Level, psf: Tensor, calls: int, averaged: int = 0) -> Tensor:
    """Each averaged call sees another mirror image, so that the network's errors do not add up."""
    whole, guesses = latent.continued(level, psf.shape[-1]), []
    for call in range(calls + averaged):
        # Three bits: flip the rows, flip the columns, swap the two.
        view = 0 if call < calls else 3 * call
        axes, swap = [axis for axis in (2, 3) if view >> (axis - 2) & 1], view & 4 > 0
        b, trusted, guess = (v.flip(axes) for v in (level.b, level.trusted, psf))
        seen = [b, trusted, guess, _mirrored(whole, axes, level)]
        b, trusted, guess, whole = ((v.mT if swap else v).contiguous() for v in seen)
        settled = min(1.0, call / max(1, calls - 1))
        step = refiner(level._replace(b=b, trusted=trusted), whole, guess, settled)
        guess, whole = (v.mT if swap else v for v in (step.psf, step.latent.b))
        # Whatever overflows leaves the last guess standing.
        psf = torch.where(guess.isfinite().all((2, 3), keepdim=True), guess.flip(axes), psf)
        psf, whole = pyramid.boxed(psf) if call < calls else psf, _mirrored(whole, axes, level)
        guesses.append(psf)
    return torch.stack(guesses[calls - 1 :]).mean(0)


def _mirrored(whole: Tensor, axes: list[int], level: Level) -> Tensor:
    """With the frame at the origin again."""
    return whole.flip(axes).roll([level.b.shape[axis] for axis in axes], axes) if axes else whole
