"""Reads and writes an image of any supported format."""

import os
from pathlib import Path

from .._common import checks
from .._common.public import public
from . import npy, photo, tiff
from .atomic import atomic_write
from .picture import Picture
from .suffixes import FORMATS, MAX_MEGAPIXELS

# By content, for a file's name often lies.
_READERS = {
    b"\x89PNG": photo.read_png,
    b"\xff\xd8\xff": photo.read_jpeg,
    b"\x93NUMPY": npy.read_npy,
    **dict.fromkeys((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), tiff.read_tiff),
}
_WRITERS = {
    "png": photo.write_png,
    "jpeg": photo.write_jpeg,
    "tiff": tiff.write_tiff,
    "npy": npy.write_npy,
}
_LIMITS = {"png": photo.require_png, "jpeg": photo.require_jpeg}


@public
def read_image(path: str | os.PathLike, *, max_megapixels: float = MAX_MEGAPIXELS) -> Picture:
    """Read a PNG, JPEG, TIFF or .npy file. One over `max_megapixels` is refused from its header.

    A file that is damaged or not supported raises `ValueError`, with its name and the cause.
    """
    checks.number("max_megapixels", max_megapixels)
    with open(path, "rb") as file:
        start = file.read(8)
        file.seek(0)
        reader = next((read for magic, read in _READERS.items() if start.startswith(magic)), None)
        if reader is None:
            raise ValueError(
                f"{path}: it is {'not a PNG, JPEG, TIFF or .npy file' if start else 'empty'}"
            )
        try:
            return reader(file, max_megapixels)
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from error
        except MemoryError:
            raise
        except Exception as error:  # Each codec has errors of its own.
            raise ValueError(f"{path}: it is damaged ({type(error).__name__}: {error})") from error


@public
def write_image(path: str | os.PathLike, picture: Picture, *, overwrite: bool = False) -> None:
    """Write a picture atomically, in the format that the suffix names.

    Pixels are stored as `picture.dtype`. A format that cannot hold them raises `ValueError`.
    """
    if not isinstance(picture, Picture):
        raise TypeError(
            f"picture must be a Picture, got {type(picture).__name__}; use "
            "dataclasses.replace(read_image(...), pixels=...) or Picture(pixels, axes, dtype)"
        )
    write = _WRITERS[check_format(path, picture)]
    with atomic_write(path, overwrite=overwrite) as file:
        write(file, picture)


def check_format(path: str | os.PathLike, picture: Picture) -> str:
    """The format for a path, if it can hold the picture."""
    name = FORMATS.get(Path(path).suffix.lower())
    if name is None:
        raise ValueError(f"path must end in one of {', '.join(FORMATS)}, got {os.fspath(path)!r}")
    if name in _LIMITS:
        _LIMITS[name](picture)
    return name
