"""`estimate_psf`: find candidates, judge them, and return the best or no blur."""

import functools
from importlib import resources
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._common import checks
from .._common.public import public
from .._common.tensors import without_autocast
from .._restoring.frames import Frame
from . import evidence, free_form, parametric, pyramid, windows
from .judge import MOST_VARYING, Judge, Opinion
from .pyramid import Level
from .refiner import Refiner
from .spectra import Spectrum

KINDS = ("free-form", "defocus", "motion", "gaussian")
# An estimate's error acts like noise of this share of the contrast. By `scripts/fit_psf_error.py`,
# the best is between 0.01 and 0.02 for every kind, and matters little.
_ERROR = 0.015
# With a candidate that promises this many dB, no other view of the image is tried. Linear light
# helps only where the first view has nearly failed, and must then promise this much more.
_CLEAR_GAIN, _FAIR_GAIN, _LEAD = 4.0, 2.0, 0.5
# Nothing is looked for under this size.
_LEAST_LIMIT = 3


class Finding(NamedTuple):
    """`kind` is one of `KINDS`, or "stars". With "sharp" or "unknown" the PSF is a point."""

    psf: Tensor
    kind: str
    # The chance that restoring with it does no harm, or that the image is sharp.
    confidence: float

    @property
    def is_blur(self) -> bool:
        return self.kind in (*KINDS, "stars")

    @property
    def error(self) -> float:
        """The noise that its error amounts to, over the image's contrast."""
        return _ERROR if self.kind in KINDS else 0.0


@public
def estimate_psf(image: Any, size: int | None = None, *, channel_axis: int | None = None) -> Any:
    """Estimate one PSF for a whole 2-D image, from the image alone.

    Returns a square of odd size that sums to one and has its centroid in the middle: a tensor on
    the image's device, or a NumPy array for an array. For a sharp image it is a single 1. It is
    that too, with a warning, if no estimate can be trusted.

    Args:
        image: As for `deconvolve`. Clipped, hot and dead pixels and NaN are left out.
        size: An upper limit for the PSF's width in pixels. By default that is a quarter of the
            image's shorter side, up to 117.
        channel_axis: The axis of the colour channels, if there is one. They share the PSF.
    """
    frame = Frame(image, channel_axis, None)
    psf = find(frame, image, size).psf.to(frame.dtype)
    return psf if frame.source.is_tensor else psf.numpy(force=True)


@torch.no_grad()
def find(frame: Frame, image: Any, size: int | None, mask: Any = None) -> Finding:
    if len(frame.shape) != 2:
        raise ValueError(
            f"image must be a 2-D picture to estimate its PSF, got the spatial shape "
            f"{tuple(frame.shape)}; for a colour image pass channel_axis, and for a stack one plane"
        )
    size = None if size is None else checks.count("size", size)
    point = torch.ones(1, 1, dtype=torch.float32, device=frame.device)
    if size is not None and size < _LEAST_LIMIT:
        return Finding(point, "sharp", 1.0)
    with without_autocast(point):
        views = windows.finest_levels(frame, image, size, mask)
        if not views:
            return _given_up(point, f"it is blank, or under {windows.LEAST_SIDE} pixels wide")
        psfs, opinion = _best_view(views, *_networks(frame.device))
    if (best := opinion.choice()) is not None:
        return Finding(_within(psfs[best], size)[0, 0], KINDS[best], 1 - float(opinion.risk[best]))
    if opinion.sharp > max(0.5, float(opinion.varying)):
        return Finding(point, "sharp", float(opinion.sharp))
    if opinion.varying > MOST_VARYING:
        return _given_up(point, "its blur seems to vary over the frame; crop to one part")
    return _given_up(point, "it has too few clear edges, or a blur that is too large or uneven")


def _best_view(views: list[Level], refiner: Refiner, judge: Judge) -> tuple[list[Tensor], Opinion]:
    def judged(view: Level) -> tuple[list[Tensor], Opinion]:
        psfs, signs = candidates(refiner, view)
        return psfs, judge.opinion(signs)

    best = judged(views[0])
    for view in views[1:]:
        enough, lead = (_FAIR_GAIN, _LEAD) if view is views[-1] else (_CLEAR_GAIN, 0.0)
        # Lights can make a blurred scene look sharp, but gamma cannot.
        if best[1].promise() > enough or (view is views[-1] and best[1].sharp > 0.5):
            break
        if (other := judged(view))[1].promise() > best[1].promise() + lead:
            best = other
    return best


def candidates(refiner: Refiner, top: Level) -> tuple[list[Tensor], Tensor]:
    """A PSF of each of the `KINDS`, and the evidence on each."""
    free, spectrum = free_form.grown(refiner, top), Spectrum(top)
    shapes = (
        parametric.disk(spectrum, top.limit),
        parametric.motion(spectrum, free, top.limit),
        parametric.gaussian(free, top.limit),
    )
    psfs = [pyramid.centred(free)]
    psfs += [pyramid.resized(psf.to(free)[None, None], max(psf.shape)) for psf in shapes]
    return psfs, evidence.gathered(refiner, top, spectrum, [pyramid.point(1, free), *psfs])


def _within(psf: Tensor, size: int | None) -> Tensor:
    """A lopsided PSF may fit in `size` only with its centroid off the middle."""
    if size is None or psf.shape[-1] <= size:
        return psf
    size -= 1 - size % 2
    low, high = pyramid.ends(psf)
    excess = (high - size // 2).clamp(min=0) + (low + size // 2).clamp(max=0)
    return pyramid.resized(pyramid.shifted(psf, excess), size)


def _given_up(point: Tensor, cause: str) -> Finding:
    checks.warn(
        f"no PSF can be trusted for this image, so it is left as it is: {cause}", UserWarning
    )
    return Finding(point, "unknown", 0.0)


@functools.cache
@torch.inference_mode(False)
def _stored(name: str) -> dict[str, Tensor]:
    with resources.as_file(resources.files("torch_admm") / "weights" / f"{name}.pt") as path:
        return torch.load(path, map_location="cpu", weights_only=True)


def _networks(device: torch.device) -> tuple[Refiner, Judge]:
    # On the meta device they draw no random numbers.
    with torch.device("meta"):
        refiner, judge = Refiner(), Judge(len(_stored("judge")["mean"]))
    for network, name in ((refiner, "refiner"), (judge, "judge")):
        network.load_state_dict({k: v.to(device) for k, v in _stored(name).items()}, assign=True)
    return refiner, judge
