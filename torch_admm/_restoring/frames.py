"""A user's image, read piece by piece, so that a large one is never copied whole."""

import copy
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from .._common import checks
from .._common.devices import best_dtype

# Statistics are gathered on windows of about this many pixels.
_WINDOW = 2**20
_SOME_WINDOWS = 9


class Frame:
    """A NumPy or torch image of any real dtype, seen as (C, *spatial).

    `measured` is `None`, or has that shape too and is where the image is.
    """

    measured: Tensor | None

    def __init__(self, image: Any, channel_axis: int | None, device: Any) -> None:
        self.is_tensor = isinstance(image, Tensor)
        pixels: Any = image if self.is_tensor else np.asarray(image)
        if channel_axis is not None and (
            not isinstance(channel_axis, (int, np.integer))
            or not -pixels.ndim <= channel_axis < pixels.ndim
        ):
            raise ValueError(
                f"channel_axis must be None or an axis of the image, of shape "
                f"{tuple(pixels.shape)}, got {channel_axis!r}"
            )
        self.channel_axis = channel_axis
        self.pixels = self.channels_first(pixels)
        self.channels, *self.shape = self.pixels.shape
        if not 1 <= len(self.shape) <= 3 or 0 in self.pixels.shape:
            raise ValueError(
                f"image must have 1 to 3 non-empty spatial axes, got shape {tuple(pixels.shape)} "
                f"with channel_axis={channel_axis}; for a batch use the ADMM layer"
            )
        corner = checks.real_tensor("image", self.pixels[(slice(1),) * self.pixels.ndim])
        # float32 holds integers of up to 24 bits.
        self.dtype = torch.float64 if pixels.itemsize > 4 else torch.float32
        self.home = corner.device
        self.dtype = best_dtype(self.dtype, self.home)
        self.device = self.home if device is None else torch.empty(0, device=device).device
        self.solved_dtype = best_dtype(self.dtype, self.device)
        self.floating = pixels.is_floating_point() if self.is_tensor else pixels.dtype.kind == "f"
        self.measured = None
        self.result_dtype = self.dtype
        if self.floating and pixels.itemsize == 2:
            self.result_dtype = pixels.dtype if self.is_tensor else torch.float16

    def channels_first(self, values: Any) -> Any:
        if self.channel_axis is None:
            return values[None]
        move = torch.movedim if isinstance(values, Tensor) else np.moveaxis
        return move(values, self.channel_axis, 0)

    def white(self) -> float:
        """The value of white: 1, or the largest of an integer dtype."""
        if self.floating or "bool" in str(self.pixels.dtype):
            return 1.0
        return float((torch if self.is_tensor else np).iinfo(self.pixels.dtype).max)

    def some_channels(self, chosen: slice) -> Self:
        part = copy.copy(self)
        part.pixels, part.channels = self.pixels[chosen], chosen.stop - chosen.start
        part.measured = None if self.measured is None else self.measured[chosen]
        return part

    def leave_out(
        self, wrong: Tensor, spans: Sequence[range] = (), channel: int | None = None
    ) -> int:
        """Take values as not measured. Returns how many of them were measured until now."""
        if self.measured is None:
            self.measured = torch.ones(self.pixels.shape, dtype=torch.bool, device=self.home)
        place = (
            slice(None) if channel is None else channel,
            *(slice(s.start, s.stop) for s in spans),
        )
        count = int((self.measured[place] & wrong.to(self.home)).count_nonzero())
        self.measured[place] &= ~wrong.to(self.home)
        return count

    def read(self, spans: Sequence[range]) -> Tensor:
        """A piece as (1, C, *size), where the image is. Positions past an end wrap around."""
        piece = self._cut(self.pixels, spans)
        if not self.is_tensor:
            real = np.float64 if self.dtype == torch.float64 else np.float32
            piece = torch.from_numpy(np.array(piece, real, order="C"))
        return piece.to(self.dtype)[None]

    def read_measured(self, spans: Sequence[range]) -> Tensor | None:
        """The same piece of `measured`, or `None` if all of it was."""
        if self.measured is None or (piece := self._cut(self.measured, spans)).all():
            return None
        return piece[None]

    def _cut(self, values: Any, spans: Sequence[range]) -> Any:
        for axis, (span, length) in enumerate(zip(spans, self.shape, strict=True), start=1):
            inside = span.start >= 0 and span.stop <= length
            index = slice(span.start, span.stop) if inside else [i % length for i in span]
            values = values[(slice(None),) * axis + (index,)]
        return values

    def windows(self, least: Sequence[int]) -> Iterator[list[range]]:
        """Pieces that cover the image once, none smaller than `least`."""
        side = round(_WINDOW ** (1 / len(self.shape)))
        cuts = []
        for length, size in zip(self.shape, least, strict=True):
            count = max(1, min(math.ceil(length / side), length // (4 * size)))
            cuts.append(
                [range(length * i // count, length * (i + 1) // count) for i in range(count)]
            )
        return map(list, itertools.product(*cuts))

    def some_windows(self, least: Sequence[int]) -> list[list[range]]:
        """Enough of them for a median that a few blank or busy ones cannot move."""
        windows = list(self.windows(least))
        count = min(len(windows), _SOME_WINDOWS)
        return [windows[(2 * i + 1) * len(windows) // (2 * count)] for i in range(count)]

    def moments(self) -> tuple[Tensor, Tensor]:
        """The mean of each channel, as (1, C, 1, ...), and the contrast about those means."""
        axes = tuple(range(2, 2 + len(self.shape)))
        parts = []
        for window in self.windows([1] * len(self.shape)):
            piece, seen = self.read(window), self.read_measured(window)
            piece = piece if seen is None else torch.where(seen, piece, 0)
            # Squares of very large or very small values would leave float32's range.
            unit = piece.detach().abs().max().clamp(min=torch.finfo(self.dtype).tiny)
            if seen is None:
                variance, mean = torch.var_mean(piece / unit, axes, correction=0, keepdim=True)
                count = torch.full_like(mean, math.prod(piece.shape[2:]))
            else:
                count = seen.sum(axes, keepdim=True).to(piece.dtype)
                mean = (piece / unit).sum(axes, keepdim=True) / count.clamp(min=1)
                squares = (seen * (piece / unit - mean)).square().sum(axes, keepdim=True)
                variance = squares / count.clamp(min=1)
            parts.append((count, mean * unit, variance, unit))
        counts = torch.stack([part[0] for part in parts]).sum(0)
        parts = [(count / counts, *others) for count, *others in parts]  # type: ignore[misc]
        peak = torch.stack([part[3] for part in parts]).max()
        mean = torch.stack([share * mean for share, mean, _, _ in parts]).sum(0)
        spread = [w * (v * (u / peak) ** 2 + ((m - mean) / peak) ** 2) for w, m, v, u in parts]
        # The floor is a hundred times float32's rounding error, for a constant image.
        contrast = (torch.stack(spread).sum(0).mean() + 1e-10).sqrt() * peak
        return mean, torch.where(peak > torch.finfo(self.dtype).tiny, contrast, 1)

    def like_input(self, result: Tensor) -> Any:
        """A (C, *spatial) result with the input's kind and axes."""
        result = result.to(self.result_dtype)
        result = result[0] if self.channel_axis is None else result.movedim(0, self.channel_axis)
        return result if self.is_tensor else result.numpy(force=True)
