"""Whatever holds a user's pixels. It is only ever asked for plain slices."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._common import checks
from .._common.devices import best_dtype

# Statistics are gathered on windows of about this many pixels.
WINDOW = 2**20
# The attribute that marks a result while it is being written.
UNFINISHED = "torch_admm_unfinished"


class Source:
    """A tensor, or anything that slices as a NumPy array does, seen as (C, *spatial)."""

    def __init__(self, image: Any, channel_axis: int | None) -> None:
        self.is_tensor = isinstance(image, Tensor)
        self.array: Any = image if self.is_tensor or _is_large_array(image) else np.asarray(image)
        given = tuple(self.array.shape)
        if channel_axis is not None and (
            not isinstance(channel_axis, (int, np.integer))
            or not -len(given) <= channel_axis < len(given)
        ):
            raise ValueError(
                f"channel_axis must be None or an axis of the image, of shape {given}, got "
                f"{channel_axis!r}"
            )
        self.channel_axis = None if channel_axis is None else int(channel_axis) % len(given)
        self.shape = [n for axis, n in enumerate(given) if axis != self.channel_axis]
        self.channels = 1 if channel_axis is None else given[channel_axis]
        if not 1 <= len(self.shape) <= 3 or 0 in given:
            raise ValueError(
                f"image must have 1 to 3 non-empty spatial axes, got shape {given} with "
                f"channel_axis={channel_axis}; further axes must come first, and not be the PSF's"
            )
        self.home = checks.real_tensor("image", self.array[(slice(1),) * len(given)]).device
        stored = self.array.dtype
        # float32 holds integers of up to 24 bits.
        self.dtype = best_dtype(torch.float64 if stored.itemsize > 4 else torch.float32, self.home)
        self.floating = (
            stored.kind == "f" if isinstance(stored, np.dtype) else stored.is_floating_point
        )
        self.requires_grad = self.is_tensor and image.requires_grad
        self.white = 1.0
        if not self.floating and "bool" not in str(stored):
            self.white = float((torch if self.is_tensor else np).iinfo(stored).max)

    def read(self, channels: slice, place: Sequence[slice]) -> Tensor:
        index = list(place)
        if self.channel_axis is not None:
            index.insert(self.channel_axis, channels)
        piece = self.array[tuple(index)]
        if self.is_tensor:
            return self.channels_first(piece).to(self.dtype)
        real = np.float64 if self.dtype == torch.float64 else np.float32
        return torch.from_numpy(np.array(self.channels_first(np.asarray(piece)), real, order="C"))

    def channels_first(self, values: Any) -> Any:
        if self.channel_axis is None:
            return values[None]
        move = torch.movedim if isinstance(values, Tensor) else np.moveaxis
        return move(values, self.channel_axis, 0)

    def like_input(self, result: Tensor) -> Any:
        """Give a result of (C, *spatial) the input's kind and axes."""
        if self.floating and self.array.dtype.itemsize == 2:
            result = result.to(self.array.dtype if self.is_tensor else torch.float16)
        result = result[0] if self.channel_axis is None else result.movedim(0, self.channel_axis)
        return result if self.is_tensor else result.numpy(force=True)


def _is_large_array(image: Any) -> bool:
    """Tell whether an image is better read in pieces than once."""
    return is_sliceable(image) and np.prod(image.shape) > WINDOW


def is_sliceable(image: Any) -> bool:
    """Tell whether it slices as a NumPy array does, and not by labels as in pandas."""
    typed = isinstance(getattr(image, "dtype", None), np.dtype) and not hasattr(image, "iloc")
    return typed and hasattr(image, "__getitem__")


def refuse_unfinished(image: Any) -> None:
    if UNFINISHED in getattr(image, "attrs", ()):
        raise ValueError(
            "image is a result whose run was stopped, and some of its tiles are missing; run that "
            "again to finish it"
        )


def wrapped(
    read: Callable[[Sequence[slice]], Tensor], spans: Sequence[range], shape: Sequence[int]
) -> Tensor:
    """Read a piece as (C, *size) by plain slices. Positions past an end wrap around."""
    for axis, (span, length) in enumerate(zip(spans, shape, strict=True)):
        if span.start < 0 or span.stop > length:
            laps = range(span.start // length * length, span.stop, length)
            parts = (range(max(span.start - at, 0), min(span.stop - at, length)) for at in laps)
            pieces = [wrapped(read, [*spans[:axis], p, *spans[axis + 1 :]], shape) for p in parts]
            return torch.cat(pieces, axis + 1)
    return read([slice(span.start, span.stop, span.step) for span in spans])
