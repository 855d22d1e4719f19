"""A Dask array in, and a lazy one out. Nothing is read or solved until it is computed."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import dask
import dask.array as da
import numpy as np
import torch

from ..._common import checks
from ..options import Options
from ..report import Report, merged_report
from ..tiling import Span, Tile, blend
from .pieces import SolvedTile, TileGrid
from .volumes import Volume, volumes_of


def restored(
    image: da.Array, psf: Any, options: Options, further: Sequence[int]
) -> tuple[Any, Any]:
    """Return a lazy result, and a delayed report."""
    results, reports = [], []
    for volume in volumes_of(image, psf, options, further):
        result, pieces = _of_volume(volume._replace(image=image[volume.place]))
        results.append(result)
        reports += [dask.delayed(_report_of)(piece) for piece in pieces]
    for axis in reversed(further):
        count = image.shape[axis]
        place = axis - sum(other < axis for other in further)
        results = [da.stack(results[i : i + count], place) for i in range(0, len(results), count)]
    return results[0], dask.delayed(merged_report)(reports)


def _of_volume(volume: Volume) -> tuple[da.Array, list[Any]]:
    grid = TileGrid(volume)
    findings = _task(grid.finder(), "findings")(grid.sample(da.concatenate))
    pieces = [
        _task(grid.solver(tile, first=index == 0), "tile")(findings, grid.pixels(tile))
        for index, tile in enumerate(grid.tiles)
    ]
    frame, source = grid.frame, grid.frame.source
    # Each chunk runs from where its tile starts to write to where the next one does.
    starts = [sorted({t[a].write.start for t in grid.tiles}) for a in range(len(frame.shape))]
    edges = [[*each, length] for each, length in zip(starts, frame.shape, strict=True)]
    counts, dtype = [len(each) for each in starts], torch.empty(0, dtype=frame.dtype).numpy().dtype
    chunks = np.empty(counts, object)
    for at in np.ndindex(*counts):
        spans = [range(each[i], each[i + 1]) for each, i in zip(edges, at, strict=True)]
        earlier = itertools.product(*(range(max(i - 1, 0), i + 1) for i in at))
        used = [int(np.ravel_multi_index(other, counts)) for other in earlier]
        chunk = functools.partial(_blended, spans, [grid.tiles[i] for i in used])
        delayed = _task(chunk, "blend")(*(pieces[i] for i in used))
        chunks[at] = da.from_delayed(delayed, (frame.channels, *map(len, spans)), dtype)
    result = da.block(chunks.tolist())
    result = (
        result[0] if source.channel_axis is None else da.moveaxis(result, 0, source.channel_axis)
    )
    return result.astype(np.float16) if volume.image.dtype == np.float16 else result, pieces


def _task(function: Callable, name: str) -> Any:
    """Delay a function inside a closure, for Dask would copy a partial function's arguments."""

    def run(*arguments: Any) -> Any:
        return function(*arguments)

    run.__name__ = f"deconvolve-{name}"
    return dask.delayed(run, pure=False)


def _blended(spans: Sequence[range], tiles: Sequence[Tile], *pieces: SolvedTile) -> np.ndarray:
    """Blend the tiles that reach into a chunk, of which the last is the chunk's own."""
    for complaint in pieces[-1].complaints:
        checks.warn(complaint, UserWarning)
    like = pieces[-1].values
    result = like.new_zeros((len(like), *map(len, spans)))
    for tile, piece in zip(tiles, pieces, strict=True):
        blend(result, slice(None), piece.values, tuple(map(_within, tile, spans)))
    return result.numpy()


def _within(span: Span, chunk: range) -> Span:
    """Count a span from the chunk's start, for a piece that has only what it writes."""
    start, stop = max(span.write.start, chunk.start), min(span.write.stop, chunk.stop)
    read = range(span.write.start - chunk.start, span.write.stop - chunk.start)
    weights = span.weights[start - span.write.start : stop - span.write.start]
    return Span(read, range(start - chunk.start, stop - chunk.start), weights)


def _report_of(piece: SolvedTile) -> Report:
    return piece.report
