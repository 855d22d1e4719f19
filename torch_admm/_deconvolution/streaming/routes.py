"""Chooses where a result is put together: in memory, in the user's array, or by Dask."""

import dataclasses
import math
import sys
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._common.progress import Meter, on_terminal, part_of
from ..options import Options
from ..report import Report, merged_report
from ..restore import restore
from ..sources import refuse_unfinished
from .volumes import Volume, as_array, further_axes, volumes_of


def routed(image: Any, psf: Any, options: Options, out: Any) -> tuple[Any, Any]:
    """Restore an image by the route that suits it and `out`, and report."""
    refuse_unfinished(image)
    is_tiled = options.frame_axis is None and options.factor == 1
    if options.frame_axis is None:  # Frames may come as a list.
        image = as_array(image)
    further = further_axes(getattr(image, "shape", ()), psf, options)
    dask = sys.modules.get("dask.array")
    if out is None and is_tiled and dask is not None and isinstance(image, dask.Array):
        from . import lazy

        return lazy.restored(image, psf, options, further)
    count = math.prod(image.shape[axis] for axis in further)
    with on_terminal() as meter:
        if out is not None and is_tiled:
            from .writing import write_tiles

            _check(out, image, tuple(image.shape))
            return out, write_tiles(volumes_of(image, psf, options, further), count, out, meter)
        if further:
            volumes = volumes_of(image, psf, options, further)
            result, reports = in_memory(volumes, count, image.shape, meter)
            report = merged_report(reports)
        else:
            result, report = restore(image, psf, dataclasses.replace(options, meter=meter))
    if out is None:
        return result, report
    _check(out, image, tuple(result.shape))
    out[...] = torch.as_tensor(result) if isinstance(out, Tensor) else np.asarray(result)
    return out, report


def in_memory(
    volumes: Iterable[Volume], count: int, shape: Sequence[int], meter: Meter
) -> tuple[Any, list[Report]]:
    """Restore so many volumes into one array. `shape` has the lengths of the axes between."""
    result: Any = None
    reports = []
    for number, (pixels, psf, options, place) in enumerate(volumes):
        share = part_of(meter, number / count, (number + 1) / count)
        x, report = restore(pixels, psf, dataclasses.replace(options, meter=share))
        if all(at == slice(None) for at in place):
            return x, [report]
        if result is None:
            sides = iter(x.shape)
            whole = [
                next(sides) if at == slice(None) else n for n, at in zip(shape, place, strict=True)
            ]
            result = x.new_empty(whole) if isinstance(x, Tensor) else np.empty(whole, x.dtype)
        result[place] = x
        reports.append(report)
    return result, reports


def _check(out: Any, image: Any, shape: tuple[int, ...]) -> None:
    if not (hasattr(out, "__setitem__") and hasattr(out, "dtype") and hasattr(out, "shape")):
        raise TypeError(
            f"out must be an array that can be written in slices, got {type(out).__name__}; pass "
            "one from NumPy, Zarr or h5py"
        )
    is_real = out.is_floating_point() if isinstance(out, Tensor) else out.dtype.kind in "fiu"
    if tuple(out.shape) != shape or not is_real:
        raise ValueError(
            f"out must have the result's shape {shape} and hold real numbers, got "
            f"{tuple(out.shape)} of {out.dtype}; make it with that shape and float32"
        )
    if _overlap(out, image):
        raise ValueError(
            "out must not be the image itself, for each tile reads past what it writes; pass "
            "another array"
        )


def _overlap(out: Any, image: Any) -> bool:
    if isinstance(out, Tensor) and isinstance(image, Tensor):
        return out.untyped_storage().data_ptr() == image.untyped_storage().data_ptr()
    if isinstance(out, np.ndarray) and isinstance(image, np.ndarray):
        files = {getattr(each, "filename", None) for each in (out, image)}
        return np.shares_memory(out, image) or (len(files) == 1 and None not in files)
    # Where Zarr and h5py say that an array is kept.
    places = ([getattr(each, n, None) for n in ("store_path", "id")] for each in (out, image))
    return out is image or any(
        one is not None and str(one) == str(other) for one, other in zip(*places, strict=True)
    )
