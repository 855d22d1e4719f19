"""The files that training reads."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._common import fourier
from .._common.migrations import FIRST_TRAINING_SUFFIXES
from .._files.folders import images_in
from .._files.images import read_image
from .samples import PHOTOGRAPHS, photograph

Source = Path | str
# Decoding takes longer than a step, so images are kept until they fill this many bytes.
_CACHE_BYTES = 2**31
_cache: dict[tuple[Source, "FileLayout | None", int], Tensor] = {}


def split_sources(
    folder: Path | None, held_out: float, seed: int, resumed: Sequence[str] | None = None
) -> tuple[list[Source], ...]:
    """Return the images to train on, and those held out: at least one of each.

    `resumed` names those of a run that is to go on.
    """
    if folder is not None and not folder.is_dir():
        raise ValueError(f"{folder} is not a folder; give a folder of sharp images, or none")
    sources: list[Source] = list(PHOTOGRAPHS if folder is None else images_in(folder))
    if resumed is not None and folder is not None:
        suffixes = {*FIRST_TRAINING_SUFFIXES, *(Path(name).suffix.lower() for name in resumed)}
        sources = [source for source in sources if Path(source).suffix.lower() in suffixes]
    if len(sources) < 2:
        raise ValueError(
            f"{folder} holds {len(sources)} image(s); training needs two, to hold one out"
        )
    shuffled = [sources[i] for i in np.random.default_rng(seed).permutation(len(sources))]
    count = min(max(1, round(held_out * len(sources))), len(sources) - 1)
    return shuffled[count:], shuffled[:count]


class FileLayout(NamedTuple):
    """How files are read that need not be photographs."""

    rank: int
    # The number of channels that are restored together, if they are.
    channels: int | None


def pixels_of(source: Source, layout: FileLayout | None = None) -> Tensor:
    """Read (1 or 3, H, W) with white at 1, or with a `layout` the file's own (C, *spatial)."""
    key = source, layout, 0 if isinstance(source, str) else source.stat().st_mtime_ns
    if (pixels := _cache.get(key)) is None:
        pixels = (
            photograph(source)
            if isinstance(source, str)
            else _read(source, layout or FileLayout(2, None))
        )
        pixels = pixels if layout or len(pixels) in (1, 3) else pixels.mean(0, keepdim=True)
        if layout and layout.channels not in (None, len(pixels)):
            raise ValueError(
                f"{source}: this run needs {layout.channels} channel(s), got {len(pixels)}; move "
                "it away"
            )
        if sum(kept.nbytes for kept in _cache.values()) < _CACHE_BYTES:
            _cache[key] = pixels
    return pixels


def window_of(pixels: Tensor, shape: Sequence[int], rng: np.random.Generator) -> Tensor:
    """Cut a random window from (C, *spatial), which is mirrored if it is too small."""
    for axis, side in enumerate(shape, start=1):
        length = pixels.shape[axis]
        start = int(rng.integers(min(0, length - side), max(0, length - side) + 1))
        if side <= length:
            pixels = pixels.narrow(axis, start, side)
        else:
            places = fourier.mirrored(torch.arange(start, start + side), length)
            pixels = pixels.index_select(axis, places)
    return pixels


def _read(path: Path, layout: FileLayout) -> Tensor:
    picture, rank = read_image(path), layout.rank
    axes, axis = picture.axes, picture.channel_axis
    if rank == 2 and layout.channels and axes == "ZYX":
        axes, axis = "CYX", 0
    if (axes if axis is None else axes[:axis] + axes[axis + 1 :]) != "ZYX"[-rank:]:
        advice = "give a 3-D --psf, or --channels all if the planes are bands, or " * (
            axes == "ZYX"
        )
        raise ValueError(
            f"{path}: this run needs {'stacks' if rank == 3 else '2-D images'}, got axes "
            f"{picture.axes}; {advice}move it away"
        )
    pixels = picture.pixels.astype(np.float32) / np.float32(picture.white)
    if not np.isfinite(pixels).all():
        raise ValueError(f"{path}: it holds NaN or infinity; move it away")
    pixels = pixels[None] if axis is None else np.moveaxis(pixels, axis, 0)
    return torch.from_numpy(np.ascontiguousarray(pixels))
