"""Generated scenes, for what photographs lack: print, flat shapes and edges at every scale."""

import string
from collections.abc import Callable

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

_LETTERS = np.array(
    list(3 * string.ascii_lowercase + string.ascii_uppercase + "0123456789.,-" + 18 * " ")
)


def generated(size: int, rng: np.random.Generator) -> Tensor:
    """Generate a scene of (3, size, size) in [0, 1]."""
    draw: Callable = (_text, _shapes, _dead_leaves)[rng.choice(3, p=(0.45, 0.43, 0.12))]
    # Drawn at full size, edges are hard steps, as in a phantom or a screenshot.
    zoom = int(rng.choice((1, 2), p=(0.6, 0.4)))
    canvas = Image.new("RGB", (size * zoom, size * zoom), _colour(rng))
    draw(canvas, zoom, rng)
    scene = torch.from_numpy(np.array(canvas.reduce(zoom), np.float32) / 255).permute(2, 0, 1)
    if rng.random() < (0.5 if draw is _text else 0.1):
        # Two tones, as from a scanner or a fax.
        grey = scene.mean(0)
        level = grey.min().lerp(grey.max(), rng.uniform(0.3, 0.7))
        scene = (grey > level).float().expand_as(scene)
    return scene


def _colour(rng: np.random.Generator, grey: float | None = None) -> tuple[int, ...]:
    grey = rng.random() if grey is None else grey
    return tuple((255 * (grey + 0.3 * rng.random() * rng.normal(size=3))).clip(0, 255).astype(int))


def _text(canvas: Image.Image, zoom: int, rng: np.random.Generator) -> None:
    paper, ink = rng.permutation([rng.uniform(0.6, 1.1), rng.uniform(-0.1, 0.3)])
    paper, ink = (max(paper, ink), min(paper, ink)) if rng.random() < 0.6 else (paper, ink)
    background = _colour(rng, paper)
    canvas.paste(background, (0, 0, *canvas.size))
    height = zoom * 9 * 4 ** rng.random() ** 1.5
    # Only the middle is trained on, and letters are slow to draw.
    rows, columns = int(0.6 * canvas.height / height) + 1, int(1.5 * canvas.width / height) + 1
    ImageDraw.Draw(canvas).multiline_text(
        (0.17 * canvas.width, 0.17 * canvas.height - height * rng.random() / 2),
        "\n".join("".join(rng.choice(_LETTERS, columns)) for _ in range(rows)),
        fill=_colour(rng, ink),
        font=ImageFont.load_default(height),
        stroke_width=int(height / 20 * rng.random() * 1.5),
    )
    if rng.random() < 0.5:
        canvas.paste(
            canvas.rotate(rng.normal(0, 10), Image.Resampling.BICUBIC, fillcolor=background)
        )


def _shapes(canvas: Image.Image, zoom: int, rng: np.random.Generator) -> None:
    draw = ImageDraw.Draw(canvas)
    for _ in range(rng.integers(5, 30)):
        centre, reach = canvas.width * rng.random(2), canvas.width / 2 * 20 ** -rng.random(2)
        box, colour = [*(centre - reach), *(centre + reach)], _colour(rng)
        corners = (centre + reach.max() * rng.normal(size=(3, 2))).flatten().tolist()
        width, kind = zoom * int(rng.integers(1, 5)), rng.integers(5)
        if kind < 2:
            draw.ellipse(box, colour if kind else None, colour, width)
        elif kind == 2:
            draw.rectangle(box, colour)
        elif kind == 3:
            draw.polygon(corners, colour)
        else:
            draw.line(corners, colour, width)


def _dead_leaves(canvas: Image.Image, zoom: int, rng: np.random.Generator) -> None:
    """Draw disks that hide each other. Radii of density 1/r³ give a photograph's statistics."""
    draw, palette = ImageDraw.Draw(canvas), [_colour(rng) for _ in range(24)]
    count, least = 600, zoom * rng.uniform(1.5, 4)
    radii = (least / np.sqrt(1 - rng.random((count, 1)))).clip(max=canvas.width / 3)
    centres = canvas.width * rng.random((count, 2))
    boxes = np.hstack([centres - radii, centres + radii]).tolist()
    for box, index in zip(boxes, rng.integers(len(palette), size=count), strict=True):
        draw.ellipse(box, palette[index])
