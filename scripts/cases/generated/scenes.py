"""Scenes in [0, 1], in 1 to 3 dimensions. Each takes a shape and a random generator."""

import functools

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage, spatial

from scripts.cases import glowing_scenes
from torch_admm._files.folders import images_in
from torch_admm._training.scenes import generated

from .chance import between, one_of, shaped_noise, smooth_noise, stretched_length, unit_range

_photographs = []


def use_photographs(folder):
    for part in sorted(path for path in (folder, *folder.iterdir()) if path.is_dir()):
        found = images_in(part) if any(path.is_file() for path in part.iterdir()) else ()
        _photographs.extend(Image.open(path).convert("L") for path in found)


def _flat(draw):
    """A family of square pictures, for signals too, which get one row."""

    @functools.wraps(draw)
    def scene(shape, rng):
        picture = draw(min(max(shape), 400), rng)
        if len(shape) == 2:
            return np.pad(picture, (0, max(0, max(shape) - 400)), "reflect")[: shape[0], : shape[1]]
        row = picture[rng.integers(len(picture) // 4, 3 * len(picture) // 4)]
        return ndimage.zoom(row, shape[0] / len(row), order=1)

    return scene


@_flat
def photograph(side, rng):
    image = _photographs[rng.integers(len(_photographs))]
    span = min(side * max(1, between(rng, 0.7, 5)), min(image.size))
    left, top = (int(rng.uniform(0, n - span)) for n in image.size)
    filters = Image.Resampling.LANCZOS, Image.Resampling.BOX, Image.Resampling.BICUBIC
    box = left, top, left + span, top + span
    x = np.asarray(image.resize((side, side), filters[rng.integers(3)], box)) / 255
    if rng.random() < 0.25:  # Film and old scans have a grain of their own.
        x = x + between(rng, 0.003, 0.02) * rng.standard_normal(x.shape)
    return x.clip(0, 1)


@_flat
def graphics(side, rng):
    larger = generated(int(1.4 * side), rng).mean(0).numpy().astype(float)
    return larger[side // 5 :, side // 5 :][:side, :side]


@_flat
def print_(side, rng):
    height, zoom = between(rng, 8, 36), int(rng.integers(1, 3))
    sheet = Image.new("L", (side * zoom,) * 2, 255)
    letters = [*"abcdefghijklmnopqrstuvwxyzABEHMRW0123456789.,", *" " * 9]
    rows = [
        "".join(rng.choice(letters, int(2.5 * side / height * min(1, 3 * rng.random()))))
        for _ in range(int(side / height) + 1)
    ]
    font = ImageFont.load_default(height * zoom)
    corner = tuple(zoom * rng.uniform(-5, 20, 2))
    ImageDraw.Draw(sheet).multiline_text(corner, "\n".join(rows), 0, font, spacing=4 * zoom)
    x = np.asarray(sheet.reduce(zoom)) / 255
    return x if rng.random() < 0.8 else 1 - x


@_flat
def line_art(side, rng):
    zoom = int(rng.integers(1, 3))
    sheet = Image.new("L", (side * zoom,) * 2, 255)
    pen, shades = ImageDraw.Draw(sheet), rng.choice([1, 1, 150])
    for _ in range(int(between(rng, 3, 40))):
        ends = np.sort(rng.uniform(-10, side * zoom + 10, (2, 2)), 0)
        style = {"width": int(rng.integers(1, 4 * zoom)), "fill": int(rng.integers(shades))}
        if (kind := rng.integers(4)) == 0:
            pen.arc(ends.flatten().tolist(), *rng.uniform(0, 360, 2), **style)
        elif kind == 1:
            pen.rectangle(ends.flatten().tolist(), outline=style["fill"], width=style["width"])
        else:
            pen.line(rng.uniform(0, side * zoom, 2 * kind).tolist(), **style)
    x = np.asarray(sheet.reduce(zoom)) / 255
    return x if rng.random() < 0.7 else 1 - x


def rough_field(shape, rng):
    slope, knee = rng.uniform(0.2, 3.3) + len(shape) / 2 - 0.6, between(rng, 0.002, 0.05)
    return unit_range(
        shaped_noise(shape, lambda f: (stretched_length(f, rng) + knee) ** -slope, rng)
    )


def smooth_field(shape, rng):
    cut, order = between(rng, 0.008, 0.15), rng.choice([1, 2, 2, 6])
    spectrum = lambda f: np.exp(-((stretched_length(f, rng) / cut) ** order)) + 1e-12  # noqa: E731
    return unit_range(shaped_noise(shape, spectrum, rng))


def ripples(shape, rng):
    """Weave, sand or fingerprints: most of the power is at one wavelength."""
    peak, width = between(rng, 0.03, 0.3), between(rng, 0.08, 0.5)
    spectrum = lambda f: 1 / (1 + ((stretched_length(f, rng) / peak - 1) / width) ** 2) ** 2  # noqa: E731
    x = shaped_noise(shape, spectrum, rng)
    return unit_range(np.tanh(between(rng, 0.1, 4) * x))


def fringes(shape, rng):
    """Gratings, interference and zone plates."""
    place, x = np.indices(shape) - rng.random((len(shape), *[1] * len(shape))) * max(shape), 0
    for _ in range(rng.integers(1, 4)):
        direction = rng.standard_normal(len(shape)) if rng.random() < 0.7 else np.eye(len(shape))[0]
        cycles = np.tensordot(direction / np.linalg.norm(direction), place, 1)
        if rng.random() < 0.3:
            cycles = (place**2).sum(0) / (2 * max(shape))
        bent = (rng.random() < 0.5) * between(rng, 0.1, 3) * smooth_noise(shape, 14, rng)
        x = x + rng.uniform(0.3, 1) * np.sin(2 * np.pi * between(rng, 0.015, 0.28) * cycles + bent)
    return unit_range(x if rng.random() < 0.7 else np.tanh(between(rng, 2, 30) * x))


def notes(shape, rng):
    """Tones that start and fade."""
    t, x = np.arange(shape[-1]), np.zeros(shape[-1])
    for start in rng.uniform(-0.1, 0.9, rng.integers(1, 9)) * shape[-1]:
        age, pitch, life = (t - start).clip(0), between(rng, 0.008, 0.1), between(rng, 30, 1500)
        for k in range(1, min(int(0.45 / pitch), rng.integers(1, 10)) + 1):
            x += np.sin(2 * np.pi * k * pitch * age) * np.exp(-age * k**0.5 / life) / k
    return unit_range(x)


def blocks(shape, rng):
    """Bar codes, square codes, chessboards and steps."""
    cell = between(rng, 2, 20) * (5 if len(shape) == 1 else 1)
    widths = [cell if rng.random() < 0.85 or axis == 0 else 1e6 for axis in range(len(shape))]
    uneven = rng.random() < 0.3
    index = [
        np.cumsum(rng.random(n) < 1 / w) if uneven else (np.arange(n) / w).astype(int)
        for n, w in zip(shape, rng.permutation(widths), strict=True)
    ]
    values = rng.random([each[-1] + 1 for each in index])
    if (kind := rng.random()) < 0.15:
        values = np.indices(values.shape).sum(0) % 2
    elif kind < 0.65:
        values = values < rng.uniform(0.3, 0.7)
    return values[np.ix_(*index)].astype(float)


def patches(shape, rng):
    width = between(rng, 1.2, 9) * (5 if len(shape) == 1 else 1)
    levels = np.sort(rng.normal(0, 0.8, rng.integers(1, 5)))
    return unit_range(rng.random(5)[np.digitize(smooth_noise(shape, width, rng), levels)])


def grains(shape, rng):
    """The cells around random seeds: their insides, or their walls."""
    seeds = rng.random((int(between(rng, 8, 150)), len(shape))) * shape
    distance, index = spatial.KDTree(seeds).query(np.indices(shape).reshape(len(shape), -1).T, 2)
    walls = np.diff(distance)[:, 0] < rng.uniform(0.8, 3)
    x = rng.random(len(seeds))[index[:, 0]] * (rng.random() < 0.7)
    return np.where(walls & (rng.random() < 0.6 or not x.any()), 1, x).reshape(shape)


def dots(shape, rng):
    """A regular lattice, as in a halftone or a crystal."""
    period, place = between(rng, 4, 16), np.indices(shape)
    turn = np.linalg.qr(rng.standard_normal((len(shape),) * 2))[0]
    screen = np.cos(2 * np.pi / period * np.tensordot(turn, place, 1)).mean(0)
    tone = rng.uniform(0, 0.4) * smooth_noise(shape, 10, rng) + rng.uniform(-0.5, 0.5)
    return unit_range(np.tanh(between(rng, 1, 30) * (screen + tone)))


def phantom(shape, rng):
    """Organs in a body, on black."""
    place = np.stack(np.meshgrid(*(np.linspace(-1, 1, n) for n in shape), indexing="ij"))
    body = stretched_length(place, rng, 1.6) + 0.04 * smooth_noise(shape, 6, rng)
    edge, x = rng.uniform(0.5, 1.2), np.full(shape, rng.uniform(0.15, 0.6))
    for centre in rng.uniform(-0.6, 0.6, (rng.integers(3, 14), len(shape), *[1] * len(shape))):
        x[stretched_length(place - centre, rng) < between(rng, 0.05, 0.45)] = rng.random()
    x = np.where(body > edge - rng.uniform(-0.03, 0.1), rng.random(), x)
    if rng.random() < 0.6:
        x = x * (1 - rng.uniform(0.1, 0.8) * one_of({ripples: 1, rough_field: 2}, rng)(shape, rng))
    return ndimage.gaussian_filter(x * (body < edge), rng.choice([0, 0.5, 0.9]))


def glow(shape, rng):
    ground = (rng.random() < 0.6) * between(rng, 0.002, 0.3)
    return ground + (1 - ground) * unit_range(glowing_scenes.scene(shape, rng))


def echoes(shape, rng):
    """Reflectors of either sign: thin layers, or single points."""
    x = np.zeros(shape)
    if len(shape) == 1 or rng.random() < 0.3:
        x[rng.random(shape) < between(rng, 0.004, 0.05) / len(shape) ** 2] = 1
        return 0.5 + 0.5 * x * rng.uniform(-1, 1, shape)
    for depth in rng.uniform(0, shape[0], rng.integers(2, 14)):
        bend = between(rng, 1, 15) * smooth_noise(shape[1:], between(rng, 6, 30), rng)
        rows = (depth + bend).astype(int).clip(0, shape[0] - 1)
        np.put_along_axis(x, rows[None], rng.choice([-1, 1]) * rng.uniform(0.3, 1), 0)
    return 0.5 + 0.5 * x


def lines(shape, rng):
    """A spectrum: peaks of about one width, with or without wings."""
    width, wings = between(rng, 1, 25), rng.random() < 0.3
    centres = rng.uniform(0, shape[0], int(between(rng, 2, 25)))[:, None]
    widths = width * np.exp(rng.normal(0, rng.choice([0, 0, 0.3]), centres.shape))
    squared = ((np.arange(shape[0]) - centres) / widths) ** 2
    peaks = 1 / (1 + squared) if wings else np.exp(-squared / 2)
    return unit_range(rng.uniform(0.1, 1, len(centres)) @ peaks)


def swells(shape, rng):
    """A few broad hills on a slope."""
    place = np.indices(shape) / max(shape)
    x = rng.random() ** 3 * np.tensordot(rng.standard_normal(len(shape)), place, 1)
    for centre in rng.random((rng.integers(1, 7), len(shape), *[1] * len(shape))):
        distance = stretched_length(place - centre, rng) / between(rng, 0.02, 0.3)
        x = x + rng.uniform(0.2, 1) * np.exp(-(distance**2))
    return unit_range(x)


def cut_out(shape, rng):
    """Something textured, on a plain ground."""
    inner = one_of({rough_field: 1, patches: 1, photograph: 4 * (len(shape) < 3)}, rng)(shape, rng)
    outline = smooth_noise(shape, between(rng, 4, 25), rng) > rng.uniform(-0.7, 1.3)
    return np.where(outline, inner, rng.choice([0, 0, 1, 1, rng.random()]))


def mixture(shape, rng):
    first, second = (
        one_of(FAMILIES[len(shape)], rng, ["mixture", *left_out])(shape, rng) for _ in range(2)
    )
    share = between(rng, 0.03, 0.5)
    if rng.random() < 0.4:
        share = smooth_noise(shape, max(shape) / 6, rng) > 0
    return first + share * (second - first)


# Names of families that a mixture must not draw either.
left_out = []
_ANY_RANK = {
    rough_field: 7,
    smooth_field: 4,
    ripples: 3,
    fringes: 4,
    blocks: 5,
    patches: 3,
    grains: 3,
    dots: 2,
    phantom: 5,
    glow: 15,
    echoes: 3,
    swells: 3,
    cut_out: 6,
    mixture: 8,
}
FAMILIES = {
    1: {**_ANY_RANK, photograph: 5, notes: 10, swells: 10, echoes: 6, blocks: 9},
    2: {**_ANY_RANK, photograph: 40, graphics: 6, print_: 6, line_art: 5},
    3: {**_ANY_RANK, glow: 30, phantom: 14, patches: 7, grains: 7},
}
