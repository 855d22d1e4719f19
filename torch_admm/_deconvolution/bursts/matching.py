"""How a window of one frame relates to the same window of another.

Each is first blurred by the other's PSF. The two then differ by a shift, a brightness and noise.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._common import fourier
from ..._common.sizes import fast_length
from ..._noise import estimate
from ..._noise.levels import convolved
from ..._systems.smoothest import roughness
from ..evidence import taper_of

# A scene's gradients have about this share of its variance.
_GRADIENT_POWER = 0.1
# The share of the power by which two frames may differ all the same: at any frequency, for the
# window's sake, and at a quarter of a cycle per pixel, where aliasing begins to tell.
_LEAK, _ALIASING = 0.01, 0.1
# Among a million shifts, noise alone makes one stand out by about five times its σ.
_SIGNIFICANT = 6.0
_NEWTON_STEPS = 4
# Along a direction with under this share of the largest curvature, nothing shows a shift.
_FLAT = 0.01
# In pixels, between the opposite edges of a window.
_GAP = 24
# Brightness is compared under a Gaussian of this σ in pixels, which hides noise and aliasing.
_SOFTNESS = 1.5


class View(NamedTuple):
    """Windows of one frame, as (windows, 1, *size), with their holes roughly filled."""

    b: Tensor
    trusted: Tensor
    psf: Tensor
    noise: float


class Brightness(NamedTuple):
    """A frame is `gain` times the first, plus `offset`."""

    gain: float
    offset: float
    # The variance that neither this nor noise explains, on the first frame's scale.
    excess: float


class Pair:
    """The windows lie at the origin of a periodic grid, which leads from each edge to the other."""

    def __init__(self, first: View, other: View) -> None:
        self.axes = fourier.axes(first.b)
        # Near an edge, each frame's blur has brought in what the other never saw.
        sizes = zip(first.b.shape[2:], first.psf.shape[2:], strict=True)
        inner = [length - 2 * min(size // 2, length // 6) for length, size in sizes]
        shape = [n if n == 1 else fast_length(n + min(n, _GAP)) for n in inner]
        u, v, trusted = (
            fourier.middle(each, inner)
            for each in (
                convolved(first.b, other.psf),
                convolved(other.b, first.psf),
                first.trusted & other.trusted,
            )
        )
        self.u, self.v = fourier.blended(u, shape), fourier.blended(v, shape)
        self.taper, self.trusted = (
            fourier.pad_to(taper_of(u), shape),
            ~fourier.pad_to(~trusted, shape),
        )
        gains = [
            fourier.unfolded(estimate.blur_power(each.psf, shape), shape[-1])
            for each in (first, other)
        ]
        self.passed = gains[0] * gains[1]
        # The power of the noise in u and in v.
        self.noises = first.noise**2 * gains[1], other.noise**2 * gains[0]
        self.both_noises = (first.noise * other.noise) ** 2
        self.roughness = roughness(self.u + 0j)
        self.angles = [
            2
            * math.pi
            * torch.fft.fftfreq(n, dtype=first.b.dtype, device="cpu").reshape(
                -1, *[1] * (len(shape) - 1 - axis)
            )
            for axis, n in enumerate(shape)
        ]

    def shift(self, *, finely: bool) -> Tensor:
        """Find how far the scene has moved between two frames, or 0 if nothing shows it."""
        variance = float(self.u.var(correction=0)) + estimate.TINY
        scene = _GRADIENT_POWER * variance / (self.roughness + _LEAK**1.5)
        doubt = (_LEAK + _ALIASING * (self.roughness / 2).square()) * (self.passed + _LEAK**1.5)
        weights = 1 / (sum(self.noises) + self.both_noises / scene + doubt * scene)
        # Both are filtered first and tapered afterwards, or the taper would pull towards no shift.
        U, V = (
            self._spectrum(each - each.mean(self.axes, True)) * weights.sqrt()
            for each in (self.u, self.v)
        )
        first, other = self._tapered(U), self._tapered(V)
        heights = torch.fft.ifftn((other * first.conj()).sum(0)[0], norm="forward").real
        by_chance = fourier.power(first) * self.noises[1] + fourier.power(other) * self.noises[0]
        scatter = ((weights * by_chance).sum() * self.taper.square().sum() / 2).sqrt()
        lengths = heights.new_tensor(heights.shape)
        if not heights.max() > _SIGNIFICANT * scatter:
            return 0 * lengths
        peak = torch.stack(torch.unravel_index(heights.argmax(), heights.shape)).to(lengths)
        shift = torch.where(2 * peak > lengths, peak - lengths, peak)
        return self._refined(shift, U, V) if finely else shift

    def _refined(self, shift: Tensor, U: Tensor, V: Tensor) -> Tensor:
        """Move a shift to where the frames' difference is orthogonal to the first's slopes."""
        slopes = torch.stack([self._tapered(1j * angle * U).conj() for angle in self.angles])
        own, cross = (slopes * U).flatten(1).sum(1).real, (slopes * V).sum(1).flatten(1)
        angles = torch.stack([angle.expand_as(U[0, 0]).flatten() for angle in self.angles], 1)
        for _ in range(_NEWTON_STEPS):
            turned = cross * self._turn(shift).flatten()
            # Along stripes there is no curvature, and no shift to be found.
            inverse = torch.linalg.pinv(-turned.imag @ angles, rtol=_FLAT)
            shift = shift - (inverse @ (turned.real.sum(1) - own)).clamp(-0.5, 0.5)
        return shift

    def _spectrum(self, values: Tensor) -> Tensor:
        return torch.fft.fftn(values, dim=self.axes)

    def _tapered(self, spectrum: Tensor) -> Tensor:
        return self._spectrum(torch.fft.ifftn(spectrum, dim=self.axes).real * self.taper)

    def _turn(self, shift: Tensor) -> Tensor:
        """Return the spectrum that undoes a shift."""
        first, *others = (
            (1j * at * angle).exp() for at, angle in zip(shift, self.angles, strict=True)
        )
        return math.prod(others, start=first)

    def brightness(self, shift: Tensor) -> Brightness:
        """Compare the brightness of the two frames, given what is left of their shift."""
        soft, half = (-self.roughness * _SOFTNESS**2 / 2).exp(), self.u.shape[-1] // 2 + 1
        turn = self._turn(shift)
        u, v = (
            fourier.multiply(b, s[..., :half]) for b, s in ((self.u, soft), (self.v, soft * turn))
        )
        clear = (
            fourier.multiply(self.trusted.to(u.dtype), soft[..., :half].square()).clamp(min=0) ** 8
        )
        weights = clear * self.taper.square() + estimate.TINY
        weights = weights / weights.sum()
        means = [float((weights * each).sum()) for each in (u, v)]
        u, v = u - means[0], v - means[1]
        noises = [float((noise * soft.square()).mean()) for noise in self.noises]
        # With little but noise to go by, the two are taken as equally bright.
        first, other = (
            max(float((weights * each.square()).sum()) - noise, 0) + sum(noises) + estimate.TINY
            for each, noise in zip((u, v), noises, strict=True)
        )
        gain = (other / first) ** 0.5
        left = float((weights * (v / gain - u).square()).sum()) - noises[0] - noises[1] / gain**2
        return Brightness(gain, means[1] - gain * means[0], max(left, 0.0))
