"""The noise of one channel, and how each method would fare on it, on the image's own scale.

The noise level decides how much detail can be recovered, and real noise is seldom white. So it is
not measured in one place, but predicted by four small networks that read statistics of each channel
in 19 frequency bands, most of which follow the PSF. This *noise predictor* gives the noise, how
that grows with the signal, and the σ at which each method does best. That σ is well above the plain
noise if the noise is coloured, comes from JPEG, or stands for a PSF that is not quite right. It is
fitted on generated cases.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._common import fourier
from .._common.field import of_power
from .._common.tensors import without_autocast
from .._noise import levels
from .._noise.contradiction import allowing_for_psf
from .._noise.levels import NoiseCurve
from . import predictor
from .evidence import Evidence, gather
from .frames import SOME_WINDOWS, Frame
from .optics import Optics
from .windows import liveliest_first, partition, sampled


class NoisePrediction(NamedTuple):
    contrast: float
    median: float
    # The noise's standard deviation over the whole channel, and its variance at each level.
    noise: float
    curve: NoiseCurve
    # For each method, the σ at which it does best, and its error there in dB.
    sigmas: dict[str, float]
    errors: dict[str, float]


def predict(
    frame: Frame, optics: Optics, saturation: float | None, periodic: bool
) -> NoisePrediction:
    """Estimate the noise of a frame with one channel. Clipped values count as holes."""
    places = _places(frame, optics, saturation)
    b, trusted = map(torch.cat, zip(*(_read(frame, at, saturation) for at in places), strict=True))
    return predict_windows(b, trusted, _psf_of(optics, places), periodic, optics.size)


@torch.no_grad()
def predict_windows(
    b: Tensor, trusted: Tensor, psf: Tensor, periodic: bool, size: Sequence[int] | None = None
) -> NoisePrediction:
    """Estimate the noise of windows, as (windows, 1, *size). See `gather` for the rest."""
    network = predictor.shipped_predictor()
    b, trusted, psf = b.detach().cpu().double(), trusted.cpu(), psf.detach().cpu().float()
    values = b[trusted]
    mean = float(values.mean().nan_to_num(0.0))
    contrast = float(values.std(correction=0)) if len(values) > 1 else 0.0
    if not contrast > 0:
        zeros = dict.fromkeys(network.methods, 0.0)
        return NoisePrediction(0.0, mean, 0.0, NoiseCurve(mean, 0.0, 0.0), zeros, zeros)
    b = torch.where(trusted, (b - mean) / contrast, 0).float()
    with without_autocast(b):
        evidence = gather(
            b, None if trusted.all() else trusted, psf, periodic, network.design, size
        )
        predicted = network(Evidence(*(part[None] for part in evidence)))
    noise, dark_noise, root_gain = (contrast * 2 ** float(level) for level in predicted[:3])
    ground = torch.where(trusted, b, b.max())
    dark = mean + contrast * levels.darkest(levels.block_means(ground))
    curve = NoiseCurve(dark, noise**2, 0.0)
    if predicted.grows > 0:
        curve = NoiseCurve(dark, dark_noise**2, root_gain**2 / contrast)
        # On a ground that was clipped to zero, the two answers can be far apart.
        if noise < (implied := curve.variance_at(mean) ** 0.5) / 2:
            noise = implied
    best = predicted.levels.double().exp2()
    if b.ndim == 4 and trusted.all():
        # It has seen no PSF that is so far off.
        ones = b.new_ones(len(b))
        least = allowing_for_psf(0 * ones, b, psf, ones, periodic=periodic, overall=False)
        best = best.clamp(min=float(least.median()))
    sigmas, errors = (
        dict(zip(network.methods, row[0].tolist(), strict=True))
        for row in (contrast * best, predicted.errors)
    )
    return NoisePrediction(contrast, float(values.median()), noise, curve, sigmas, errors)


def _psf_of(optics: Optics, places: Sequence[Sequence[range]]) -> Tensor:
    """Return a PSF with the mean power of those in the windows, which have one size."""
    if not optics.nodes:
        return optics.psf_at(places[0])
    psfs = torch.cat([optics.psf_at(at) for at in places])
    return of_power(fourier.power(fourier.rfft(psfs)).mean(0, keepdim=True), psfs.shape[2:])


def _read(frame: Frame, spans: Sequence[range], saturation: float | None) -> tuple[Tensor, Tensor]:
    b, measured = frame.read(spans).detach(), frame.read_measured(spans)
    trusted = b < (math.inf if saturation is None else saturation)
    return b, trusted if measured is None else trusted & measured


def _places(frame: Frame, optics: Optics, saturation: float | None) -> list[Sequence[range]]:
    """Choose windows of one size, and of every liveliness if there are many."""
    side = predictor.shipped_predictor().design.window ** (1 / len(frame.shape))
    pairs = zip(frame.shape, optics.size, strict=True)
    counts = (max(1, round(length / max(side, 4 * size))) for length, size in pairs)
    places = partition(frame.shape, counts, equal=True)
    if len(places) == 1:
        return places

    @functools.cache
    def liveliness(spans: Sequence[range]) -> float:
        values = levels.some_of(*_read(frame, spans, saturation)).double()
        return float(values.std()) if len(values) > 1 else 0.0

    # A blank window says nothing, and all the others would take as long as the solve.
    lively = list(filter(liveliness, liveliest_first(places, liveliness))) or places[:1]
    return sampled(lively, min(math.isqrt(len(places) + 2), SOME_WINDOWS), from_first=True)
