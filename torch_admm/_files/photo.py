"""PNG and JPEG."""

import io
import struct
import zlib
from typing import Any, BinaryIO

import imagecodecs
import numpy as np
from PIL import ExifTags, Image, JpegImagePlugin, PngImagePlugin

from .picture import Picture, check_size, from_samples, to_samples, upright

_JPEG_QUALITY = 95
# They say what the values mean, and do not depend on the layout of the pixels.
_COLOUR_CHUNKS = (b"gAMA", b"cHRM", b"sRGB", b"cICP")
_AFTER_HEADER = 33


def read_png(file: BinaryIO, max_megapixels: float) -> Picture:
    # Image.open would apply Pillow's own size limit, which only a global can change.
    header = PngImagePlugin.PngImageFile(file)
    check_size(header.width * header.height, max_megapixels)
    if getattr(header, "n_frames", 1) > 1:
        raise ValueError("it is an animated PNG; save its frames as separate files or as a TIFF")
    file.seek(0)
    data = file.read()
    chunks = _chunks(data)
    # Pillow would cut 16-bit colour to 8 bits. libpng also expands palettes and transparency.
    samples = imagecodecs.png_decode(data)
    exif = Image.Exif()
    if found := chunks.get(b"eXIf") or header.info.get("exif"):
        exif.load(found)
    colour = "rgb" if samples.ndim == 3 and samples.shape[2] > 2 else "grey"
    kept = {name: chunks[name] for name in _COLOUR_CHUNKS if name in chunks}
    return _picture(samples, colour, header.info, exif, png_chunks=kept)


def read_jpeg(file: BinaryIO, max_megapixels: float) -> Picture:
    image = JpegImagePlugin.JpegImageFile(file)
    check_size(image.width * image.height, max_megapixels)
    colour = {"L": "grey", "RGB": "rgb", "CMYK": "cmyk"}[image.mode]
    return _picture(np.asarray(image), colour, image.info, image.getexif())


def write_png(file: BinaryIO, picture: Picture) -> None:
    require_png(picture)
    data = imagecodecs.png_encode(to_samples(picture)[0], level=4)
    chunks = dict(picture.metadata.get("png_chunks", {}))
    if picture.icc_profile:
        chunks[b"iCCP"] = b"ICC profile\0\0" + zlib.compress(picture.icc_profile)
        chunks.pop(b"sRGB", None)
    if dpi := picture.metadata.get("dpi"):
        chunks[b"pHYs"] = struct.pack(">IIB", *(min(round(d / 0.0254), 2**31 - 1) for d in dpi), 1)
    if exif := picture.metadata.get("exif"):
        chunks[b"eXIf"] = exif.removeprefix(b"Exif\0\0")
    file.write(data[:_AFTER_HEADER])
    for name, body in chunks.items():
        file.write(struct.pack(">I", len(body)) + name + body)
        file.write(struct.pack(">I", zlib.crc32(name + body)))
    file.write(data[_AFTER_HEADER:])


def write_jpeg(file: BinaryIO, picture: Picture) -> None:
    require_jpeg(picture)
    samples = to_samples(picture)[0]
    mode = {"grey": "L", "rgb": "RGB", "cmyk": "CMYK"}[picture.colour]
    image = Image.frombytes(mode, (samples.shape[1], samples.shape[0]), samples.tobytes())
    extras = {name: picture.metadata[name] for name in ("dpi", "exif") if name in picture.metadata}
    if max(extras.get("dpi", [0])) >= 2**16:
        del extras["dpi"]  # A microscope's resolution does not fit the field.
    encoded = io.BytesIO()
    image.save(
        encoded,
        "JPEG",
        quality=_JPEG_QUALITY,
        subsampling=0,
        icc_profile=picture.icc_profile,
        **extras,
    )
    file.write(encoded.getbuffer())


def require_png(picture: Picture) -> None:
    extra = 0 if picture.alpha is None else picture.alpha.shape[-1]
    fits = picture.dtype in (np.uint8, np.uint16) and picture.colour != "cmyk" and extra <= 1
    _require("PNG", picture, fits and not picture.metadata.get("premultiplied"))


def require_jpeg(picture: Picture) -> None:
    _require("JPEG", picture, picture.dtype == np.uint8 and picture.alpha is None)


def _require(name: str, picture: Picture, fits: bool) -> None:
    if not fits or picture.axes != ("YX" if picture.colour == "grey" else "YXS"):
        alpha = "" if picture.alpha is None else " and alpha"
        raise ValueError(
            f"{name} cannot hold {picture.dtype} {picture.colour}{alpha} with axes {picture.axes} "
            "without loss; write a .tif"
        )


def _picture(
    samples: np.ndarray, colour: str, info: dict, exif: Image.Exif, **kept: Any
) -> Picture:
    axes = "YXS"[: samples.ndim]
    orientation = exif.pop(ExifTags.Base.Orientation, 1)
    if len(exif):
        kept["exif"] = exif.tobytes()
    if all(value > 0 for value in info.get("dpi", [0])):
        kept["dpi"] = tuple(map(float, info["dpi"]))[:: -1 if orientation in (5, 6, 7, 8) else 1]
    samples = upright(samples, axes, orientation)
    return from_samples(samples, axes, colour, icc_profile=info.get("icc_profile"), metadata=kept)


def _chunks(data: bytes) -> dict[bytes, bytes]:
    """The chunks other than pixel data, which may come before or after it."""
    found, position = {}, 8
    while position + 12 <= len(data):
        length, name = struct.unpack_from(">I4s", data, position)
        if name != b"IDAT":
            found[name] = data[position + 8 : position + 8 + length]
        position += length + 12
    if b"IEND" not in found:
        raise ValueError("the PNG is cut short; copy it again")
    return found
