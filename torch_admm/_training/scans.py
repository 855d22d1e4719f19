"""Generated scenes as scanners give them: dark, smooth or piecewise flat, and grey."""

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

# Edges are drawn this much finer, so that they fall between pixels.
_ZOOM = 2


def scan(size: int, photograph: Tensor, rng: np.random.Generator) -> Tensor:
    """Generate a (1, size, size) scan in [0, 1], with the texture of a grey `photograph`."""
    fine = _ZOOM * size
    texture = ndimage.zoom(photograph[0].numpy(), _ZOOM, order=1)
    kind = rng.choice(4, p=(0.52, 0.22, 0.16, 0.1))
    if kind == 3:
        scene = _glow(fine, rng)
    else:
        inside = (_tissue(fine, texture, rng), texture, _ellipses(fine, rng))[kind]
        scene = _as_body(inside, rng)
    if kind != 2 or rng.random() < 0.4:
        scene = scene * np.exp(0.25 * rng.random() * field(fine, fine / 4, rng))
        # A scanner's own resolution, and the grain that it leaves.
        scene = ndimage.gaussian_filter(scene, _ZOOM * rng.uniform(0.15, 0.9))
        grain = 0.03 * rng.random() ** 2 * field(fine, _ZOOM * rng.uniform(0.3, 1), rng)
        scene = np.abs(scene + grain * (scene / (scene + 0.02) if rng.random() < 0.7 else 1))
    scene = scene.reshape(size, _ZOOM, size, _ZOOM).mean((1, 3))
    scene = scene * rng.uniform(0.6, 1) / max(scene.max(), 0.3)
    return torch.from_numpy(scene.astype(np.float32))[None]


def field(
    size: int, width: float, rng: np.random.Generator, slope: float | None = None
) -> np.ndarray:
    """Draw noise of unit variance, smooth over `width`, and with finer detail by a `slope`."""
    radius = 2 * np.pi * width * np.hypot(np.fft.fftfreq(size)[:, None], np.fft.rfftfreq(size))
    gain = np.exp(-(radius**2) / 2) if slope is None else (1 + radius**2) ** (-slope / 2)
    gain[0, 0] = 0
    values = np.fft.irfft2(np.fft.rfft2(rng.standard_normal((size, size))) * gain, (size, size))
    return values / (values.std() + 1e-30)


def _as_body(inside: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Put tissue in a rounded outline under layers of skin, on black. It may overflow."""
    size = len(inside)
    radius = size * 0.36 * 4 ** (rng.random() ** 1.5)
    centre = size / 2 + max(radius - 0.36 * size, 0.04 * size) * rng.uniform(-1, 1, 2)
    distance = _ellipse(size, centre, radius * rng.uniform(0.8, 1.2, 2), rng)
    depth = radius * (1 - distance) + size / 50 * rng.random() * field(size, size / 12, rng, 3)
    edge = np.zeros_like(depth)
    scene = np.where(depth > 0, inside, 0)
    for _ in range(rng.integers(6)):
        thickness = _ZOOM * rng.uniform(0.8, 5) * np.exp(0.3 * field(size, size / 16, rng, 2.5))
        level = rng.random() ** 1.5 * np.exp(0.3 * rng.random() * field(size, size / 24, rng, 1.7))
        scene = np.where((depth > edge) & (depth <= edge + thickness), level, scene)
        edge = edge + thickness
    return scene


def _tissue(size: int, texture: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw winding bands, veins and islands, each of one brightness."""
    width = _ZOOM * 1.7 * 4 ** rng.random()
    height = field(size, width, rng, rng.uniform(2.6, 5))
    if rng.random() < 0.35:
        smooth = ndimage.gaussian_filter(texture, _ZOOM * rng.uniform(0.5, 2))
        height = 0.4 * height + (smooth - smooth.mean()) / (smooth.std() + 1e-3)
    height = np.abs(height) * 2 - 1.3 if rng.random() < 0.6 else height
    middle, swing = rng.uniform(0.25, 0.7), rng.uniform(0.12, 0.45)
    cuts = np.sort(rng.uniform(-1.3, 1.3, rng.integers(2, 5)))
    levels = middle + swing * rng.uniform(-1, 1, len(cuts) + 1)
    levels = np.sort(levels)[:: rng.choice((1, -1))] if rng.random() < 0.6 else levels
    scene = np.full_like(height, levels[0])
    for cut, rise in zip(cuts, np.diff(levels), strict=True):
        scene += rise * (1 + np.tanh((height - cut) / (0.02 * 20 ** rng.random()))) / 2
    for _ in range(rng.integers(3)):
        scene = np.where(
            field(size, width * rng.uniform(0.3, 2), rng, 3.5) > 1.9, rng.random(), scene
        )
    return (scene + 0.6 * rng.random() ** 2 * (texture - texture.mean())).clip(0)


def _ellipses(size: int, rng: np.random.Generator) -> np.ndarray:
    scene = np.full((size, size), rng.uniform(0.1, 0.6))
    for _ in range(rng.integers(4, 16)):
        inside = _ellipse(size, size * rng.random(2), size / 3 * 12 ** -rng.random(2), rng) < 1
        scene += inside * rng.normal(0, 0.2)
    return scene.clip(0)


def _glow(size: int, rng: np.random.Generator) -> np.ndarray:
    """Draw clouds and spots."""
    clouds = field(size, size / 4 * 8 ** -rng.random(), rng, rng.uniform(2, 6))
    spots = np.zeros((size, size))
    count = int(rng.integers(40))
    spots[tuple(rng.integers(size, size=(2, count)))] = rng.random(count) ** 3
    spots = ndimage.gaussian_filter(spots, _ZOOM * 0.7 * 5 ** rng.random())
    return 0.2 * rng.random() * (clouds + rng.uniform(-1, 3)).clip(0) + spots / (spots.max() + 1e-9)


def _ellipse(
    size: int, centre: np.ndarray, radii: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Return the distance from an ellipse's centre, which is 1 on its outline."""
    rows, columns = np.ogrid[:size, :size]
    turned = (rows - centre[0] + 1j * (columns - centre[1])) * np.exp(2j * np.pi * rng.random())
    return np.hypot(turned.real / radii[0], turned.imag / radii[1])
