"""WebP and AVIF."""

import io
import struct
from typing import Any, BinaryIO

import imagecodecs
import numpy as np
from PIL import AvifImagePlugin, WebPImagePlugin

from . import photo, xmp
from .picture import Picture, check_size, on_full_range

_LARGEST_WEBP = 16383
_AVIF_QUALITY = 95
# The box that names the primaries and the transfer curve. Such boxes come within so many bytes.
_NCLX, _HEADER = b"colrnclx", 2**16


def read_webp(file: BinaryIO, max_megapixels: float) -> Picture:
    image = _still(WebPImagePlugin.WebPImageFile(file), max_megapixels)
    return photo.from_pillow(np.asarray(image), image.info, image.getexif())


def read_avif(file: BinaryIO, max_megapixels: float) -> Picture:
    image = _still(AvifImagePlugin.AvifImageFile(file), max_megapixels)
    file.seek(0)
    data = file.read()
    # Pillow would cut 10 and 12 bits to 8. The codec's own header has a flag for each.
    flags = data[data.index(b"av1C") + 6]
    if flags & 0x40:
        samples = on_full_range(imagecodecs.avif_decode(data), 4095 if flags & 0x20 else 1023)
    else:
        samples = np.asarray(image)
    at = data.find(_NCLX, 0, _HEADER)
    codes = photo.unusual(struct.unpack_from(">HH", data, at + len(_NCLX))) if at > 0 else None
    dropped = heif_companions(data)
    return photo.from_pillow(samples, image.info, image.getexif(), dropped=dropped, cicp=codes)


def heif_companions(data: bytes) -> list[str]:
    """Name what a HEIF holds beside its picture, such as ISO's gain map of the type `tmap`."""
    found = xmp.companions(data)
    return found + ["gain map"] * (b"\0\0tmap" in data[:_HEADER] and "gain map" not in found)


def write_webp(file: BinaryIO, picture: Picture) -> None:
    # For a lossless file, quality is only the effort spent.
    _write(file, picture, "WEBP", lossless=True, exact=True, quality=25, method=2)


def write_avif(file: BinaryIO, picture: Picture) -> None:
    _write(file, picture, "AVIF", quality=_AVIF_QUALITY, subsampling="4:4:4", speed=8)


def require_webp(picture: Picture) -> None:
    small = max(picture.pixels.shape) <= _LARGEST_WEBP
    photo.require("WebP", picture, small and photo.is_plain(picture, np.uint8))


def require_avif(picture: Picture) -> None:
    photo.require("AVIF", picture, photo.is_plain(picture, np.uint8))


def _still(image: Any, max_megapixels: float) -> Any:
    check_size(image.width * image.height, max_megapixels)
    photo.refuse_animation(image)
    return image


def _write(file: BinaryIO, picture: Picture, name: str, **options: Any) -> None:
    options |= {key: picture.metadata[key] for key in ("exif", "xmp") if key in picture.metadata}
    encoded = io.BytesIO()
    photo.to_pillow(picture).save(encoded, name, icc_profile=picture.icc_profile, **options)
    at = encoded.getvalue().find(_NCLX, 0, _HEADER)
    if name == "AVIF" and at > 0 and (codes := picture.metadata.get("cicp")):
        struct.pack_into(">HH", encoded.getbuffer(), at + len(_NCLX), *codes)
    file.write(encoded.getbuffer())
