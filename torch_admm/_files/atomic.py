"""Writes a file whole or not at all."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO


@contextmanager
def atomic_write(path: str | os.PathLike, *, overwrite: bool) -> Iterator[BinaryIO]:
    """A file that takes the name `path` only once it is complete."""
    path = Path(path)
    taken = FileExistsError(f"{path} already exists; choose another path or allow overwriting")
    if not overwrite and os.path.lexists(path):
        raise taken
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with open(partial, "x+b") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if not overwrite:
            try:
                # Unlike a rename, a link fails if someone else has taken the name meanwhile.
                os.link(partial, path)
                return
            except OSError:  # Or the file system has no links.
                if os.path.lexists(path):
                    raise taken from None
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)
