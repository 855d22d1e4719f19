"""What a real camera does to a scene: its blur, an error in that, noise, 8 bits and JPEG."""

import io
import math
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from .. import psf
from .._operators import Blur
from ..psf._random import random_kind, random_psf, warped

# The share of the captures that have each fault.
_WRONG_PSF, _EIGHT_BITS, _JPEG, _GRAINY, _SHOT_NOISE = 0.13, 0.3, 0.11, 0.05, 0.05
# The length and angle of a straight motion are most often judged by eye.
_MISJUDGED_MOTION = 0.45
# A PSF that was only guessed. From these a network learns to give up, and not to ring.
_GUESSED_PSF = 0.07


class Camera(NamedTuple):
    psf: Tensor  # as the user states it
    true_psf: Tensor
    sigma: float
    grain: float  # the width of the noise's correlation, in pixels
    shot_noise: bool
    eight_bits: bool
    jpeg_quality: int | None

    def is_ideal(self) -> bool:
        faults = self.grain, self.shot_noise, self.eight_bits, self.jpeg_quality
        return self.true_psf is self.psf and not any(faults)

    def capture(self, scene: Tensor, boundary: str) -> Tensor:
        """Photograph a scene of (C, *spatial), with white at 1."""
        b = Blur(self.true_psf, boundary)(scene[None])
        noise = torch.randn_like(b)
        if self.grain:
            noise = Blur(psf.gaussian(3, self.grain))(noise)
            noise = noise / noise.std()
        if self.shot_noise:
            noise = noise * (0.3 + 1.4 * b.clamp(0, 1)).sqrt()
        b = (b + self.sigma * noise)[0]
        if self.jpeg_quality is not None:
            return _as_jpeg(b, self.jpeg_quality)
        return (255 * b.clamp(0, 1)).round() / 255 if self.eight_bits else b


def ideal_camera(blur: Tensor | int, sigma: float, rng: np.random.Generator) -> Camera:
    """Make a camera with no fault. `blur` is its PSF, or the size of a random one."""
    kernel = blur if isinstance(blur, Tensor) else random_psf(blur, rng)
    return Camera(kernel, kernel, sigma, 0.0, False, False, None)


def random_camera(blur: Tensor | int, sigma: float, rng: np.random.Generator) -> Camera:
    """Make a camera as `ideal_camera` does, often with a fault."""
    kind = None if isinstance(blur, Tensor) else random_kind(rng)
    stated = true = blur if isinstance(blur, Tensor) else random_psf(blur, rng, kind)
    if kind is not None and rng.random() < _GUESSED_PSF:
        true = _misguessed(stated, rng)
    elif kind == "motion" and rng.random() < _MISJUDGED_MOTION:
        true = warped(stated, rng.normal(0, 0.05), math.exp(rng.normal(0, 0.04)))
        true = true / true.sum()
    elif rng.random() < _WRONG_PSF:
        true = _mistaken(stated, rng)
    return Camera(
        psf=stated,
        true_psf=true,
        sigma=sigma,
        grain=rng.uniform(0.35, 0.7) if rng.random() < _GRAINY else 0.0,
        shot_noise=rng.random() < _SHOT_NOISE,
        eight_bits=rng.random() < _EIGHT_BITS,
        jpeg_quality=int(rng.integers(70, 99)) if rng.random() < _JPEG else None,
    )


def _mistaken(kernel: Tensor, rng: np.random.Generator) -> Tensor:
    """Make up the true PSF of which `kernel` is a measurement or an estimate."""
    error = rng.uniform(0.3, 1)
    if rng.random() < 0.5:
        kernel = warped(kernel, error * rng.normal(0, 0.05), math.exp(error * rng.normal(0, 0.06)))
    if min(kernel.shape) >= 5:
        smooth = Blur(psf.gaussian(5, rng.uniform(0.5, 1.2)))
        mottle, softer = smooth(torch.stack([torch.randn_like(kernel), kernel])[None])[0]
        kernel = kernel.lerp(softer, error * rng.uniform(-0.3, 0.5)).clamp(min=0)
        kernel = kernel * (0.25 * error * rng.random() * mottle / mottle.std()).exp()
    return kernel / kernel.sum()


def _misguessed(kernel: Tensor, rng: np.random.Generator) -> Tensor:
    """Make up a true PSF that is narrower than `kernel`, turned, or another altogether."""
    fault = rng.choice(3, p=(0.55, 0.3, 0.15))
    if fault == 2:
        return random_psf(len(kernel), rng)
    angle, zoom = (0.0, 3 ** -rng.uniform(0.1, 1)) if fault == 0 else (rng.normal(0, 0.6), 1.0)
    # A thin streak can fall between the samples of its smaller self.
    true = warped(Blur(psf.gaussian(5, 0.4 / zoom))(kernel[None, None])[0, 0], angle, zoom)
    return true / true.sum() if true.sum() > 0 else kernel


def _as_jpeg(image: Tensor, quality: int) -> Tensor:
    pixels = (255 * image.clamp(0, 1)).round().byte().permute(1, 2, 0).squeeze(-1)
    file = io.BytesIO()
    Image.fromarray(pixels.numpy()).save(file, "JPEG", quality=quality)
    decoded = np.atleast_3d(np.array(Image.open(file), np.float32))
    return torch.from_numpy(decoded).permute(2, 0, 1) / 255
