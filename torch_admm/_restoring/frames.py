"""A user's image, read piece by piece, so that a large one is never copied whole."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._common import checks
from .._common.devices import best_dtype

# Statistics are gathered on windows of about this many pixels.
_WINDOW = 2**20


class Frame:
    """A NumPy or torch image of any real dtype, seen as (C, *spatial)."""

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

    def read(self, spans: Sequence[range]) -> Tensor:
        """A piece as (1, C, *size), where the image is. Positions past an end wrap around."""
        piece = self.pixels
        for axis, (span, length) in enumerate(zip(spans, self.shape, strict=True), start=1):
            inside = span.start >= 0 and span.stop <= length
            index = slice(span.start, span.stop) if inside else [i % length for i in span]
            piece = piece[(slice(None),) * axis + (index,)]
        if not self.is_tensor:
            real = np.float64 if self.dtype == torch.float64 else np.float32
            piece = torch.from_numpy(np.array(piece, real, order="C"))
        return piece.to(self.dtype)[None]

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

    def moments(self) -> tuple[Tensor, Tensor]:
        """The mean of each channel, as (1, C, 1, ...), and the contrast about those means."""
        axes = tuple(range(2, 2 + len(self.shape)))
        parts = []
        for window in self.windows([1] * len(self.shape)):
            piece = self.read(window)
            checks.finite("image", piece)
            # Squares of very large or very small values would leave float32's range.
            unit = piece.detach().abs().max().clamp(min=torch.finfo(self.dtype).tiny)
            variance, mean = torch.var_mean(piece / unit, axes, correction=0, keepdim=True)
            share = math.prod(piece.shape[2:]) / math.prod(self.shape)
            parts.append((share, mean * unit, variance, unit))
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
