"""FITS, with its header, its scaling, its blanks and its other extensions."""

import io
import math
import warnings
from typing import Any, BinaryIO

import numpy as np

from .extras import imported
from .picture import Picture, Scaling, check_size, to_samples

# They describe the values or their storage, so they are written afresh or not at all.
_OUTDATED = ("BSCALE", "BZERO", "BLANK", "DATAMIN", "DATAMAX", "CHECKSUM", "DATASUM")
_ARCSECONDS = {"deg": 3600.0, "arcmin": 60.0, "arcsec": 1.0, "mas": 1e-3}


def read_fits(file: BinaryIO, max_megapixels: float) -> Picture:
    fits = imported("astropy.io.fits", "fits", "FITS")
    # A header that bends the standard is common and harmless. A short file still raises.
    with (
        warnings.catch_warnings(action="ignore"),
        fits.open(file, do_not_scale_image_data=True, uint=False, memmap=False) as units,
    ):
        images = [i for i, unit in enumerate(units) if unit.is_image and math.prod(unit.shape) > 1]
        if not images:
            raise ValueError("it is a FITS file with no image; save the table's data as one")
        check_size(math.prod(units[images[0]].shape), max_megapixels)
        header, stored = units[images[0]].header.copy(), np.array(units[images[0]].data)
        kept = {"header": header.tostring(), "shape": stored.shape, "place": images[0]}
        if len(units) > 1:
            check_size(sum(math.prod(units[i].shape) for i in images), max_megapixels)
            file.seek(0)
            kept["file"] = file.read()
    long = [
        axis for axis, length in enumerate(stored.shape) if length > 1 or axis > stored.ndim - 3
    ]
    axes = "".join(_axis(header, stored.ndim - axis) for axis in long)
    stored = stored.reshape([stored.shape[axis] for axis in long])
    pixels, scaling = _physical(stored.astype(stored.dtype.newbyteorder("=")), header)
    metadata: dict[str, Any] = {"fits": kept, "scaling": scaling, "voxel": _pixel_size(header)}
    if pixels.dtype.kind == "f" and np.isnan(pixels).any():
        kept["blanks"] = np.isnan(pixels)
    metadata["unrestored"] = [f"image in extension {index}" for index in images[1:]]
    metadata = {name: value for name, value in metadata.items() if value}
    return Picture(pixels, axes, pixels.dtype, metadata=metadata)


def write_fits(file: BinaryIO, picture: Picture) -> None:
    fits, kept = imported("astropy.io.fits", "fits", "FITS"), picture.metadata.get("fits", {})
    samples = to_samples(picture)[0]
    samples = np.moveaxis(samples, -1, 0) if picture.axes.endswith("S") else samples
    blanks = kept.get("blanks")
    if blanks is not None and blanks.shape == samples.shape and samples.dtype.kind == "f":
        samples[blanks] = np.nan
    if (scaling := picture.metadata.get("scaling")) is not None:
        samples = _stored(samples, scaling)
    if [n for n in kept.get("shape", ()) if n > 1] == [n for n in samples.shape if n > 1]:
        samples = samples.reshape(kept.get("shape", samples.shape))

    with warnings.catch_warnings(action="ignore"):
        header = fits.Header.fromstring(kept.get("header", ""))
        checksum = "CHECKSUM" in header
        for name in _OUTDATED:
            header.remove(name, ignore_missing=True, remove_all=True)
        place = kept.get("place", 0)
        unit = (fits.ImageHDU if place else fits.PrimaryHDU)(samples, header)
        if scaling is not None:
            unit.header.update(BSCALE=scaling.step, BZERO=scaling.zero)
            if scaling.blank is not None:
                unit.header["BLANK"] = scaling.blank
        units = fits.HDUList([unit])
        if "file" in kept:
            units = fits.open(io.BytesIO(kept["file"]), do_not_scale_image_data=True)
            units[place] = unit
        encoded = io.BytesIO()
        units.writeto(encoded, output_verify="silentfix+ignore", checksum=checksum)
    file.write(encoded.getbuffer())


def require_fits(picture: Picture) -> None:
    imported("astropy.io.fits", "fits", "FITS")
    if picture.alpha is not None or picture.colour == "cmyk" or picture.dtype == np.float16:
        raise ValueError("FITS cannot hold alpha, CMYK or float16; write a .tif")


def _axis(header: Any, number: int) -> str:
    """FITS counts its axes from the fastest. Three unnamed planes are colours, and more depth."""
    if number < 3:
        return "XY"[number - 1]
    named = str(header.get(f"CTYPE{number}", "")).strip().upper()
    if number > 3 or named.startswith(("TIME", "UTC")):
        return "T"
    is_depth = named in ("", "Z", "LINEAR", "PIXEL") and header.get("NAXIS3") != 3
    return "Z" if is_depth or named == "Z" else "C"


def _physical(stored: np.ndarray, header: Any) -> tuple[np.ndarray, Scaling | None]:
    step, zero = header.get("BSCALE", 1), header.get("BZERO", 0)
    blank = header.get("BLANK") if stored.dtype.kind != "f" else None
    if (step, zero, blank) == (1, 0, None):
        return stored, None
    bits = 8 * stored.itemsize
    if stored.dtype.kind == "i" and (step, zero, blank) == (1, 2 ** (bits - 1), None):
        # This is how FITS spells an unsigned integer.
        unsigned = np.dtype(f"u{stored.itemsize}")
        return stored.view(unsigned) ^ unsigned.type(2 ** (bits - 1)), None
    pixels = stored * np.float64(step) + np.float64(zero)
    pixels[stored == blank] = np.nan
    # float32 is enough if it tells neighbouring levels apart, with room to spare.
    single = bits <= 16 and abs(zero) < 2**20 * abs(step)
    scaling = Scaling(stored.dtype, step, zero, blank)
    return pixels.astype(np.float32 if single else np.float64), scaling


def _stored(values: np.ndarray, scaling: Scaling) -> np.ndarray:
    levels = (values.astype(np.float64) - scaling.zero) / scaling.step
    if scaling.dtype.kind == "f":
        return levels.astype(scaling.dtype)
    missing = np.isnan(levels)
    if missing.any() and scaling.blank is None:
        raise ValueError("pixels hold NaN, and the FITS header has no BLANK; replace them")
    stored = to_samples(Picture(np.nan_to_num(levels), "?" * levels.ndim, scaling.dtype))[0]
    if scaling.blank is not None:
        # A measured value must not turn into a blank.
        inward = -1 if scaling.blank == np.iinfo(scaling.dtype).max else 1
        stored[stored == scaling.blank] = scaling.blank + inward
        stored[missing] = scaling.blank
    return stored


def _pixel_size(header: Any) -> dict[str, tuple[float, str]]:
    """On the sky. A CDELT with no unit and no sky axis is often a placeholder."""
    sizes = {}
    for number, axis in enumerate("XY", start=1):
        on_sky = str(header.get(f"CTYPE{number}", "")).startswith(("RA-", "DEC-", "GLON", "GLAT"))
        unit = _ARCSECONDS.get(str(header.get(f"CUNIT{number}", "deg" * on_sky)).strip(), 0)
        cd, pc = ([header.get(f"{name}{i}_{number}", 0) for i in (1, 2)] for name in ("CD", "PC"))
        deltas = [header.get(f"CDELT{i}", 1) for i in (1, 2)]
        turned = math.hypot(*cd) or math.hypot(*np.multiply(pc, deltas))
        size = unit * (turned or abs(header.get(f"CDELT{number}", 0)))
        size = size or header.get("PIXSCALE") or header.get("PIXELSCL")
        if isinstance(size, (int, float)) and size > 0:
            sizes[axis] = (float(size), "arcsec")
    return sizes
