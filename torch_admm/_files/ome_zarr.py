"""OME-Zarr, versions 0.4 and 0.5, and plain Zarr arrays."""

import math
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .._deconvolution.sources import refuse_unfinished
from . import ome
from .extras import imported
from .folders import is_zarr
from .instruments import further_images
from .optics import MICRONS
from .pages import page_rank
from .picture import Picture, chosen_of, to_samples

# The format allows these axes, in this order.
_ORDER = "TCZYX"
_TYPES = {"T": "time", "C": "channel", "Z": "space", "Y": "space", "X": "space"}
_UNITS = {**MICRONS, "nanometer": 1e-3, "millimeter": 1e3, "centimeter": 1e4, "meter": 1e6}
_UNITS |= {"angstrom": 1e-4, "picometer": 1e-6}
_CHUNK = {"Z": 16, "Y": 512, "X": 512}


class Reordered:
    """A stored array, seen with its axes in another order."""

    def __init__(self, array: Any, stored: str, seen: str) -> None:
        self.array, self.stored, self.seen = array, stored, seen
        self.shape = tuple(array.shape[stored.index(axis)] for axis in seen)
        self.dtype, self.attrs = np.dtype(array.dtype).newbyteorder("="), array.attrs
        self.ndim, self.size = len(seen), math.prod(self.shape)

    def __getitem__(self, index: Any) -> np.ndarray:
        place, order = self._place(index)
        return np.asarray(self.array[place], self.dtype).transpose(order)

    def __setitem__(self, index: Any, values: np.ndarray) -> None:
        place, order = self._place(index)
        self.array[place] = values.transpose(np.argsort(order))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[()], dtype)

    def _place(self, index: Any) -> tuple[tuple, list[int]]:
        """Return the index into the stored array, and the order in which its result is seen."""
        index = index if isinstance(index, tuple) else (index,)
        named = dict.fromkeys(self.seen, slice(None)) | dict(zip(self.seen, index, strict=False))
        left = [axis for axis in self.stored if isinstance(named.get(axis), slice)]
        order = [left.index(axis) for axis in self.seen if axis in left]
        return tuple(named.get(axis, 0) for axis in self.stored), order


@contextmanager
def open_zarr(path: str, series: int | None) -> Iterator[Picture]:
    """Open a Zarr's finest level. Axes of length one are left out, but for rows and columns."""
    zarr = imported("zarr", "zarr", "Zarr")
    node, dropped = zarr.open(path, mode="r"), []
    if isinstance(node, zarr.Group) and "bioformats2raw.layout" in _attributes(node):
        count = sum(name.isdigit() for name in node.group_keys())
        node, dropped = node[str(chosen_of(count, series))], further_images(count, series)
    else:
        chosen_of(1, series)
    metadata: dict[str, Any]
    if isinstance(node, zarr.Array):
        names = getattr(node.metadata, "dimension_names", None) or _ORDER[5 - min(node.ndim, 5) :]
        array, stored, metadata, spacing = node, _letters(names, node.ndim), {}, None
    else:
        array, stored, metadata, spacing = _finest(node)
        dropped += ["coarser levels"] * (len(metadata["zarr"]["multiscale"]["datasets"]) > 1)
        dropped += ["labels"] * ("labels" in node)
    refuse_unfinished(array)
    if array.dtype.kind not in "iuf":
        raise ValueError(f"it holds {array.dtype} values, not real numbers; save a numeric array")
    axes = "".join(a for a, n in zip(stored, array.shape, strict=True) if n > 1 or a in "YX")
    pixels: Any = Reordered(array, stored, axes)
    metadata = {name: value for name, value in {**metadata, "dropped": dropped}.items() if value}
    yield Picture(pixels, axes, pixels.dtype, spacing=spacing, metadata=metadata)


@contextmanager
def writing(
    path: str | os.PathLike, picture: Picture, *, overwrite: bool, resume: bool = False
) -> Iterator[Reordered]:
    """Provide an array of the picture's axes, which has a hidden name until it is whole."""
    zarr, target = imported("zarr", "zarr", "Zarr"), Path(os.path.realpath(path))
    if os.path.lexists(path) and not (overwrite and is_zarr(target)):
        advice = "choose another path" + " or allow overwriting" * (not overwrite)
        raise FileExistsError(f"{path} already exists; {advice}")
    partial, kept = target.with_name(f".{target.name}.partial"), picture.metadata.get("zarr", {})
    seen, version = picture.axes.replace("S", "C"), kept.get("format", 2)
    stored = "".join(a for a in _ORDER if a in seen or a in kept.get("axes", ""))
    shape = tuple(dict(zip(seen, picture.pixels.shape, strict=True)).get(a, 1) for a in stored)
    array = zarr.open(partial / "0", mode="r+") if resume and is_zarr(partial / "0") else None
    if array is None or (array.shape, array.dtype) != (shape, picture.dtype):
        chunks = [min(n, _CHUNK.get(axis, 1)) for axis, n in zip(stored, shape, strict=True)]
        layout = {"chunk_key_encoding": {"name": "v2", "separator": "/"}}
        array = zarr.open_group(partial, mode="w", zarr_format=version).create_array(
            "0",
            shape=shape,
            dtype=picture.dtype,
            chunks=chunks,
            **({"dimension_names": list(stored.lower())} if version > 2 else layout),
        )
    yield Reordered(array, stored, seen)
    described = {**kept.get("attributes", {}), **_description(picture, stored, version)}
    group = zarr.open_group(partial, mode="r+")
    group.attrs.update(kept.get("others", {}) | ({"ome": described} if version > 2 else described))
    former = target.with_name(f".{uuid.uuid4().hex}.former")
    if target.exists():
        target.rename(former)
    partial.rename(target)
    shutil.rmtree(former, ignore_errors=True)


def write_zarr(path: str | os.PathLike, picture: Picture, *, overwrite: bool) -> None:
    count = len(picture.axes) - page_rank(picture.axes)
    count -= picture.axes[:count].endswith("Z")
    with writing(path, picture, overwrite=overwrite) as out:
        for at in np.ndindex(picture.pixels.shape[:count]):
            volume = replace(picture, pixels=picture.pixels[at], axes=picture.axes[count:])
            out[at] = to_samples(volume)[0]


def require_zarr(picture: Picture) -> None:
    imported("zarr", "zarr", "Zarr")
    axes = picture.axes.replace("S", "C")
    fits = set("YX") <= set(axes) <= set(_ORDER) and len(set(axes)) == len(axes)
    if not fits or picture.alpha is not None or picture.colour == "cmyk":
        raise ValueError(
            f"OME-Zarr cannot hold alpha, CMYK or axes other than {_ORDER}, got {picture.axes}; "
            "write a .tif, or choose one position with --series"
        )


def _attributes(group: Any) -> dict[str, Any]:
    return dict(group.attrs.get("ome", group.attrs))


def _letters(names: Any, count: int) -> str:
    letters = "".join(str(name)[:1].upper() for name in names)
    if len(set(letters)) != count or not set(letters) <= set(_ORDER) or "X" not in letters:
        raise ValueError(f"its {count} axes {list(names)} are not among {_ORDER}; name them so")
    return letters


def _finest(group: Any) -> tuple[Any, str, dict[str, Any], Any]:
    attributes = _attributes(group)
    if not attributes.get("multiscales"):
        raise ValueError("it is a Zarr group with no image of its own; name one that lies in it")
    multiscale = attributes.pop("multiscales")[0]
    dataset = multiscale["datasets"][0]
    array = group[dataset["path"]]
    listed = [a if isinstance(a, dict) else {"name": a} for a in multiscale.get("axes", _ORDER)]
    letters = {"time": "T", "channel": "C"}
    stored = _letters([letters.get(a.get("type", ""), a["name"]) for a in listed], array.ndim)
    steps = np.ones(array.ndim)
    for part in (dataset, multiscale):
        for change in part.get("coordinateTransformations", ()):
            steps = steps * change.get("scale", 1)
    sizes = {a: (step, x.get("unit", "")) for a, step, x in zip(stored, steps, listed, strict=True)}
    voxel = {a: step * _UNITS.get(unit, 0) for a, (step, unit) in sizes.items() if a in "ZYX"}
    names = [each.get("label", "") for each in attributes.get("omero", {}).get("channels", ())]
    interval = sizes["T"][0] if sizes.get("T", (0, ""))[1] == "second" else 0.0
    metadata, spacing = ome.from_instrument(voxel, {}, names, float(interval))
    others = {k: v for k, v in group.attrs.items() if k != "ome"} if "ome" in group.attrs else {}
    metadata["zarr"] = {
        "format": group.metadata.zarr_format,
        "axes": stored,
        "shape": array.shape,
        "multiscale": multiscale,
        "attributes": attributes,
        "others": others,
    }
    return array, stored, metadata, spacing


def _description(picture: Picture, stored: str, version: int) -> dict[str, Any]:
    """Describe a Zarr as its input did where that holds, for it has offsets and units too."""
    kept, sizes = picture.metadata, dict(zip(picture.axes, picture.pixels.shape, strict=True))
    old = kept.get("zarr", {})
    release = {"version": "0.5" if version > 2 else "0.4"}
    is_alike = old.get("axes") == stored and old["shape"][-1] == sizes["X"]
    if is_alike and "coordinateTransformations" in old["multiscale"]["datasets"][0]:
        finest = {**old["multiscale"]["datasets"][0], "path": "0"}
        return {"multiscales": [{**old["multiscale"], "datasets": [finest]}]}
    voxel = {a: size for a, (size, unit) in kept.get("voxel", {}).items() if unit == "µm"}
    units, described = dict.fromkeys(voxel, "micrometer"), kept.get("ome", {})
    steps = dict(zip("ZYX", picture.spacing or (), strict=False)) | voxel
    if described.get("TimeIncrement") and described.get("TimeIncrementUnit", "s") == "s":
        steps["T"], units["T"] = float(described["TimeIncrement"]), "second"
    axes = [
        {"name": a.lower(), "type": _TYPES[a], **({"unit": units[a]} if a in units else {})}
        for a in stored
    ]
    scale = {"type": "scale", "scale": [steps.get(axis, 1.0) for axis in stored]}
    multiscale = {"axes": axes, "datasets": [{"path": "0", "coordinateTransformations": [scale]}]}
    found: dict[str, Any] = {"multiscales": [multiscale | (release if version < 3 else {})]}
    if not old and (names := described.get("Channel", {}).get("Name")):
        window = {"min": 0, "max": picture.white, "start": 0, "end": picture.white}
        channels = [{"label": name, "color": "FFFFFF", "window": window} for name in names]
        found["omero"] = {"channels": channels}
    return found | (release if version > 2 else {})
