"""`--merge`: the frames of one job."""

import dataclasses
from argparse import Namespace

import numpy as np

from .._files.images import read_image
from .._files.picture import Picture
from .jobs import Job


def frames_of(job: Job, options: Namespace) -> list[Picture]:
    """One picture, unless they are to be merged: then each file, or each page of the only one."""
    paths = (job.source, *job.others)
    first, *others = (read_image(path, max_megapixels=options.max_megapixels) for path in paths)
    for path, other in zip(job.others, others, strict=True):
        if (other.axes, other.pixels.shape) != (first.axes, first.pixels.shape):
            raise ValueError(
                f"--merge needs frames of one shape, {first.axes} {first.pixels.shape}, but {path} "
                f"has {other.axes} {other.pixels.shape}; crop it or leave it out"
            )
    if others or not options.merge:
        return [first, *others]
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
