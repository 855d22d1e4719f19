"""What the surroundings of a suspect value show, as numbers for the network that judges it.

A value is suspect if its neighbours fail to predict it under the blur. Stars, highlights and the
ends of streaks are suspect too, but the PSF fits under them. That network depends on every
line here, so fit them again after any change.
"""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._common import fourier
from . import estimate, levels, repair


class Design(NamedTuple):
    """These settings of the features are stored with the weights that were fitted to them."""

    # How many times stronger than a scene's average its edges and stars are taken to be.
    caution: float
    # A suspect's surprise is this many σ.
    sigmas: float
    # Strong faults hide weak ones, and the rim of a cluster hides its middle.
    rounds: int
    # The PSF's shape is that of so many of its strongest values.
    taps: int


class OutlierFeatures:
    """These describe one window. b and `psf` are (1, 1, *size), and b is of about unit size."""

    def __init__(self, b: Tensor, psf: Tensor, measured: Tensor | None, design: Design) -> None:
        self.psf, self.measured, self.design = psf, measured, design
        self.noise, self.spread = levels.rough_noise(b, measured)
        self.quantum = levels.quantum(b, measured)
        self.signal = repair.SCENE_POWER * (self.spread / self.noise) ** 2
        self.taps = _surprise_filter(psf, design.caution * self.signal).to(b.dtype).to(b.device)

    def mended(self, b: Tensor, trusted: Tensor) -> Tensor:
        """Improve on the rough filling of b's holes."""
        return levels.mirrored_fill(b, trusted, self.psf, self.signal)

    def suspects(self, b: Tensor, trusted: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Find the possible outliers: their places, the median around each, and their features."""
        surprise = levels.convolved(b, self.taps)
        least = self.design.sigmas * max(levels.typical_size(surprise, self.measured), self.quantum)
        places = ((surprise.abs() > least) & trusted)[0, 0].nonzero()
        parts = [self._near(chunk, b, surprise, least) for chunk in places.split(4 * levels.SAMPLE)]
        places, middle, offset, near = map(torch.cat, zip(*parts, strict=True))
        fits = offset.new_zeros(len(places), 4)
        for sign in (1, -1):
            if (chosen := sign * offset > 0).any():
                fits[chosen] = self._fits(_peaks(sign * b), places[chosen], offset[chosen].abs())
        return places, middle, torch.cat([near, fits], 1)

    def _near(self, places: Tensor, b: Tensor, surprise: Tensor, least: float) -> list[Tensor]:
        """Describe the surroundings of the values that stand out the way that they surprise."""
        around, rank = _around(b), b.ndim - 2
        values, own = at(b, places[:, None] + around), at(surprise, places)
        middle = values[:, : 7 if rank == 1 else None].sort().values[:, 3 if rank == 1 else 12]
        offset = values[:, 0] - middle
        chosen = (offset * own > 0) & (offset.abs() > least / 2)
        places, values, own, middle, offset = (
            v[chosen] for v in (places, values, own, middle, offset)
        )

        heights = (values - middle[:, None]) / offset[:, None]
        inner, outer = heights[:, 1:9], heights[:, 9:]
        opposite = inner.unflatten(1, (-1, 2))
        taps = F.pad(self.taps, [int(around.max())] * 2)
        pattern = at(taps, around + around.new_tensor(taps.shape[2:]) // 2)
        rest = (at(surprise, places[:, None] + around) - own[:, None] * pattern).abs()
        further = at(surprise, places[:, None] + 2 * around).abs().sort().values
        last = torch.tensor(b.shape[2:], device=b.device) - 1
        # At the frame's edge a mere slope looks like a peak, but a straight line predicts it.
        inward = (places == 0).long() - (places == last).long()
        bend = values[:, 0] - 2 * at(b, places + inward) + at(b, places + 2 * inward)
        along = F.pad(around[:1, :1] + 1, (0, rank - 1))
        beside = torch.stack([at(b, places + along), at(b, places - along)], 1).sort().values
        some = levels.some_of(b, self.measured)
        dark = float(some.quantile(levels.FEW)) if len(some) else 0.0
        ratios = [
            inner.sort().values,
            outer.sort().values[:, 1::2],
            opposite.sum(2).sort().values,
            opposite.amin(2).amax(1, keepdim=True),
            heights[:, 1:5] if rank == 1 else heights[:, 1:5].sort().values,
            (beside - middle[:, None]) / offset[:, None],
            torch.stack([bend, own], 1) / offset[:, None],
            rest[:, 1:].sort().values[:, [5, 11, 17, 21, 23]] / own.abs()[:, None],
            further[:, [6, 12, 18, 23]] / own.abs()[:, None],
        ]
        sizes = [offset / least, own / least, offset / self.spread, offset / self.quantum]
        sizes += [(middle - dark) / least, (values[:, 0] - dark) / least]
        top = values == b.max()
        counts = [
            top[:, 0],
            top[:, 1:].sum(1),
            (values == values[:, :1]).sum(1),
            inward.abs().sum(1),
        ]
        counts.append(torch.minimum(places, last - places)[:, -2:].amin(1).clamp(max=4))
        peak, sharpness = float(self.psf.abs().max()), float(self.psf.square().sum())
        whole = [rank == 1, rank == 3, math.log(peak), math.log(sharpness), float(self.psf.sum())]
        whole += [float(self.taps.norm()), math.log(least / self.spread)]
        told = [
            (30 * torch.cat(ratios, 1)).asinh(),
            torch.stack([*sizes, *(count.to(b.dtype) for count in counts)], 1).asinh(),
            b.new_tensor(whole).expand(len(places), -1),
        ]
        return [places, middle, offset, torch.cat(told, 1)]

    def _fits(self, peaks: Tensor, places: Tensor, heights: Tensor) -> Tensor:
        """Find how much of each place's height a PSF can have there, under all `peaks`."""
        shape = _peaks(F.pad(self.psf, [3] * 2 * (self.psf.ndim - 2)))[0, 0].to(peaks)
        taps, index = shape.flatten().topk(min(self.design.taps, shape.numel()))
        taps = taps.clamp(min=levels.FEW * float(self.psf.abs().max()))
        # `torch.unravel_index` would first import SymPy, which takes over a second.
        offsets = torch.ones_like(shape).nonzero()[index]
        size, found = torch.tensor(peaks.shape[2:], device=places.device), []
        for chunk in places.split(levels.SAMPLE):
            # For each of the PSF's values that may be the one at this place, all the others.
            others = chunk[:, None, None] + (offsets - offsets[:, None])
            outside = ((others < 0) | (others >= size)).any(-1) | (5 * taps < taps[0])
            own = at(peaks, chunk)
            room = torch.where(outside, math.inf, at(peaks, others) / taps) * taps[:, None]
            room = torch.minimum(room, own[:, None, None]).sort(2).values
            first = room[:, : len(taps) // 3 + 1, 0]
            parts = own, room[..., 0].amax(1), first.amax(1), room[..., len(taps) // 4].amax(1)
            found.append(torch.stack(parts, 1))
        return (30 * torch.cat(found) / heights[:, None]).asinh()


def _surprise_filter(psf: Tensor, signal: float) -> Tensor:
    """Design a small filter, with a centre of 1, that leaves what neighbours cannot predict."""
    rank, psf = psf.ndim - 2, psf.detach().cpu().double()
    side, grid = 11 - 2 * rank, [48 - 8 * rank] * rank
    power = signal / (fourier.laplacian(psf.new_empty((1, 1, *grid))) + 1e-2) ** 1.5
    covariance = fourier.irfft(1 + power * estimate.blur_power(psf, grid), grid)[0, 0]
    places = torch.cartesian_prod(*[torch.arange(side, device="cpu")] * rank).reshape(-1, rank)
    matrix = covariance[tuple((places[:, None] - places).unbind(-1))]
    # A huge common variance makes the filter blind to a constant.
    inverse = torch.linalg.inv(matrix + 1e3 * matrix[0, 0])
    taps = inverse[len(places) // 2] / inverse.diagonal()[len(places) // 2]
    return (taps - taps.mean()).reshape(1, 1, *[side] * rank)


def _around(b: Tensor) -> Tensor:
    """List the steps to 25 neighbours: the nearest first, and opposites in pairs."""
    steps: list[tuple[int, ...]] = [(n,) for n in range(1, 13)]
    if b.ndim > 3:
        half = [(i, j) for i in range(3) for j in range(-2, 3) if (i, j) > (0, 0)]
        steps = sorted(half, key=lambda step: math.hypot(*step))
    both = [[0] * len(steps[0]), *([sign * n for n in step] for step in steps for sign in (1, -1))]
    return F.pad(torch.tensor(both, device=b.device), (b.ndim - 2 - len(steps[0]), 0))


def _peaks(b: Tensor) -> Tensor:
    """Return b less its morphological opening: what rises above it and is under 5 wide."""
    opened = b
    for extreme in (torch.minimum, torch.maximum):
        for axis in range(max(2, b.ndim - 2), b.ndim):
            for _ in range(2):
                sides = extreme(repair.moved(opened, -1, axis), repair.moved(opened, 1, axis))
                opened = extreme(opened, sides)
    return b - opened


def at(values: Tensor, places: Tensor) -> Tensor:
    """Read the values at some places. Those outside the frame are mirrored into it."""
    last = torch.tensor(values.shape[2:], device=places.device) - 1
    return values[0, 0][(last - (last - places.abs()).abs()).clamp(min=0).unbind(-1)]
