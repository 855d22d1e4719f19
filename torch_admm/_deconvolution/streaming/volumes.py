"""An image with further axes, such as time or position, as the independent images that it holds."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ..._operators import VaryingBlur
from ..options import Options
from ..sources import is_sliceable

# A last axis this short holds colours, and is no row of pixels.
_MOST_COLOURS = 4

Index = tuple[int | slice, ...]


class Volume(NamedTuple):
    """One image that is restored by itself, and its place in the whole."""

    image: Any
    psf: Any
    options: Options
    place: Index


class Sliced:
    """An array with some axes fixed. Nothing is read until a piece is asked for."""

    def __init__(self, array: Any, index: Index) -> None:
        self.array, self.index, self.dtype = array, index, array.dtype
        self.shape = tuple(n for n, at in zip(array.shape, index, strict=True) if at == slice(None))

    def __getitem__(self, place: Index) -> Any:
        return self.array[self._whole(place)]

    def __setitem__(self, place: Index, values: Any) -> None:
        self.array[self._whole(place)] = values

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self.array[self.index], dtype)

    def _whole(self, place: Index) -> Index:
        inner = iter(place)
        return tuple(next(inner) if at == slice(None) else at for at in self.index)


def sliced(array: Any, index: Index) -> Any:
    if all(at == slice(None) for at in index):
        return array
    return array[index] if isinstance(array, (np.ndarray, Tensor)) else Sliced(array, index)


def as_array(image: Any) -> Any:
    return image if isinstance(image, Tensor) or is_sliceable(image) else np.asarray(image)


def further_axes(shape: Sequence[int], psf: Any, options: Options) -> list[int]:
    """List the axes before the PSF's. What is in doubt is left for `restore` to refuse."""
    channel_axis = options.channel_axis
    if options.frame_axis is not None or not _is_axis(channel_axis, len(shape)):
        return []
    axes = list(range(len(shape)))
    if channel_axis is not None:
        del axes[channel_axis]
    rank = _rank(psf, channel_axis is not None)
    if not 1 <= rank < len(axes) or 0 in shape:
        return []
    if channel_axis is None and rank > 1 and shape[-1] <= _MOST_COLOURS:
        return []
    return axes[: len(axes) - rank]


def places(shape: Sequence[int], further: Sequence[int]) -> Iterator[Index]:
    """Return every index that fixes the `further` axes."""
    for position in np.ndindex(*(shape[axis] for axis in further)):
        chosen = dict(zip(further, position, strict=True))
        yield tuple(chosen.get(axis, slice(None)) for axis in range(len(shape)))


def volumes_of(image: Any, psf: Any, options: Options, further: Sequence[int]) -> Iterator[Volume]:
    shape, channel_axis = tuple(image.shape), options.channel_axis
    if further and channel_axis is not None:
        channel_axis %= len(shape)
        within = channel_axis - sum(axis < channel_axis for axis in further)
        options = dataclasses.replace(options, channel_axis=within)
    for index in places(shape, further):
        maps = {
            name: _own(name, getattr(options, name), shape, index, channel_axis)
            for name in ("mask", "sigma")
            if further
        }
        yield Volume(sliced(image, index), psf, dataclasses.replace(options, **maps), index)


def _own(name: str, values: Any, shape: Sequence[int], index: Index, channels: int | None) -> Any:
    """Return one volume's part of a map that has the further axes. Any other serves all volumes."""
    if values is None or isinstance(values, (int, float, str)):
        return values
    values, axes = as_array(values), list(range(len(shape)))
    kept = sum(at == slice(None) for at in index)
    if channels is not None and len(values.shape) == len(shape) - 1:
        # With one further axis, it may also be a map of one volume with its channels.
        if tuple(values.shape) == tuple(shape[a] for a in axes if index[a] == slice(None)):
            return values
        del axes[channels]
    elif len(values.shape) <= kept:
        return values
    if len(values.shape) != len(axes) or any(
        n not in (1, shape[axis]) for n, axis in zip(values.shape, axes, strict=True)
    ):
        raise ValueError(
            f"{name} must have the shape of the image, {tuple(shape)}, or of one of its volumes, "
            f"got {tuple(values.shape)}; an axis of length 1 serves all"
        )
    pairs = zip(values.shape, (index[axis] for axis in axes), strict=True)
    own = values[tuple(0 if n == 1 and at != slice(None) else at for n, at in pairs)]
    return own if isinstance(own, Tensor) else np.asarray(own)


def _is_axis(axis: Any, count: int) -> bool:
    return axis is None or (isinstance(axis, (int, np.integer)) and -count <= int(axis) < count)


def _rank(psf: Any, has_channels: bool) -> int:
    """Count the axes that a PSF blurs, or return 0 if that is not clear."""
    if isinstance(psf, VaryingBlur):
        count = psf.psfs.ndim
        return count // 2 if count <= 4 else 0
    try:
        shape = tuple(psf.shape) if hasattr(psf, "shape") else np.shape(psf)
    except ValueError:
        return 0
    return len(shape) if len(shape) <= 3 else 3 * (has_channels and len(shape) == 4)
