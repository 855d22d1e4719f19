"""Writes volumes into an array tile by tile, in order, so that a run can be taken up again."""

import dataclasses
import functools
import hashlib
import json
import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._common import checks
from ..._common.integers import harmless_share, rounded
from ..._common.progress import Meter, no_meter, part_of
from ..report import Report, merged_report
from ..sources import UNFINISHED
from ..tiling import Tile
from .pieces import SolvedTile, TileGrid
from .volumes import Volume, sliced

# A run is known again by so many values along each axis, at the middle of its first volume.
_FINGERPRINT_SIDE = 32


class _Done:
    """A result, as a cluster's future gives it."""

    def __init__(self, function: Callable, *arguments: Any) -> None:
        self.value: Any = function(*(a.value if isinstance(a, _Done) else a for a in arguments))

    def result(self) -> Any:
        return self.value


class _Checkpoint:
    """How far a run has come. It stands in the `attrs` of `out`, if any, until the run is done."""

    def __init__(self, out: Any, run: str) -> None:
        self.attrs, self.run = getattr(out, "attrs", {}), run
        stored = json.loads(self.attrs.get(UNFINISHED, "{}"))
        self.start = tuple(stored["next"]) if stored.get("run") == run else (0, 0)
        self.move_to(self.start)

    def move_to(self, place: tuple[int, ...]) -> None:
        self.attrs[UNFINISHED] = json.dumps({"run": self.run, "next": place})

    def remove(self) -> None:
        del self.attrs[UNFINISHED]


def write_tiles(
    volumes: Iterable[Volume], count: int, out: Any, meter: Meter, client: Any = None
) -> Report:
    """Solve the tiles that are due into `out`, on the workers of any Dask `client`."""
    # Enough to keep every worker busy, and no more in memory than that.
    ahead = 0 if client is None else 2 * max(1, sum(client.nthreads().values()))
    pending: deque[tuple[Callable[[SolvedTile], None], Any]] = deque()
    checkpoint: _Checkpoint | None = None
    reports: list[Report] = []

    def write(grid: TileGrid, target: Any, place: tuple[int, int], piece: SolvedTile) -> None:
        assert checkpoint is not None
        for complaint in piece.complaints:
            checks.warn(complaint, UserWarning)
        _blend_into(target, grid, grid.tiles[place[1]], piece.values)
        reports.append(piece.report)
        done = (place[1] + 1) / len(grid.tiles)
        # After the last tile of all it stays, so that there is always something left to report.
        if (place[0], done) != (count - 1, 1):
            checkpoint.move_to((place[0], place[1] + 1))
        meter((place[0] + done) / count)

    for number, volume in enumerate(volumes):
        if checkpoint is not None and number < checkpoint.start[0]:
            continue
        grid = TileGrid(volume)
        checkpoint = checkpoint or _Checkpoint(out, _fingerprint(grid, tuple(out.shape)))
        due = [i for i in range(len(grid.tiles)) if (number, i) >= checkpoint.start]
        own = part_of(meter, number / count, (number + 1) / count) if client is None else no_meter
        for index, future in zip(due, _started(grid, due, own, client), strict=True):
            step = functools.partial(write, grid, sliced(out, volume.place), (number, index))
            pending.append((step, future))
            while len(pending) > ahead:
                _finish(pending)
    while pending:
        _finish(pending)
    assert checkpoint is not None
    checkpoint.remove()
    return merged_report(reports)


def _finish(pending: deque) -> None:
    write, future = pending.popleft()
    write(future.result())


def _started(grid: TileGrid, due: list[int], meter: Meter, client: Any) -> Iterator[Any]:
    if not due:
        return
    submit = _Done if client is None else functools.partial(client.submit, pure=False)

    def sent(values: Any) -> Any:
        if client is None or values is None:
            return values
        return client.scatter([np.asarray(values)], hash=False)[0]

    join = torch.cat if isinstance(grid.image, Tensor) else _joined
    findings = submit(grid.finder(), sent(grid.sample(join)))
    for index in due:
        tile, count = grid.tiles[index], len(grid.tiles)
        own = part_of(meter, index / count, (index + 1) / count)
        solver = grid.solver(tile, first=index == due[0], meter=own)
        yield submit(solver, findings, sent(grid.pixels(tile)))


def _joined(parts: list[Any], axis: int) -> np.ndarray:
    return np.concatenate([np.asarray(part) for part in parts], axis)


def _blend_into(out: Any, grid: TileGrid, tile: Tile, values: Tensor) -> None:
    """Keep a running mean over the tiles so far, which ends as the blend in memory does.

    It needs no zeros to start from, and a tile that is written twice does no harm.
    """
    own = total = torch.ones((), dtype=torch.float64, device="cpu")
    for axis, span in reversed(list(enumerate(tile))):
        weights = span.weights.reshape(-1, *[1] * (len(tile) - 1 - axis))
        own, total = own * weights, 1 - weights.cummax(0).values + weights * total
    source, place = grid.frame.source, grid.place([span.write for span in tile])
    share, values = (own / total).to(values.dtype), values.cpu()
    if (share < 1).any():
        old = out[place]
        old = old.cpu() if isinstance(old, Tensor) else checks.real_tensor("out", np.asarray(old))
        values = torch.where(
            share < 1, source.channels_first(old).to(values).lerp(values, share), values
        )
    values = values[0] if source.channel_axis is None else values.movedim(0, source.channel_axis)
    if isinstance(out, Tensor):
        out[place] = values.to(out.device)
    else:
        out[place] = _as(values.numpy(), np.dtype(out.dtype))


def _as(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    if dtype.kind == "f":
        return values.astype(dtype, copy=False)
    low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
    room = harmless_share(dtype) * (high - low)
    if values.max() > high + room or (low and values.min() < low - room):
        checks.warn(
            f"the result passes the range of {dtype}, and is clipped; to keep it, write floats",
            UserWarning,
        )
    return rounded(values, dtype)


def _fingerprint(grid: TileGrid, shape: tuple[int, ...]) -> str:
    """Hash the settings, the PSF and a small part of the image, for all would take too long."""
    options = dataclasses.replace(grid.options, callback=None, device=None)
    middle = [range(n // 2, min(n // 2 + _FINGERPRINT_SIDE, n)) for n in grid.frame.shape]
    arrays = [grid.optics.kernel, grid.image[grid.place(middle)]]
    for module in (options.model, options.prior):
        arrays += module.state_dict().values() if isinstance(module, torch.nn.Module) else ()
    digest = hashlib.sha256(re.sub(" at 0x[0-9a-f]+", "", repr((options, shape))).encode())
    for array in arrays:
        values = array.detach().cpu().double() if isinstance(array, Tensor) else array
        digest.update(np.asarray(values).tobytes())
    return digest.hexdigest()[:16]
