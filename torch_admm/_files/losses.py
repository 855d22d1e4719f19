"""What writing a picture in some format would lose."""

import numpy as np

from .picture import Picture

# Ringing at a white edge passes the range by a little, and is better clipped. A photograph's
# highlights are meant to end at white, so 8 bits get more room.
_HARMLESS, _HARMLESS_IN_8_BITS = 0.05, 0.5
_DESCRIBED = ("png", "jpeg", "tiff", "webp", "avif")
# A JPEG's segment holds no more.
LONGEST_JPEG_XMP = 65504


def losses(picture: Picture, name: str) -> list[str]:
    """One sentence for each, for the format of that name."""
    kept, said = picture.metadata, []
    dropped = list(kept.get("dropped", ()))
    if name not in _DESCRIBED:
        held = {"colour profile": picture.icc_profile, "XMP": kept.get("xmp")}
        dropped += [noun for noun, value in held.items() if value]
    elif name == "jpeg" and len(kept.get("xmp", "")) > LONGEST_JPEG_XMP:
        dropped.append("XMP")
    if "fits" in kept and name != "fits":
        dropped += ["FITS header", *kept.get("unrestored", ())]
    elif "unrestored" in kept:
        said.append(f"the {' and the '.join(kept['unrestored'])} is copied unchanged")
    if dropped:
        said.append(f"the output leaves out the input's {' and '.join(dropped)}")
    if (clipping := clipped(picture, name)) is not None:
        said.append(clipping)
    return said


def clipped(picture: Picture, name: str) -> str | None:
    scaling = picture.metadata.get("scaling") if name == "fits" else None
    dtype, pixels = (
        np.dtype(scaling.dtype if scaling else picture.dtype),
        np.asarray(picture.pixels),
    )
    if not pixels.size or (pixels.dtype == dtype and not scaling):
        return None
    limits = np.iinfo(dtype) if dtype.kind in "iu" else np.finfo(dtype)
    low, high = float(limits.min), float(limits.max)
    if scaling:
        low, high = sorted(scaling.zero + scaling.step * limit for limit in (low, high))
    room = (high / 2 - low / 2) * 2 * (_HARMLESS_IN_8_BITS if dtype.itemsize == 1 else _HARMLESS)
    least, peak = (float(end.reduce(pixels, None)) for end in (np.fmin, np.fmax))
    # There is no signal under zero light.
    if peak > high + room:
        count, reach, limit = np.count_nonzero(pixels > high), peak, high
    elif least < low - room and low != 0:
        count, reach, limit = np.count_nonzero(pixels < low), least, low
    else:
        return None
    return (
        f"{count:,} values reach up to {reach:,.6g} and are clipped at {limit:,.6g}; to keep them "
        "write floats, with --float or picture.as_float()"
    )
