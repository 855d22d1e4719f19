"""The picture of one job, or with `--merge` its frames."""

import dataclasses
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from .._files.images import blamed_on, loaded, opened, read_image
from .._files.pages import volume_of
from .._files.picture import Picture, check_size
from .jobs import Job

# Several volumes with fewer values than this are read at once.
_FEW_VALUES = 2**20


@contextmanager
def frames_of(job: Job, options: Namespace, series: int | None) -> Iterator[list[Picture]]:
    """Read a job's one picture or several frames. The pixels of a large one may stay on disk."""
    limit = options.max_megapixels
    with opened(job.source, limit, series) as first:
        is_whole = options.merge or options.planes or options.factor > 1 or options.psf == "auto"
        if is_whole or first.pixels.size <= min(_FEW_VALUES, 1e6 * limit):
            with blamed_on(job.source):
                first = loaded(first, limit)
        flag, frames = "--planes" if options.planes else "--merge", [first]
        if options.planes:
            check_size(volume_of(first.pixels.shape, first.axes) * (1 + len(job.others)), limit)
        for path in job.others:
            frames.append(other := read_image(path, max_megapixels=limit, series=series))
            if (other.axes, other.pixels.shape) != (first.axes, first.pixels.shape):
                raise ValueError(
                    f"{flag} needs frames of one shape, {first.axes} {first.pixels.shape}, but "
                    f"{path} has {other.axes} {other.pixels.shape}; crop it or leave it out"
                )
        if options.planes:
            yield [_stacked(frames)]
        else:
            yield _pages(first) if options.merge and not job.others else frames


def _stacked(planes: list[Picture]) -> Picture:
    first = planes[0]
    if not first.axes.startswith("YX") or {plane.dtype for plane in planes} != {first.dtype}:
        raise ValueError(
            f"--planes needs single planes of one type, got the axes {first.axes} and "
            f"{sorted({str(plane.dtype) for plane in planes})}; leave out the files that differ"
        )
    alphas = [plane.alpha for plane in planes if plane.alpha is not None]
    return dataclasses.replace(
        first,
        pixels=np.stack([plane.pixels for plane in planes]),
        axes="Z" + first.axes,
        alpha=np.stack(alphas) if len(alphas) == len(planes) else None,
    )


def _pages(first: Picture) -> list[Picture]:
    """Take each time or page of a picture as a frame."""
    axis = next((first.axes.index(letter) for letter in "TZ" if letter in first.axes), None)
    if axis is None:
        raise ValueError(
            f"--merge needs several files, or one with times or pages, got the axes {first.axes}; "
            "name all the frames, or their folder"
        )
    axes = first.axes[:axis] + first.axes[axis + 1 :]
    alpha = None if first.alpha is None else first.alpha.take(0, axis)
    plain = dataclasses.replace(
        first, axes=axes, alpha=alpha, spacing=first.spacing if "Z" in axes else None
    )
    return [dataclasses.replace(plain, pixels=page) for page in np.moveaxis(first.pixels, axis, 0)]
