"""The files that training reads."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from .._files.folders import images_in
from .._files.images import read_image
from .samples import PHOTOGRAPHS, photograph

Source = Path | str
# Release 1.0.0 read only these, so a run that it began must go on without any others.
_FIRST_SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".npy")
# Decoding takes longer than a step, so images are kept until they fill this many bytes.
_CACHE_BYTES = 2**31
_cache: dict[tuple[Source, int], Tensor] = {}


def split_sources(
    folder: Path | None, held_out: float, seed: int, resumed: Sequence[str] | None = None
) -> tuple[list[Source], ...]:
    """The images to train on, and those held out: at least one of each.

    `resumed` names those of a run that is to go on.
    """
    if folder is not None and not folder.is_dir():
        raise ValueError(f"{folder} is not a folder; give a folder of sharp images, or none")
    sources: list[Source] = list(PHOTOGRAPHS if folder is None else images_in(folder))
    if resumed is not None and folder is not None:
        suffixes = {*_FIRST_SUFFIXES, *(Path(name).suffix.lower() for name in resumed)}
        sources = [source for source in sources if Path(source).suffix.lower() in suffixes]
    if len(sources) < 2:
        raise ValueError(
            f"{folder} holds {len(sources)} image(s); training needs two, to hold one out"
        )
    shuffled = [sources[i] for i in np.random.default_rng(seed).permutation(len(sources))]
    count = min(max(1, round(held_out * len(sources))), len(sources) - 1)
    return shuffled[count:], shuffled[:count]


def pixels_of(source: Source) -> Tensor:
    """(1 or 3, H, W), with white at 1."""
    key = source, 0 if isinstance(source, str) else source.stat().st_mtime_ns
    if (pixels := _cache.get(key)) is None:
        pixels = photograph(source) if isinstance(source, str) else _read(source)
        if sum(kept.nbytes for kept in _cache.values()) < _CACHE_BYTES:
            _cache[key] = pixels
    return pixels


def _read(path: Path) -> Tensor:
    picture = read_image(path)
    if picture.axes not in ("YX", "YXS", "YXC", "CYX"):
        raise ValueError(
            f"{path}: training needs 2-D images, got axes {picture.axes}; move it away"
        )
    pixels = picture.pixels.astype(np.float32) / np.float32(picture.white)
    if not np.isfinite(pixels).all():
        raise ValueError(f"{path}: it holds NaN or infinity; move it away")
    axis = picture.channel_axis
    pixels = pixels[None] if axis is None else np.moveaxis(pixels, axis, 0)
    pixels = pixels if len(pixels) == 3 else pixels.mean(0, keepdims=True)
    return torch.from_numpy(np.ascontiguousarray(pixels))
