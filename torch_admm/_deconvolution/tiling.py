"""Cuts an image into overlapping tiles whose results blend into one."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._common import checks
from .frames import Frame
from .sources import WINDOW
from .windows import slices

# Tiles that together cover the image more often than this are a mistake.
_MOST_WORK = 50


class Span(NamedTuple):
    """A tile along one axis. `read` may reach past the ends of a periodic image."""

    read: range
    write: range
    # For each written pixel; those of neighbouring spans add up to one.
    weights: Tensor

    @property
    def kept(self) -> slice:
        """Find where the written part lies in the tile."""
        return slice(self.write.start - self.read.start, self.write.stop - self.read.start)

    def enlarged(self, factor: int) -> "Span":
        read, write = (range(factor * each.start, factor * each.stop) for each in self[:2])
        return Span(read, write, self.weights.repeat_interleave(factor))


Tile = tuple[Span, ...]


def plan_tiles(
    frame: Frame,
    margins: Sequence[int],
    least: Sequence[int],
    tile: int | Sequence[int] | None,
    *,
    periodic: bool,
    factor: float,
) -> list[Tile]:
    """Cut a frame into tiles that are no smaller than `least`, or leave it as one.

    `factor` is a method's `tile_factor`.
    """
    rank = len(frame.shape)
    if tile is None:
        # A window's worth of float64. A solve holds some fifty times as much.
        budget = int(torch.float64.itemsize * WINDOW * factor) // (
            frame.channels * frame.solved_dtype.itemsize
        )
        cores = _core_sizes(frame.shape, margins, budget)
    else:
        sizes = tile if isinstance(tile, Sequence) else [tile] * rank
        cores = [checks.count("tile", size) for size in sizes]
        if len(cores) != rank:
            raise ValueError(f"tile must be one size, or one for each of {rank} axes, got {tile!r}")
    wrap = periodic and any(core < length for core, length in zip(cores, frame.shape, strict=True))
    axes = zip(frame.shape, cores, margins, least, strict=True)
    spans = [list(_spans(*axis, wrap)) for axis in axes]
    work = math.prod(sum(len(span.read) for span in each) for each in spans) / math.prod(
        frame.shape
    )
    if tile is not None and work > _MOST_WORK:
        raise ValueError(
            f"tile={tile!r} is nearly all overlap with this PSF, and would take {work:,.0f} times "
            f"the work; use at least {2 * max(margins)}, or leave it out"
        )
    return list(itertools.product(*spans))


def blend(result: Tensor, channels: slice, piece: Tensor, tile: Tile) -> None:
    """Add a solved tile to some channels of the result, fading it into its neighbours."""
    piece = piece[(slice(None), *(span.kept for span in tile))]
    for axis, span in enumerate(tile):
        piece = piece * span.weights.to(piece).reshape(-1, *[1] * (len(tile) - 1 - axis))
    result[(channels, *slices(span.write for span in tile))] += piece


def _core_sizes(shape: Sequence[int], margins: Sequence[int], budget: int) -> list[int]:
    """Size the cores so that a tile holds about `budget` pixels, unless overlap would dominate."""
    counts = [1] * len(shape)

    def extent(axis: int) -> int:
        return math.ceil(shape[axis] / counts[axis]) + 2 * margins[axis] * (counts[axis] > 1)

    while math.prod(map(extent, range(len(shape)))) > budget:
        divisible = [a for a, n in enumerate(shape) if n / (counts[a] + 1) >= 3 * margins[a]]
        if not divisible:
            break
        counts[max(divisible, key=lambda axis: extent(axis) / margins[axis])] += 1
    return [math.ceil(length / count) for length, count in zip(shape, counts, strict=True)]


def _spans(length: int, core: int, margin: int, least: int, wrap: bool) -> Iterator[Span]:
    count = math.ceil(length / core)
    fade = min(margin // 4, length // count // 2)
    margin = max(margin, least - length // count)
    for index in range(count):
        start, stop = length * index // count, length * (index + 1) // count
        read = range(start - margin, stop + margin)
        if not wrap:
            read = range(max(read.start, 0), min(read.stop, length))
        write = range(max(start - fade, 0), min(stop + fade, length))
        position = torch.arange(write.start, write.stop, dtype=torch.float64, device="cpu") + 0.5
        weights = torch.ones_like(position)
        if fade and start > 0:
            weights *= ((position - start + fade) / (2 * fade)).clamp(max=1)
        if fade and stop < length:
            weights *= ((stop + fade - position) / (2 * fade)).clamp(max=1)
        yield Span(read, write, weights)
