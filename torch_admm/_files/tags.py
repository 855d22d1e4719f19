"""What a TIFF says in words, of its place on the map, and of the camera."""

import struct
from typing import Any, BinaryIO

import numpy as np
from PIL import Image, TiffImagePlugin

# The document's name, the description, make, model, date, artist and copyright. EXIF has them too.
_WORDS = 269, 270, 271, 272, 306, 315, 33432
_DESCRIPTION = 270
# GeoTIFF's, then GDAL's metadata, its value for no data, and a satellite's camera model.
_GEOGRAPHY = 33550, 33922, 34264, 34735, 34736, 34737, 42112, 42113, 50844
_NO_DATA = 42113
# EXIF and GPS. tifffile writes no pointers to them, so the free code below each holds its place.
_DIRECTORIES = 34665, 34853
_LONG = 4


def kept_from(tiff: Any, page: Any, file: BinaryIO) -> dict[str, Any]:
    exif, is_layout = Image.Exif(), tiff.is_ome or tiff.is_imagej or tiff.is_shaped
    for code in _WORDS:
        text = page.tags.valueof(code)
        if isinstance(text, str) and text and not (code == _DESCRIPTION and is_layout):
            exif[code] = text.encode()
    dropped = []
    if any(code in page.tags for code in _DIRECTORIES) and tiff.is_bigtiff:
        dropped.append("EXIF")
    elif any(code in page.tags for code in _DIRECTORIES):
        stored = Image.Exif()
        file.seek(0)
        stored.load_from_fp(file)
        exif.update({code: stored.get_ifd(code) for code in _DIRECTORIES if code in stored})
    geography = [
        (tag.code, int(tag.dtype), tag.count, _plain(tag.value), True)
        for tag in page.tags
        if tag.code in _GEOGRAPHY
    ]
    return {"exif": len(exif) and exif.tobytes(), "geography": geography, "dropped": dropped}


def no_data(page: Any, samples: np.ndarray) -> tuple[float, np.ndarray] | None:
    """Return GDAL's value for missing data, and where that stands."""
    try:
        value = float(str(page.tags.valueof(_NO_DATA)).replace(",", "."))
    except ValueError:
        return None
    stored = samples.dtype.type(value) if samples.dtype.kind == "f" else value
    where = np.isnan(samples) if np.isnan(value) else samples == stored
    return (value, where) if where.any() else None


def has_no_data(page: Any) -> bool:
    return _NO_DATA in page.tags


def to_write(kept: dict[str, Any], *, with_directories: bool) -> tuple[bytes | None, list[tuple]]:
    """Return the description, and the other tags as tifffile takes them."""
    exif = _exif(kept)
    words = {code: as_bytes(exif[code]) for code in _WORDS if isinstance(exif.get(code), str)}
    description = words.pop(_DESCRIPTION, None)
    tags: list[tuple] = [(code, "s", 0, text, True) for code, text in words.items()]
    if with_directories:
        tags += [(code - 1, _LONG, 1, 0, True) for code in _DIRECTORIES if exif.get_ifd(code)]
    return description, [*tags, *kept.get("geography", ())]


def append_directories(file: BinaryIO, kept: dict[str, Any], page: Any, byteorder: str) -> None:
    """Append the EXIF directories to a classic TIFF that has the tags of `to_write`."""
    exif = _exif(kept)
    for code in (code for code in _DIRECTORIES if code - 1 in page.tags):
        start = b"II*\0\0\0\0\0" if byteorder == "<" else b"MM\0*\0\0\0\0"
        directory = TiffImagePlugin.ImageFileDirectory_v2(start, group=code)
        # An offset into the old file would point at nothing.
        directory.update({k: v for k, v in exif.get_ifd(code).items() if k != 0xA005})
        end = file.seek(0, 2)
        end += file.write(bytes(end % 2))
        file.write(directory.tobytes(end))
        file.seek(page.tags[code - 1].offset)
        file.write(struct.pack(f"{byteorder}HHII", code, _LONG, 1, end))


def as_bytes(text: str) -> bytes:
    """Encode a text as Latin-1, which Pillow reads, though it writes all but ASCII as ?."""
    return text.encode("latin-1", "replace")


def _exif(kept: dict[str, Any]) -> Image.Exif:
    exif = Image.Exif()
    if "exif" in kept:
        exif.load(kept["exif"])
    return exif


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return tuple(value.ravel().tolist())
    return value.encode() if isinstance(value, str) else value
