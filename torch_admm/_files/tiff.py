"""TIFF, with ImageJ's and OME's descriptions of depth, channels and time."""

import logging
import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, BinaryIO
from xml.etree import ElementTree

import numpy as np
import tifffile

from . import xmp
from .optics import MICRONS, optics_of
from .picture import Picture, check_size, from_samples, stretched, to_samples, upright

_COLOURS = {0: "grey", 1: "grey", 2: "rgb", 3: "rgb", 5: "cmyk", 6: "rgb"}
# tifffile derives these from the array.
_IMAGEJ_LAYOUT = {"ImageJ", "images", "channels", "slices", "frames", "hyperstack"}


def read_tiff(file: BinaryIO, max_megapixels: float) -> Picture:
    with _errors_raised(), tifffile.TiffFile(file) as tiff:
        series = [s for s in tiff.series if not s.keyframe.is_reduced] or tiff.series
        first, page = series[0], series[0].keyframe
        alike = all(s.shape == first.shape and s.dtype == first.dtype for s in series)
        if len(series) > 1 and (tiff.is_ome or not alike or len(first.pages) > 1):
            raise ValueError(f"it holds {len(series)} separate images; save each to its own file")
        sizes = zip(first.shape, first.axes, strict=True)
        check_size(
            len(series) * math.prod(n for n, a in sizes if a != "S" or n > 4), max_megapixels
        )
        if page.photometric not in _COLOURS or (page.photometric == 6 and page.compression != 7):
            raise ValueError(f"its colour space {page.photometric!r} is not supported; save as RGB")
        samples, axes = first.asarray(), first.axes
        if len(series) > 1:
            samples, axes = np.stack([samples, *(s.asarray() for s in series[1:])]), "I" + axes
        colour = _COLOURS[page.photometric]
        if page.photometric == 3 and not tiff.is_imagej:
            samples, axes = _from_palette(samples, page.colormap), axes + "S"
        elif page.photometric == 3:
            colour = "grey"  # ImageJ's palette is only a way to show measured values.
        elif np.max(page.bitspersample) < 8 and np.ndim(page.bitspersample) == 0:
            samples = stretched(samples, 2**page.bitspersample - 1)
        metadata, spacing = _metadata(tiff, page)
        orientation = int(page.tags.valueof("Orientation", 1))
        icc_profile = page.iccprofile
        # Grey samples are channels unless the file calls them alpha.
        if colour == "grey" and not {1, 2} & set(page.extrasamples) and "C" not in axes:
            axes = axes.replace("S", "C")
    if "S" in axes:
        samples, axes = np.moveaxis(samples, axes.index("S"), -1), axes.replace("S", "") + "S"
    if orientation > 4:
        metadata["resolution"] = metadata["resolution"] and metadata["resolution"][::-1]
        metadata["dpi"] = metadata["dpi"] and metadata["dpi"][::-1]
        spacing = spacing and (spacing[0], spacing[2], spacing[1])
        metadata["voxel"] = {
            {"X": "Y", "Y": "X"}.get(a, a): v for a, v in metadata["voxel"].items()
        }
    metadata = {name: value for name, value in metadata.items() if value}
    samples, axes = upright(samples, axes, orientation), _named(axes)
    return from_samples(
        samples, axes, colour, icc_profile=icc_profile, spacing=spacing, metadata=metadata
    )


def write_tiff(file: BinaryIO, picture: Picture) -> None:
    (samples, axes), kept = to_samples(picture), picture.metadata
    grey = "miniswhite" if kept.get("inverted") else "minisblack"
    options: dict[str, Any] = {
        "photometric": {"grey": grey, "rgb": "rgb", "cmyk": "separated"}[picture.colour],
        "metadata": {"axes": axes},
        "iccprofile": picture.icc_profile,
    }
    if axes.endswith(("XS", "XC")):
        options["planarconfig"] = "contig"
    if picture.alpha is not None:
        first = "assocalpha" if kept.get("premultiplied") else "unassalpha"
        options["extrasamples"] = [first] + ["unspecified"] * (picture.alpha.shape[-1] - 1)
    if "resolution" in kept:
        options.update(resolution=kept["resolution"], resolutionunit=kept.get("resolution_unit"))
    elif "dpi" in kept:
        options.update(resolution=kept["dpi"], resolutionunit="inch")
    for flavour in ("imagej", "ome"):
        if flavour in kept:
            options[flavour] = True
            options["metadata"].update(kept[flavour])
    if "xmp" in kept:
        options["extratags"] = [("XMP", "B", len(kept["xmp"]), kept["xmp"], True)]
    if picture.spacing and not {"imagej", "ome"} & set(kept):
        sizes = zip("ZYX", picture.spacing, strict=True)
        options["ome"] = True
        options["metadata"].update({f"PhysicalSize{axis}": size for axis, size in sizes})
    tifffile.imwrite(file, samples, **options)


@contextmanager
def _errors_raised() -> Iterator[None]:
    """tifffile logs a damaged page and goes on with what it has, which would lose data."""
    problems, thread = [], threading.get_ident()

    def note(record: logging.LogRecord) -> bool:
        if record.thread != thread:
            return True
        lost = any(word in record.getMessage() for word in ("missing", "corrupt", "failed to re"))
        if record.levelno >= logging.ERROR or lost:
            problems.append(record.getMessage())
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(note)
    try:
        yield
    finally:
        logger.removeFilter(note)
    if problems:
        raise ValueError(f"the TIFF is damaged or incomplete ({problems[0]})")


def _named(axes: str) -> str:
    """The innermost axis of plain pages is taken as depth."""
    unnamed = [index for index, letter in enumerate(axes) if letter in "IQ"]
    if unnamed and "Z" not in axes:
        return f"{axes[: unnamed[-1]]}Z{axes[unnamed[-1] + 1 :]}"
    return axes


def _from_palette(indices: np.ndarray, palette: np.ndarray) -> np.ndarray:
    # 8-bit colours are stored times 256 or 257.
    if not (palette % 256).any() or not (palette % 257).any():
        palette = (palette >> 8).astype(np.uint8)
    return palette.T[indices.astype(np.intp)]


def _metadata(tiff: Any, page: Any) -> tuple[dict[str, Any], tuple[float, float, float] | None]:
    resolution = page.resolution if "XResolution" in page.tags and all(page.resolution) else None
    per_inch = {2: 1.0, 3: 2.54}.get(page.resolutionunit)
    metadata = {
        "resolution": resolution,
        "resolution_unit": int(page.resolutionunit),
        "dpi": resolution and per_inch and tuple(per_inch * value for value in resolution),
        "inverted": page.photometric == 0,
        "premultiplied": 1 in page.extrasamples,
        "xmp": xmp.cleaned(page.tags.valueof("XMP"), upright="Orientation" in page.tags),
    }
    spacing, sizes = None, {}
    if tiff.is_ome:
        root = ElementTree.fromstring(tiff.ome_metadata)
        pixels, metadata["optics"] = root.find(".//{*}Pixels"), optics_of(root)
        found = {} if pixels is None else pixels.attrib
        ome: dict[str, Any] = {n: v for n, v in found.items() if n.startswith(("Phys", "TimeInc"))}
        names = [] if pixels is None else [c.get("Name") for c in pixels.findall("{*}Channel")]
        if names and all(names):
            ome["Channel"] = {"Name": names}
        metadata["ome"] = ome or {"Name": "Image0"}
        for axis in "ZYX":
            unit = ome.get(f"PhysicalSize{axis}Unit", "µm")
            sizes[axis] = float(ome.get(f"PhysicalSize{axis}", 0)) * MICRONS.get(unit, 0)
        if all(f"PhysicalSize{axis}" in ome for axis in "ZYX"):
            z, y, x = (
                float(ome[f"PhysicalSize{a}"]) * MICRONS.get(ome.get(f"PhysicalSize{a}Unit", ""), 1)
                for a in "ZYX"
            )
            spacing = (z, y, x)
    elif tiff.is_imagej:
        imagej = {n: v for n, v in tiff.imagej_metadata.items() if n not in _IMAGEJ_LAYOUT}
        metadata["imagej"] = imagej or {"loop": False}
        same_unit = imagej.get("zunit", imagej.get("unit")) == imagej.get("unit")
        if resolution and imagej.get("spacing") and same_unit:
            spacing = (abs(float(imagej["spacing"])), 1 / resolution[1], 1 / resolution[0])
        across, down = (1 / count for count in resolution or (math.inf, math.inf))
        for axis, size in zip("ZYX", (imagej.get("spacing", 0), down, across), strict=True):
            unit = imagej.get(f"{axis.lower()}unit", imagej.get("unit", ""))
            sizes[axis] = abs(float(size)) * MICRONS.get(unit, 0)
    # A resolution in dots per inch is about printing, so it is no voxel size.
    metadata["voxel"] = {axis: (size, "µm") for axis, size in sizes.items() if size > 0}
    return metadata, spacing
