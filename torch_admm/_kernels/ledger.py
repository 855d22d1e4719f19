"""The work that all processes have done in plain torch since a kernel was last compiled.

It is a file beside the kernels, with a byte for each unit of work. Appending and deleting are
atomic, so processes need no lock, and there is no content that could be damaged. Where the file
cannot be written, kernels could not be stored either, so that earlier work counts for nothing.
"""

import functools
from contextlib import suppress
from pathlib import Path

from .folder import cache_folder, is_writable


@functools.cache
def _path() -> Path | None:
    return cache_folder() / "work" if is_writable(cache_folder()) else None


def add(units: int) -> None:
    if (path := _path()) is not None:
        with suppress(OSError), open(path, "ab", buffering=0) as file:
            file.write(bytes(units))


def balance() -> int:
    if (path := _path()) is not None:
        with suppress(OSError):
            return path.stat().st_size
    return 0


def spend() -> bool:
    """Clear the ledger. Of many processes that try at once, only one succeeds."""
    if (path := _path()) is not None:
        with suppress(OSError):
            path.unlink()
            return True
    return False
