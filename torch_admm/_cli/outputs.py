"""Where a job's result is put together, and how it gets its name."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from .._common import checks
from .._files import ome_zarr
from .._files.atomic import atomic_write, check_writable, scratch_in
from .._files.extras import imported
from .._files.images import check_format
from .._files.losses import losses
from .._files.pages import Spool, page_rank
from .._files.picture import Picture
from .._files.suffixes import FORMATS, suffix_of
from .jobs import Job
from .terminal import FlagError

# Others are compressed, and are only sure to need this share of their pixels' bytes.
_UNCOMPRESSED, _LEAST_SHARE = ("tiff", "npy", "bmp", "netpbm", "fits"), 0.01


class Output(ExitStack):
    """A large result goes straight into its Zarr, or else by way of a scratch file."""

    def __init__(self, job: Job, options: Namespace) -> None:
        super().__init__()
        self.job, self.options, self.is_in_place = job, options, False
        self.format = FORMATS[suffix_of(job.target)]

    def array_for(self, picture: Picture) -> Any:
        """Make the array that takes a large result, or none if it is best kept in memory."""
        options, target = self.options, self.job.target
        if options.merge or options.factor > 1:
            return None
        if self.format == "zarr":
            stored, self.is_in_place = picture.as_float() if options.float else picture, True
            how = {"overwrite": options.overwrite, "resume": options.resume}
            return self.enter_context(ome_zarr.writing(target, stored, **how))
        dtype = picture.as_float().dtype
        if isinstance(picture.pixels, np.ndarray):
            return np.empty(picture.pixels.shape, dtype) if options.scheduler else None
        check_writable(target, picture.pixels.size * (dtype.itemsize + picture.dtype.itemsize))
        # The folder for temporary files may be small, or be memory itself.
        target.parent.mkdir(parents=True, exist_ok=True)
        file = self.enter_context(scratch_in(target.parent))
        return Spool(file, picture.pixels.shape, dtype, page_rank(picture.axes))

    def settled(self, picture: Picture, *, is_unchanged: bool) -> bool:
        """Tell whether a result needs no writing, as it is in its Zarr or copies the input."""
        job, options = self.job, self.options
        is_same = FORMATS.get(suffix_of(job.source)) == self.format != "zarr"
        is_same &= suffix_of(job.source).endswith(".gz") == suffix_of(job.target).endswith(".gz")
        if self.is_in_place:
            for loss in losses(picture, self.format):
                checks.warn(loss, UserWarning)
        elif is_unchanged and is_same and not options.float and options.series is None:
            # Compressing it again would lose a little.
            with atomic_write(job.target, overwrite=options.overwrite) as copy:
                copy.write(job.source.read_bytes())
        else:
            return False
        return True


def check_room(target: Path, picture: Picture | None = None) -> None:
    """Raise now what writing would raise later."""
    size = 1
    if picture is not None:
        is_plain = check_format(target, picture) in _UNCOMPRESSED and target.suffix != ".gz"
        size = int((1 if is_plain else _LEAST_SHARE) * picture.pixels.size * picture.dtype.itemsize)
    is_zarr = suffix_of(target) == ".zarr"
    check_writable(target / ".zgroup" if is_zarr and target.is_dir() else target, size)


@contextmanager
def cluster(options: Namespace) -> Iterator[Any]:
    """Connect to the cluster of `--scheduler`, if there is one."""
    if not options.scheduler:
        yield None
        return
    distributed = imported("distributed", "dask", "--scheduler")
    try:
        client = distributed.Client(options.scheduler, set_as_default=False)
    except (OSError, ValueError) as error:
        raise FlagError(
            f"--scheduler {options.scheduler} does not answer ({error}); start one with `dask "
            "scheduler`, and give its address as tcp://HOST:PORT"
        ) from error
    with client:
        yield client
