"""What a real camera does to a scene: its blur, an error in that, noise, 8 bits and JPEG."""

import io
import math
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image
from torch import Tensor

from .. import psf
from .._common import fourier
from .._operators import Blur
from .samples import random_shake

# The share of the captures that have each fault.
_WRONG_PSF, _EIGHT_BITS, _JPEG, _GRAINY, _SHOT_NOISE = 0.13, 0.3, 0.11, 0.05, 0.05
# The length and angle of a straight motion are most often judged by eye.
_MISJUDGED_MOTION = 0.45
_BLURS = {"shake": 0.48, "motion": 0.12, "gaussian": 0.15, "disk": 0.09, "box": 0.06, "slight": 0.1}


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
        """From (C, H, W), with white at 1."""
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


def random_camera(blur: Tensor | int, sigma: float, rng: np.random.Generator) -> Camera:
    """`blur` is the stated PSF, or the size of a random one."""
    kind = None if isinstance(blur, Tensor) else rng.choice(list(_BLURS), p=list(_BLURS.values()))
    stated = true = blur if isinstance(blur, Tensor) else random_psf(blur, rng, kind)
    if kind == "motion" and rng.random() < _MISJUDGED_MOTION:
        true = _warped(stated, rng.normal(0, 0.05), math.exp(rng.normal(0, 0.04)))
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


def random_psf(size: int, rng: np.random.Generator, kind: str | None = None) -> Tensor:
    """(size, size), for an odd size."""
    kind = kind or rng.choice(list(_BLURS), p=list(_BLURS.values()))
    if kind == "shake":
        kernel = random_shake(2 * int(rng.integers(4, size // 2 + 1)) + 1)
        # Measured shake is often crisper than that.
        kernel = kernel ** rng.uniform(0.8, 1.6)
    elif kind == "motion":
        angle = rng.uniform(0, math.pi)
        longest = (size - 3) / max(abs(math.cos(angle)), math.sin(angle))
        kernel = psf.motion(rng.triangular(3, longest, longest), math.degrees(angle))
    elif kind == "gaussian":
        widths = rng.uniform(0.8, size / 10) * np.exp(rng.normal(0, 0.25, 2) * rng.integers(2))
        kernel = _warped(psf.gaussian(size, widths.tolist()).float(), rng.uniform(0, math.pi), 1)
    elif kind == "disk":
        kernel = psf.disk(rng.uniform(1, size / 4))
    elif kind == "box":
        kernel = torch.ones((2 * int(rng.integers(1, 6)) + 1,) * 2)
    else:
        kernel = psf.gaussian(5, rng.uniform(0.15, 0.8))
    kernel = fourier.centred(kernel.float()[None, None], (size, size))[0, 0]
    return kernel.roll((size // 2, size // 2), (0, 1)) / kernel.sum()


def _mistaken(kernel: Tensor, rng: np.random.Generator) -> Tensor:
    """The truth, where `kernel` was measured or estimated."""
    error = rng.uniform(0.3, 1)
    if rng.random() < 0.5:
        kernel = _warped(kernel, error * rng.normal(0, 0.05), math.exp(error * rng.normal(0, 0.06)))
    if min(kernel.shape) >= 5:
        smooth = Blur(psf.gaussian(5, rng.uniform(0.5, 1.2)))
        mottle, softer = smooth(torch.stack([torch.randn_like(kernel), kernel])[None])[0]
        kernel = kernel.lerp(softer, error * rng.uniform(-0.3, 0.5)).clamp(min=0)
        kernel = kernel * (0.25 * error * rng.random() * mottle / mottle.std()).exp()
    return kernel / kernel.sum()


def _warped(kernel: Tensor, angle: float, zoom: float) -> Tensor:
    cos, sin, aspect = math.cos(angle), math.sin(angle), kernel.shape[0] / kernel.shape[1]
    matrix = torch.tensor([[[cos, -sin * aspect, 0], [sin / aspect, cos, 0]]]) / zoom
    grid = F.affine_grid(matrix, [1, 1, *kernel.shape], align_corners=False)
    warped = F.grid_sample(kernel[None, None], grid, "bicubic", align_corners=False)
    return warped[0, 0].clamp(min=0)


def _as_jpeg(image: Tensor, quality: int) -> Tensor:
    pixels = (255 * image.clamp(0, 1)).round().byte().permute(1, 2, 0).squeeze(-1)
    file = io.BytesIO()
    Image.fromarray(pixels.numpy()).save(file, "JPEG", quality=quality)
    decoded = np.atleast_3d(np.array(Image.open(file), np.float32))
    return torch.from_numpy(decoded).permute(2, 0, 1) / 255
