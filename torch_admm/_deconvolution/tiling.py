"""Cuts an image into overlapping tiles whose results blend into one.

A tile holds 4 to 6 million values, or 2 million for a picture with a model, rule or prior of the
caller's. It holds half as many in float64, and a third as many under a grid of PSFs. The overlap
grows with the PSF, so a very wide PSF makes larger tiles.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._common import checks
from .frames import Frame
from .sources import WINDOW
from .windows import Window

# Tiles that together cover the image more often than this are a mistake.
_MOST_WORK = 50


class Span(NamedTuple):
    """A tile along one axis. `read` may reach past the ends of a periodic image."""

    read: range
    write: range
    # For each written pixel; those of neighbouring spans add up to one.
    weights: Tensor
    # So many written pixels are shared with the span before, and with the one after.
    shared: tuple[int, int]

    @property
    def untouched(self) -> range:
        """Find the written pixels that no earlier span reaches."""
        return self.write[self.shared[0] :]

    @property
    def finished(self) -> range:
        """Find the written pixels that no later span reaches."""
        return self.write[: len(self.write) - self.shared[1]]

    @property
    def kept(self) -> slice:
        """Find where the written part lies in the tile."""
        return slice(self.write.start - self.read.start, self.write.stop - self.read.start)

    def enlarged(self, factor: int) -> "Span":
        read, write = (range(factor * each.start, factor * each.stop) for each in self[:2])
        shared = factor * self.shared[0], factor * self.shared[1]
        return Span(read, write, self.weights.repeat_interleave(factor), shared)


Tile = tuple[Span, ...]


class Needs(NamedTuple):
    """This is what a method asks of its tiles, along each axis."""

    # How far past its core a tile must see.
    margins: Sequence[int]
    least: Sequence[int]
    # How many times larger than a network's a tile may be in the same memory.
    room: float


def plan_tiles(
    frame: Frame, needs: Needs, tile: int | Sequence[int] | None, *, periodic: bool
) -> list[Tile]:
    """Cut a frame into tiles, or leave it as one."""
    margins, least, room = needs
    rank = len(frame.shape)
    if tile is None:
        # A window's worth of float64. A solve holds some fifty times as much.
        budget = int(torch.float64.itemsize * WINDOW * room) // (
            frame.channels * frame.dtype.itemsize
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


class Seams:
    """This fades tiles into each other, as a running mean over those that have come so far.

    It keeps the strips that later tiles will change, so that no stored type rounds them twice.
    """

    def __init__(self) -> None:
        self.open: dict[Window, Tensor] = {}

    def joined(
        self, tile: Tile, values: Tensor, stored: Callable[[Window], Tensor] | None = None
    ) -> Tensor:
        """Blend what a tile writes, as (C, *size), with the tiles before it.

        A strip that they left in an earlier run is read from where it is `stored`.
        """
        result = values.clone() if any(span.shared[0] for span in tile) else values
        for parts in itertools.product(*map(_parts, tile)):
            cell = tuple(span.write[part] for span, part in zip(tile, parts, strict=True))
            pairs, place = list(zip(tile, cell, strict=True)), (slice(None), *parts)
            if any(own.start < span.untouched.start for span, own in pairs):
                old = self.open.pop(cell, None)
                old = stored(cell) if old is None and stored is not None else old
                if old is not None:
                    share = _share(tile, parts).to(values.dtype).to(values.device)
                    old = old.to(values.dtype).to(values.device)
                    result[place] = old.lerp(values[place], share)
            if any(own.stop > span.finished.stop for span, own in pairs):
                self.open[cell] = result[place].clone()
        return result


def _parts(span: Span) -> list[slice]:
    """Cut what a span writes into what it shares with either neighbour, and the rest."""
    ends = 0, span.shared[0], len(span.finished), len(span.write)
    return [slice(start, stop) for start, stop in itertools.pairwise(ends) if start < stop]


def _share(tile: Tile, parts: Sequence[slice]) -> Tensor:
    """Return a tile's weight over that of all the tiles so far, in one part of it."""
    own = total = torch.ones((), dtype=torch.float64, device="cpu")
    for axis in reversed(range(len(tile))):
        weights = tile[axis].weights.reshape(-1, *[1] * (len(tile) - 1 - axis))
        earlier = 1 - weights[parts[axis]] if parts[axis].stop <= tile[axis].shared[0] else 0
        own, total = own * weights[parts[axis]], earlier + weights[parts[axis]] * total
    return own / total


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
        yield Span(read, write, weights, (2 * fade * (start > 0), 2 * fade * (stop < length)))
