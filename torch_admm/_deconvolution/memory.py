"""Whether a solve will fit, which is known before it starts."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from .methods.base import Method
from .tiling import Tile

_LIMITS_OF_CONTAINERS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def require_room(method: Method, tiles: list[Tile]) -> None:
    """Refuse tiles that cannot fit in memory, as happens where the PSF is as large as they are."""
    frame, options = method.frame, method.options
    if frame.device.type != "cpu":
        return
    sides = [max(len(tile[axis].read) for tile in tiles) for axis in range(len(frame.shape))]
    values = method.values_held(sides) * frame.channels * options.factor ** len(sides)
    needed, room = values * frame.solved_dtype.itemsize, min(_limits(), default=math.inf)
    if needed > room:
        other = "leave out prior and model" if method.optics.is_deep else "crop the PSF"
        raise ValueError(
            f"a tile of {tuple(sides)} under a psf of {tuple(method.optics.size)} needs about "
            f"{needed / 1e9:.1f} GB with the method {method.name!r}, and there are "
            f"{room / 1e9:.1f}; {other}, or pass a smaller tile"
        )


def _limits() -> Iterator[float]:
    """Yield those memory limits of the machine, container and process that are stated."""
    with suppress(AttributeError, ValueError, OSError):
        yield os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    for path in _LIMITS_OF_CONTAINERS:
        with suppress(ValueError, OSError):
            yield int(Path(path).read_text())
    with suppress(ImportError):
        import resource

        if (limit := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            yield limit
