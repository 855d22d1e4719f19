"""Sharp scenes for `blind.py`: photographs, lamps at night, and patterns that mislead."""

import math

import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image, ImageDraw
from scipy import ndimage

from torch_admm._training.scenes import generated


def photograph(images, side, rng):
    """The busiest of a few crops, each shrunk by up to four times."""
    crops = []
    for index in rng.integers(len(images), size=rng.integers(1, 6)):
        image = images[index]
        width = min(round(side * 4 ** rng.random()), *image.shape)
        top, left = (rng.integers(length - width + 1) for length in image.shape)
        crop = image[None, None, top : top + width, left : left + width]
        crops.append(F.interpolate(crop, side, mode="bicubic", antialias=True)[0, 0].clamp(0, 1))
    busiest = max(crops, key=lambda c: c.diff(dim=0).abs().mean() * c.diff(dim=1).abs().mean())
    busiest = busiest.rot90(int(rng.integers(4)))
    return busiest.flip(0) if rng.random() < 0.5 else busiest


def with_lamps(light, extent, rng):
    """Bulbs, windows, tubes and floodlit parts, most of them far brighter than white."""
    side, zoom = max(light.shape), int(rng.choice((1, 2)))
    canvas = Image.new("F", (zoom * light.shape[1], zoom * light.shape[0]))
    draw, forms = ImageDraw.Draw(canvas), rng.dirichlet((1.5, 1.0, 0.5, 0.3))
    # A longer shake spreads a lamp's light further, so that it must be brighter to show.
    brightest = max(extent, 8) * 10 ** rng.uniform(-0.2, 1.0)
    for _ in range(1 + int(side**2 / 15000 * 8 ** rng.random())):
        corner, form = rng.integers(zoom * side, size=2), rng.choice(4, p=forms)
        height = brightest * 20 ** -rng.random()
        if form == 0:
            draw.rectangle([*corner, *(corner + zoom * rng.integers(1, 4, 2) - 1)], height)
        elif form == 1:
            draw.ellipse([*corner, *(corner + zoom * 2 * 5 ** rng.random())], height)
        elif form == 2:
            box = [*corner, *(corner + zoom * 4 * 6 ** rng.random(2))]
            draw.rectangle(box, 0.6 * 12 ** rng.random())
        else:
            ends = [*corner, *(corner + zoom * 15 * rng.normal(size=2))]
            draw.line(ends, height**0.7, zoom * int(rng.integers(1, 4)))
    lamps = np.array(canvas.reduce(zoom))
    if rng.random() < 0.4:
        lamps += ndimage.gaussian_filter(lamps, rng.uniform(2, 8)) * 10 ** rng.uniform(-2, -1)
    above = (light - light.quantile(rng.uniform(0.75, 0.98))).clamp(min=0)
    floodlit = 6 * above / above.max().clamp(min=0.05) * (rng.random() < 0.25)
    return light * 10 ** rng.uniform(-1.1, -0.1) + floodlit + torch.from_numpy(lamps)


def graphic(sharp, rng, *, edgeless=False):
    """What has no photograph's spectrum. A pattern's echoes look like a blur's."""
    forms = _tiles, _stripes, _grid, _fringes, _smooth, _dots, _strokes, _drawn
    forms = (_fringes, _smooth) if edgeless else forms
    pattern = torch.as_tensor(forms[rng.integers(len(forms))](sharp, rng)).float()
    pattern = (pattern - pattern.min()) / (pattern.max() - pattern.min()).clamp(min=1e-6)
    low, high = rng.permutation([rng.uniform(-0.1, 0.35), rng.uniform(0.65, 1.1)]).clip(0, 1)
    return torch.lerp(
        low + (high - low) * pattern, sharp, max(0.0, rng.uniform(-1.2, 0.5)) * (not edgeless)
    )


def _turned(side, rng):
    """Two coordinates at right angles, which often follow the pixels."""
    y, x = np.indices((side, side)) - side * rng.random((2, 1, 1))
    angle = rng.uniform(0, math.pi) * rng.integers(2)
    return [x * math.cos(a) + y * math.sin(a) for a in (angle, angle + math.pi / 2)]


def _tiles(sharp, rng):
    (height, width), side = rng.integers(6, 48, 2), len(sharp)
    return sharp[:height, :width].repeat(side // height + 1, side // width + 1)[:side, :side]


def _stripes(sharp, rng):
    period, hardness = rng.uniform(4, 64), 30 ** rng.random() / 3
    wave, other = (
        np.tanh(np.sin(2 * math.pi * at / period) * period * hardness)
        for at in _turned(len(sharp), rng)
    )
    return wave * (other if rng.random() < 0.6 else 1)


def _grid(sharp, rng):
    period, width, hard = rng.integers(5, 48), rng.integers(1, 4), rng.random() < 0.6
    lines = [(width + 1) / 2 - abs(at % period - period / 2) for at in _turned(len(sharp), rng)]
    lines = np.maximum(*lines) if rng.random() < 0.8 else lines[0]
    return lines > 0.5 if hard else lines.clip(0, 1)


def _fringes(sharp, rng):
    """Straight, in rings, chirped, warped or in spokes."""
    side = len(sharp)
    (u, v), period = _turned(side, rng), 4 * 12 ** rng.random()
    radius = np.hypot(u, v)
    paths = u, radius, radius**2 / (2 * side), u + side / 8 * _smooth(sharp, rng)
    phases = [path / period for path in paths] + [np.arctan2(u, v) * rng.integers(8, 48) / math.tau]
    wave = np.sin(math.tau * phases[rng.integers(len(phases))])
    wave = wave + rng.integers(2) * rng.random() * np.sin(
        math.tau * v / period / rng.uniform(0.5, 2)
    )
    return np.sign(wave) if rng.random() < 0.25 else wave


def _smooth(sharp, rng):
    side = len(sharp)
    if rng.random() < 0.3:
        bumps = (np.hypot(*_turned(side, rng)) / side * rng.uniform(3, 20) for _ in range(12))
        return sum(rng.normal() * np.exp(-(distance**2)) for distance in bumps)
    field = ndimage.gaussian_filter(rng.normal(size=(side, side)), 1.5 * 20 ** rng.random() ** 1.5)
    return field / abs(field).max()


def _dots(sharp, rng):
    """Hard ones, on a lattice or at random. Soft dots are just blurred points."""
    side, radius = len(sharp), 0.5 * 14 ** rng.random()
    pitch = int(2 * radius + rng.integers(3, 28))
    marks = rng.random((side, side)) < pitch**-2.0
    if rng.random() < 0.5 or not marks.any():
        marks = (np.indices((side, side)) % pitch == pitch // 2).all(0)
    distance, nearest = ndimage.distance_transform_edt(~marks, return_indices=True)
    heights = 1 - rng.integers(2) * 0.8 * rng.random((side, side))[tuple(nearest)]
    return heights * (
        distance <= radius if rng.random() < 0.6 else (radius + 0.5 - distance).clip(0, 1)
    )


def _strokes(sharp, rng):
    side, zoom = len(sharp), int(rng.choice((1, 1, 3)))
    canvas = Image.new("L", (zoom * side, zoom * side))
    draw = ImageDraw.Draw(canvas)
    for _ in range(rng.integers(4, 50)):
        corners, width = zoom * side * rng.random((2, 2)), zoom * int(rng.integers(1, 4))
        box = np.sort(corners, 0).flatten().tolist()
        if (form := rng.integers(4)) < 2:
            (draw.ellipse, draw.rectangle)[form](box, None, 255, width)
        else:
            draw.line(corners.flatten().tolist(), 255, width)
    return np.array(canvas.reduce(zoom))


def _drawn(sharp, rng):
    return generated(len(sharp), rng).mean(0)
