"""The TensorBoard log of one file."""

import itertools
import re
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import torch

from .. import Progress
from .._blind.estimate import Finding
from .._files.picture import Picture
from .._training.logger import TensorBoardLogger
from .jobs import Job


@contextmanager
def logging(
    job: Job, options: Namespace, picture: Picture, reference: Picture | None, found: Finding | None
) -> Iterator[Callable[[Progress], None] | None]:
    """Provide a callback that logs each tile and each plane under a prefix of its own."""
    if options.tensorboard is None:
        yield None
        return
    from torch.utils.tensorboard import SummaryWriter

    target = None
    if reference:
        pixels = reference.pixels.astype(np.float32) * (picture.white / reference.white)
        target = torch.from_numpy(
            np.moveaxis(pixels, -1, 0) if "S" in picture.axes else pixels[None]
        )
    solves = itertools.count()
    loggers: list[TensorBoardLogger] = []

    def log(progress: Progress) -> None:
        if progress.iteration == 1:
            whole = target is not None and target.shape == progress.x.shape[1:]
            prefix = f"admm_{number}" if (number := next(solves)) else "admm"
            loggers[:] = [
                TensorBoardLogger(
                    writer, target if whole else None, peak=picture.white, prefix=prefix
                )
            ]
        loggers[0](progress)

    with SummaryWriter(_encodable(options.tensorboard / job.name)) as writer:
        if found is not None:
            writer.add_image("psf/estimate", found.psf / found.psf.max(), 0, dataformats="HW")
            writer.add_scalar("psf/confidence", found.confidence, 0)
        yield log


def _encodable(path: Path) -> str:
    """Spell out the bytes of a name that is not UTF-8, which TensorBoard refuses."""
    return re.sub("[\udc80-\udcff]", lambda bad: f"%{ord(bad[0]) & 0xFF:02X}", str(path))
