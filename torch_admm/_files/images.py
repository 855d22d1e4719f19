"""Reads and writes an image of any supported format."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, NamedTuple

from .._common import checks
from .._common.public import public
from . import bitmaps, cameras, fits, npy, photo, signatures, tiff, web
from .atomic import atomic_write
from .losses import losses
from .picture import Picture
from .suffixes import CAMERA_RAW, FORMATS, MAX_MEGAPIXELS


class _Codec(NamedTuple):
    read: Callable[[BinaryIO, float], Picture]
    write: Callable[[BinaryIO, Picture], None]
    # Raises if the format cannot hold a picture.
    require: Callable[[Picture], None] = lambda _: None


_CODECS = {
    "png": _Codec(photo.read_png, photo.write_png, photo.require_png),
    "jpeg": _Codec(photo.read_jpeg, photo.write_jpeg, photo.require_jpeg),
    "tiff": _Codec(tiff.read_tiff, tiff.write_tiff),
    "npy": _Codec(npy.read_npy, npy.write_npy),
    "bmp": _Codec(bitmaps.read_bmp, bitmaps.write_bmp, bitmaps.require_bmp),
    "netpbm": _Codec(bitmaps.read_netpbm, bitmaps.write_netpbm, bitmaps.require_netpbm),
    "webp": _Codec(web.read_webp, web.write_webp, web.require_webp),
    "avif": _Codec(web.read_avif, web.write_avif, web.require_avif),
    "fits": _Codec(fits.read_fits, fits.write_fits, fits.require_fits),
}
_READERS = {"heif": cameras.read_heif, **{name: codec.read for name, codec in _CODECS.items()}}


@public
def read_image(path: str | os.PathLike, *, max_megapixels: float = MAX_MEGAPIXELS) -> Picture:
    """Read PNG, JPEG, TIFF, BMP, WebP, AVIF, PGM, PPM, FITS, HEIC, camera raw or .npy.

    A file over `max_megapixels` is refused from its header. One that is damaged or not supported
    raises `ValueError`, with its name and the cause.
    """
    checks.number("max_megapixels", max_megapixels)
    with open(path, "rb") as file, blamed_on(path):
        start, suffix = file.read(signatures.LENGTH), Path(path).suffix.lower()
        file.seek(0)
        name = signatures.format_of(start)
        # Most raw files start as a TIFF does, with a small preview for its image.
        if start and suffix in CAMERA_RAW and name in ("tiff", None):
            return cameras.read_raw(file, max_megapixels)
        if name is not None:
            return _READERS[name](file, max_megapixels)
        if known := signatures.refused_name(start, suffix):
            raise ValueError(f"it is {known}, which is not read; convert it to TIFF or PNG")
        raise ValueError(
            "it is not a PNG, JPEG, TIFF or other known image" if start else "it is empty"
        )


@contextmanager
def blamed_on(path: str | os.PathLike) -> Iterator[None]:
    """Whatever goes wrong in reading becomes a `ValueError` with the file's name."""
    try:
        yield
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
    It warns if clipping loses signal, or if a part of the original file is left out.
    """
    if not isinstance(picture, Picture):
        raise TypeError(
            f"picture must be a Picture, got {type(picture).__name__}; use "
            "dataclasses.replace(read_image(...), pixels=...) or Picture(pixels, axes, dtype)"
        )
    name = check_format(path, picture)
    with atomic_write(path, overwrite=overwrite) as file:
        _CODECS[name].write(file, picture)
    for loss in losses(picture, name):
        checks.warn(loss, UserWarning)


def check_format(path: str | os.PathLike, picture: Picture) -> str:
    """The format for a path, if it can hold the picture."""
    name = FORMATS.get(Path(path).suffix.lower())
    if name is None:
        raise ValueError(f"path must end in one of {', '.join(FORMATS)}, got {os.fspath(path)!r}")
    _CODECS[name].require(picture)
    return name
