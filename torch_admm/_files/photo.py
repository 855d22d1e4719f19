"""PNG and JPEG, and what all formats for photographs share."""

import io
import struct
import zlib
from collections.abc import Iterator
from typing import Any, BinaryIO

import imagecodecs
import numpy as np
from PIL import ExifTags, Image, JpegImagePlugin, MpoImagePlugin, PngImagePlugin

from . import tags, xmp
from .losses import LONGEST_JPEG_XMP
from .picture import Picture, check_size, from_samples, to_samples, upright

_JPEG_QUALITY = 95
# They say what the values mean, and do not depend on the layout of the pixels.
_COLOUR_CHUNKS = (b"gAMA", b"cHRM", b"sRGB", b"cICP")
_TEXT_CHUNKS = (b"tEXt", b"zTXt", b"iTXt")
_AFTER_HEADER = 33
_XMP_KEYWORD = b"XML:com.adobe.xmp\0"
_MPO_ENTRIES = 0xB002


def read_png(file: BinaryIO, max_megapixels: float) -> Picture:
    # Image.open would apply Pillow's own size limit, which only a global can change.
    header = PngImagePlugin.PngImageFile(file)
    check_size(header.width * header.height, max_megapixels)
    refuse_animation(header)
    file.seek(0)
    data = file.read()
    chunks = _chunks(data)
    # Pillow would cut 16-bit colour to 8 bits. libpng also expands palettes and transparency.
    samples = imagecodecs.png_decode(data)
    exif = Image.Exif()
    if found := chunks.get(b"eXIf") or header.info.get("exif"):
        exif.load(found)
    if text := chunks.get(b"iTXt"):
        text = text.removeprefix(_XMP_KEYWORD)
        packet = text[2:].split(b"\0", 2)[2]
        header.info["xmp"] = zlib.decompressobj().decompress(packet, 2**26) if text[0] else packet
    kept = {name: chunks[name] for name in _COLOUR_CHUNKS if name in chunks}
    codes = unusual(tuple(kept.pop(b"cICP")[:2])) if b"cICP" in kept else None
    texts = [each for each in _all_chunks(data) if each[0] in _TEXT_CHUNKS and _is_text(each[1])]
    return from_pillow(samples, header.info, exif, png_chunks=kept, png_text=texts, cicp=codes)


def read_jpeg(file: BinaryIO, max_megapixels: float) -> Picture:
    image = JpegImagePlugin.JpegImageFile(file)
    check_size(image.width * image.height, max_megapixels)
    colour = {"L": "grey", "RGB": "rgb", "CMYK": "cmyk"}[image.mode]
    samples, exif = np.asarray(image), image.getexif()
    comment = b"\n".join(body for name, body in image.applist if name == "COM")
    dropped = _beside_jpeg(file, image.info)
    return from_pillow(samples, image.info, exif, colour, dropped=dropped, comment=comment)


def write_png(file: BinaryIO, picture: Picture) -> None:
    data = imagecodecs.png_encode(to_samples(picture)[0], level=4)
    chunks = dict(picture.metadata.get("png_chunks", {}))
    if picture.icc_profile:
        chunks[b"iCCP"] = b"ICC profile\0\0" + zlib.compress(picture.icc_profile)
        chunks.pop(b"sRGB", None)
    if dpi := picture.metadata.get("dpi"):
        chunks[b"pHYs"] = struct.pack(">IIB", *(min(round(d / 0.0254), 2**31 - 1) for d in dpi), 1)
    if exif := picture.metadata.get("exif"):
        chunks[b"eXIf"] = exif.removeprefix(b"Exif\0\0")
    if packet := picture.metadata.get("xmp"):
        chunks[b"iTXt"] = _XMP_KEYWORD + bytes(4) + packet
    if codes := picture.metadata.get("cicp"):
        chunks[b"cICP"] = bytes((*codes, 0, 1))  # RGB, over the full range.
    if comment := picture.metadata.get("comment"):
        chunks[b"tEXt"] = b"Comment\0" + comment.replace(b"\0", b"")
    file.write(data[:_AFTER_HEADER])
    for name, body in (*chunks.items(), *picture.metadata.get("png_text", ())):
        file.write(struct.pack(">I", len(body)) + name + body)
        file.write(struct.pack(">I", zlib.crc32(name + body)))
    file.write(data[_AFTER_HEADER:])


def write_jpeg(file: BinaryIO, picture: Picture) -> None:
    names = "dpi", "exif", "xmp", "comment"
    extras = {key: picture.metadata[key] for key in names if key in picture.metadata}
    if len(extras.get("comment", "")) > LONGEST_JPEG_XMP:
        del extras["comment"]
    if len(extras.get("xmp", "")) > LONGEST_JPEG_XMP:
        del extras["xmp"]
    if max(extras.get("dpi", [0])) >= 2**16:
        del extras["dpi"]  # A microscope's resolution does not fit the field.
    encoded = io.BytesIO()
    to_pillow(picture).save(
        encoded,
        "JPEG",
        quality=_JPEG_QUALITY,
        subsampling=0,
        icc_profile=picture.icc_profile,
        **extras,
    )
    file.write(encoded.getbuffer())


def require_png(picture: Picture) -> None:
    require("PNG", picture, is_plain(picture, np.uint8, np.uint16))


def require_jpeg(picture: Picture) -> None:
    require("JPEG", picture, picture.dtype == np.uint8 and picture.alpha is None)


def is_plain(picture: Picture, *dtypes: type) -> bool:
    """Tell whether a picture is grey or RGB in one of those types, with at most straight alpha."""
    extra = 0 if picture.alpha is None else picture.alpha.shape[-1]
    fits = picture.dtype in dtypes and picture.colour != "cmyk" and extra <= 1
    return fits and not picture.metadata.get("premultiplied")


def require(name: str, picture: Picture, fits: bool) -> None:
    if not fits or picture.axes != ("YX" if picture.colour == "grey" else "YXS"):
        alpha = "" if picture.alpha is None else " and alpha"
        raise ValueError(
            f"{name} cannot hold {picture.dtype} {picture.colour}{alpha} with axes {picture.axes} "
            "without loss; write a .tif"
        )


def unusual(codes: tuple[int, ...]) -> tuple[int, ...] | None:
    """Return the primaries and curve by ITU-T H.273, unless they are sRGB's or not stated."""
    return None if codes[0] in (1, 2) and codes[1] in (2, 13) else tuple(map(int, codes))


def refuse_animation(image: Image.Image) -> None:
    if getattr(image, "n_frames", 1) > 1:
        raise ValueError(
            f"it is an animated {image.format}; save its frames as separate files or as a TIFF"
        )


def further_frames(count: int) -> list[str]:
    return ["second frame" if count == 1 else f"{count} further frames"] if count > 0 else []


def from_pillow(
    samples: np.ndarray, info: dict, exif: Image.Exif, colour: str | None = None, **kept: Any
) -> Picture:
    """Make a picture from samples as they are stored, and what Pillow found beside them."""
    axes = "YXS"[: samples.ndim]
    colour = colour or ("rgb" if samples.ndim == 3 and samples.shape[2] > 2 else "grey")
    kept["xmp"] = xmp.cleaned(info.get("xmp"), upright=ExifTags.Base.Orientation in exif)
    orientation = exif.pop(ExifTags.Base.Orientation, 1)
    for code, value in list(exif.items()):
        if isinstance(value, str):
            exif[code] = tags.as_bytes(value)
    if len(exif):
        kept["exif"] = exif.tobytes()
    if all(value > 0 for value in info.get("dpi", [0])):
        kept["dpi"] = tuple(map(float, info["dpi"]))[:: -1 if orientation in (5, 6, 7, 8) else 1]
    samples = upright(samples, axes, orientation)
    kept = {name: value for name, value in kept.items() if value}
    profile = info.get("icc_profile") or None
    return from_samples(samples, axes, colour, icc_profile=profile, metadata=kept)


def to_pillow(picture: Picture) -> Image.Image:
    samples = to_samples(picture)[0]
    mode = {"grey": "L", "rgb": "RGB", "cmyk": "CMYK"}[picture.colour]
    mode += "A" * (picture.alpha is not None)
    return Image.frombytes(mode, (samples.shape[1], samples.shape[0]), samples.tobytes())


def _beside_jpeg(file: BinaryIO, info: dict) -> list[str]:
    """Name a JPEG's further frames, such as a gain map. A camera's preview is no loss."""
    file.seek(0)
    if "mp" not in info:
        return xmp.companions(info.get("xmp", b""))
    found = xmp.companions(file.read())
    file.seek(0)
    try:
        entries = (MpoImagePlugin.MpoImageFile(file).mpinfo or {})[_MPO_ENTRIES][1:]
    except (SyntaxError, ValueError):  # An editor cut off the frames, and left their index.
        return found
    count = sum("Thumbnail" not in entry["Attribute"]["MPType"] for entry in entries)
    return found + further_frames(count - ("gain map" in found))


def _chunks(data: bytes) -> dict[bytes, bytes]:
    """Collect one PNG chunk of each kind, and of the texts only XMP."""
    found = {n: body for n, body in _all_chunks(data) if n != b"iTXt" or not _is_text(body)}
    if b"IEND" not in found:
        raise ValueError("the PNG is cut short; copy it again")
    return found


def _all_chunks(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    """Yield the PNG chunks other than pixel data, which may come before or after it."""
    position = 8
    while position + 12 <= len(data):
        length, name = struct.unpack_from(">I4s", data, position)
        if name != b"IDAT":
            yield name, data[position + 8 : position + 8 + length]
        position += length + 12


def _is_text(body: bytes) -> bool:
    """Tell plain text from XMP and EXIF, which are written afresh for their orientation."""
    return not body.startswith((_XMP_KEYWORD, b"Raw profile type exif\0"))
