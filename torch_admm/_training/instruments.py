"""Random operators of each family, for a network that must serve them all."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from PIL import Image, ImageDraw
from torch import Tensor

from .._common.tensors import altered
from .._operators import (
    Blur,
    Downsample,
    FourierSampling,
    Mask,
    NonUniformFourier,
    Operator,
    Radon,
    Stack,
)
from ..psf._random import random_psf
from .scans import field

Rng = np.random.Generator
# The share of the blurs with holes whose scene goes on past the frame.
_REAL_FRAME = 0.35


def random_mask(shape: Sequence[int], rng: Rng) -> Mask:
    """Draw scattered pixels, holes or lines, for a batch of this shape."""
    count, channels, size, _ = shape
    kind = rng.choice(3, p=(0.68, 0.24, 0.08))
    if kind == 0:
        planes = channels if rng.random() < 0.12 else 1
        share = rng.triangular(0.05, 0.15, 0.8, (count, 1, 1, 1))
        return Mask(rng.random((count, planes, size, size)) < share)
    if kind == 1:
        return Mask(np.stack([holes(size, rng) for _ in range(count)])[:, None])
    period = rng.integers(2, 4)
    lines = rng.random(size) < 0.55 if rng.random() < 0.5 else np.arange(size) % period == 1
    lines[rng.integers(size)] = True
    return Mask(lines[:, None] if rng.random() < 0.5 else lines[None])


def holes(size: int, rng: Rng) -> np.ndarray:
    """Draw a mask that is false under scratches and patches."""
    canvas = Image.new("1", (size, size), 1)
    draw = ImageDraw.Draw(canvas)
    for _ in range(rng.integers(2, 12)):
        centre, reach = size * rng.random(2), size / 6 * 6 ** -rng.random(2)
        if rng.random() < 0.6:
            path = centre + size / 6 * rng.normal(size=(3, 2)).cumsum(0)
            draw.line(path.flatten().tolist(), 0, int(rng.integers(1, 6)))
        else:
            (draw.ellipse, draw.rectangle)[rng.integers(2)](
                [*(centre - reach), *(centre + reach)], 0
            )
    return np.array(canvas)


def random_mosaic(shape: Sequence[int], rng: Rng) -> Mask:
    """Draw a mosaic of one colour at each pixel: mostly Bayer's, from any corner."""
    size, kind = shape[-1], rng.choice(3, p=(0.82, 0.06, 0.12))
    tile = (
        np.array([[0, 1], [1, 2]]).repeat(2 if kind == 1 else 1, 0).repeat(2 if kind == 1 else 1, 1)
    )
    if kind == 2:
        side = rng.choice((3, 6))
        tile = rng.permutation(np.resize([0, 1, 2, 1], side**2)).reshape(side, side)
    rows, columns = ((np.arange(size) + rng.integers(len(tile))) % len(tile) for _ in range(2))
    return Mask(tile[rows[:, None], columns] == np.arange(3)[None, :, None, None])


def random_decimation(shape: Sequence[int], rng: Rng, boundary: str = "periodic") -> Downsample:
    factors = [f for f in (2, 2, 3, 4, 4) if shape[-1] % f == 0]
    factor = int(rng.choice(factors)) if factors else 1
    kind = rng.choice(5, p=(0.5, 0.23, 0.12, 0.07, 0.08))
    # A resized pixel lies between those that it replaces, and a picked one on the first of them.
    offset = (factor - 1) / 2 * (rng.random() < 0.7)
    t = np.abs(np.arange(-3 * factor, 3 * factor + 1) + offset) / factor
    if kind == 0:
        a = rng.choice((-0.5, -0.75), p=(0.8, 0.2))  # Keys' cubic, in its two usual forms.
        taps = np.where(
            t < 1, (a + 2) * t**3 - (a + 3) * t**2 + 1, a * (t - 1) * (t - 2) ** 2 * (t < 2)
        )
    elif kind == 1:
        taps = np.exp(-((t / rng.uniform(0.25, 0.8)) ** 2) / 2)
    else:
        taps = 1.0 * (t <= 0.5) if kind == 2 else np.ones(1)
    kernel = random_psf(13, rng) if kind == 4 else torch.from_numpy(np.outer(taps, taps)).float()
    return Downsample(kernel / kernel.sum(), factor, boundary)


def random_sampling(shape: Sequence[int], rng: Rng, domain: str) -> FourierSampling:
    count, _, size, _ = shape
    masks = np.stack([_k_space(size, rng) for _ in range(count)])[:, None]
    return FourierSampling(masks, _maps(size, rng, domain), domain=domain)


def _maps(size: int, rng: Rng, domain: str) -> np.ndarray | None:
    """Draw the maps of a few coils, or none. Some are cropped to an outline, as ESPIRiT's are."""
    if domain == "real" or rng.random() < 0.55:
        return None
    rows, columns = np.mgrid[:size, :size] / size - 0.5
    coils = rng.integers(2, 5)
    places = 0.6 * np.exp(2j * np.pi * (np.arange(coils) / coils + rng.random()))
    maps = np.stack(
        [phase(size, rng) / (0.2 + np.abs(rows + 1j * columns - p) ** 2) for p in places]
    )
    norms = np.linalg.norm(maps, axis=0)
    maps = maps / (norms if rng.random() < 0.8 else norms.max())
    if rng.random() < 0.4:
        height, width = rng.uniform(0.4, 0.6, 2)
        maps = maps * (np.hypot(rows / height, columns / width) < 1)
    return maps.astype(np.complex64)


def phase(size: int, rng: Rng) -> np.ndarray:
    """Draw numbers of modulus 1 whose angle varies slowly."""
    swing = 1.5 * rng.random() ** 2 * field(size, size / 5 * 2 ** -rng.random(), rng)
    return np.exp(
        1j * (2 * np.pi * rng.random() + swing + 0.1 * rng.random() ** 3 * field(size, 2, rng))
    )


def _k_space(size: int, rng: Rng) -> np.ndarray:
    """Draw spokes, points, lines, a spiral or a box, with the origin in the middle."""
    share, kind = rng.triangular(0.08, 0.18, 0.5), rng.choice(5, p=(0.42, 0.2, 0.3, 0.04, 0.04))
    index = np.arange(size) - size // 2
    radius = np.hypot(index[:, None], index) / (size / 2)
    if kind == 1:
        density = (0.05 + radius) ** -rng.uniform(0.8, 2.2)
        return (rng.random((size, size)) < share * density / density.mean()) | (radius < 0.07)
    if kind == 2:
        even = index % rng.integers(2, 7) == 0
        lines = (
            even
            if rng.random() < 0.3
            else rng.random(size) < share * (1.7 - np.abs(index) / size * 3)
        )
        lines = np.tile(lines | (np.abs(index) <= size * rng.uniform(0.02, 0.07)), (size, 1))
        return lines if rng.random() < 0.5 else lines.T
    if kind == 4:
        return np.maximum(np.abs(index[:, None]), np.abs(index)) < size / 2 * share**0.5
    along = np.linspace(-1, 1, 4 * size) * size * (0.5 if rng.random() < 0.5 else 0.71)
    arms = max(round(share * size), 2)
    angles = np.pi * (np.arange(arms) + rng.random() * rng.integers(2)) / arms
    twist = 0 if kind == 0 else rng.uniform(2, 5) * np.abs(along) / size
    points = np.round(along * np.exp(1j * (angles[:, None] + twist)))
    rows, columns = (part.astype(int) + size // 2 for part in (points.real, points.imag))
    inside = (np.minimum(rows, columns) >= 0) & (np.maximum(rows, columns) < size)
    mask = np.zeros((size, size), bool)
    mask[rows[inside], columns[inside]] = True
    return mask


def random_combination(shape: Sequence[int], rng: Rng) -> Operator:
    """Draw one operator after another, or several side by side."""
    size = shape[-1]

    def blur() -> Blur:
        return Blur(random_psf(19, rng), "periodic")

    def scattered(side: int) -> Mask:
        return Mask(rng.random((side, side)) < rng.uniform(0.2, 0.9))

    kind = rng.choice(5, p=(0.35, 0.12, 0.13, 0.2, 0.2))
    if kind == 0 and rng.random() < _REAL_FRAME:
        psf = random_psf(min(13, size // 4 * 2 + 1), rng)
        return scattered(size - len(psf) + 1) @ Blur(psf, "unknown")
    if kind == 0:
        return random_mask(shape, rng) @ blur()
    if kind == 1:
        decimation = random_decimation(shape, rng)
        return scattered(size // decimation.factor) @ decimation
    if kind == 2:
        return (random_mosaic(shape, rng) if shape[1] == 3 else scattered(size)) @ blur()
    if kind == 3:
        return Stack(
            [random_decimation(shape, rng) for _ in range(rng.integers(2, 4))],
            input_shape=shape[1:],
        )
    other = (
        _Grey()
        if shape[1] == 3 and rng.random() < 0.4
        else (blur(), scattered(size))[rng.integers(2)]
    )
    first = random_decimation(shape, rng) if rng.random() < 0.6 else blur()
    return Stack([first, other], input_shape=shape[1:])


def random_projection(shape: Sequence[int], rng: Rng) -> Radon:
    """Draw few views, of parallel rays or of fans."""
    size, is_fan = shape[-1], rng.random() < 0.3
    views = max(round(size * 0.12 * 4.5 ** rng.random()), 2)
    span = (360 if is_fan else 180) * (1 if rng.random() < 0.85 else rng.uniform(0.6, 0.9))
    detectors = round(size * rng.choice((1, 1.2, 1.42)))
    return Radon(
        span * (np.arange(views) + rng.random() * rng.integers(2)) / views,
        size,
        detectors=detectors,
        centre=detectors // 2 + rng.uniform(-0.03, 0.03) * size * rng.integers(2),
        source=size * rng.uniform(2, 6) if is_fan else None,
    )


def random_trajectory(shape: Sequence[int], rng: Rng, domain: str) -> NonUniformFourier:
    """Draw spokes or spirals off the grid."""
    size, is_spiral = shape[-1], rng.random() < 0.25
    arms = max(round(size * rng.triangular(0.08, 0.18, 0.5)), 2)
    turn = np.pi / arms if rng.random() < 0.6 else np.pi * (5**0.5 - 1) / 2
    along = np.linspace(-np.pi, np.pi, 2 * size, endpoint=False)
    twist = is_spiral * rng.uniform(0.3, 1) * np.abs(along)
    points = along * np.exp(1j * (turn * (np.arange(arms)[:, None] + rng.random()) + twist))
    points = np.stack([points.real, points.imag], -1).astype(np.float32)
    return NonUniformFourier(points, (size, size), _maps(size, rng, domain), domain=domain)


def as_it_really_is(operator: Operator, rng: Rng) -> Operator:
    """Give an operator the small errors that its user would not know of."""
    if isinstance(operator, Radon):
        return Radon(
            operator.angles + rng.normal(0, 0.3 * rng.random(), len(operator.angles)),
            operator.size,
            detectors=operator.detectors,
            centre=operator.centre + rng.normal(0, 0.15),
            source=operator.source,
        )
    changes: dict[str, Any] = {}
    if isinstance(operator, NonUniformFourier):
        # Gradients come late, which moves every point along its path.
        steps = torch.gradient(operator.points, dim=1)[0]
        changes["points"] = operator.points + rng.normal(0, 0.05) * steps
    if (maps := getattr(operator, "maps", None)) is not None:
        drift = [field(maps.shape[-1], maps.shape[-1] / 6, rng) for _ in range(2 * len(maps))]
        drift_of_each = torch.complex(*torch.tensor(np.stack(drift)).float().chunk(2))
        changes["maps"] = maps * (1 + 0.02 * rng.random() * drift_of_each)
    if isinstance(operator, Blur):
        other = operator.psf.abs() ** rng.normal(1, 0.1) * operator.psf.sign()
        changes["psf"] = other * operator.psf.sum() / other.sum()
    for name, part in operator.named_children():
        if isinstance(part, Operator):
            changes[name] = as_it_really_is(part, rng)
    return altered(operator, **changes)


class _Grey(Operator):
    """The mean of three channels, as a panchromatic sensor sees it."""

    def forward(self, x: Tensor) -> Tensor:
        return x.mean(1, keepdim=True)

    def adjoint(self, y: Tensor) -> Tensor:
        return y.expand(-1, 3, -1, -1) / 3
