"""The one loop that solves a series tile by tile, in order, and puts its result together.

A volume of over 67 million pixels gets its noise level and its method from a sample of a quarter of
that many, and each tile finds its own faults. With frames, a mask, a map of `sigma`, a grid of PSFs
or a periodic boundary, the whole volume is inspected, which takes some bytes of memory for each
value.
"""

import functools
import warnings
from collections import deque
from typing import Any, NamedTuple

from torch import Tensor

from ..._common import checks
from ..._common.progress import Meter, part_of
from ..findings import Findings
from ..layout import Layout
from ..report import Report, merged_report
from ..solving import SolvedTile, method_for_all, solved_tile
from ..sources import in_memory
from ..tiling import Seams
from ..volumes import Index, Volume, within
from .destinations import Destination
from .series import Series


class _Due(NamedTuple):
    """A tile waits here to be written. `solved` is its result, or a cluster's future of it."""

    volume: int
    tile: int
    place: Index
    layout: Layout
    seams: Seams
    solved: Any


def drive(series: Series, destination: Destination, meter: Meter, client: Any = None) -> Report:
    """Solve the tiles that the destination lacks, here or on the workers of a Dask `client`."""
    # Enough to keep every worker busy, and no more in memory than that.
    ahead = 0 if client is None else 2 * max(1, sum(client.nthreads().values()))
    pending: deque[_Due] = deque()
    reports: list[Report] = []
    complained = -1

    def write_oldest() -> None:
        nonlocal complained
        due = pending.popleft()
        solved: SolvedTile = due.solved if client is None else due.solved.result()
        if solved.complaints and complained != due.volume:
            complained = due.volume
            for complaint in solved.complaints:
                checks.warn(complaint, UserWarning)
        _write(due, solved.values, destination)
        reports.append(solved.report)
        share = (due.volume + (due.tile + 1) / len(due.layout.tiles)) / series.count
        # The last tile of all is never marked, so that there is always something left to report.
        if share < 1:
            destination.mark(due.volume, due.tile + 1)
        meter(share)

    workers = _Here(meter, series.count) if client is None else _Cluster(client)

    def layout_of(number: int) -> Layout:
        return series.layout if number == 0 else Layout(series.volume(number))

    layouts, found = {}, {}
    for number in series.probes:
        layouts[number] = layout_of(number)
        found[number] = workers.findings(series.volume(number), layouts[number], 0)
    name = workers.method(list(found.values()), is_alone=series.count == 1)
    with destination.solving_by(name):
        first, start = destination.start
        for number in range(first, series.count):
            volume, layout = series.volume(number), layouts.pop(number, None) or layout_of(number)
            tiles, seams = range(start if number == first else 0, len(layout.tiles)), Seams()
            findings = found.pop(number, None)
            findings = findings or (tiles and workers.findings(volume, layout, number))
            for tile in tiles:
                pixels = layout.own_pixels(volume.image, tile)
                task = functools.partial(solved_tile, tile, name=name, first=tile == tiles[0])
                share = number, tile / len(layout.tiles), (tile + 1) / len(layout.tiles)
                pending.append(
                    _Due(
                        number,
                        tile,
                        volume.place,
                        layout,
                        seams,
                        workers.tile(task, findings, pixels, share),
                    )
                )
                while len(pending) > ahead:
                    write_oldest()
        while pending:
            write_oldest()
    return merged_report(reports)


class _Here:
    """This process does each task at once, and shows its progress through so many volumes."""

    def __init__(self, meter: Meter, count: int) -> None:
        self.meter, self.count = meter, count

    def findings(self, volume: Volume, layout: Layout, number: int) -> Any:
        meter = part_of(self.meter, number / self.count, (number + 1) / self.count)
        return Findings(layout, layout.inspected_parts(volume.image), meter)

    def method(self, probes: list[Any], *, is_alone: bool) -> str | None:
        return method_for_all(probes, is_alone=is_alone)

    def tile(self, task: Any, findings: Any, pixels: Any, share: tuple[int, float, float]) -> Any:
        number, *ends = share
        meter = part_of(self.meter, *((number + end) / self.count for end in ends))
        return task(findings, pixels=pixels, meter=meter)


class _Cluster:
    """This hands the same tasks to a Dask cluster, and returns their futures."""

    def __init__(self, client: Any) -> None:
        self.client = client

    def findings(self, volume: Volume, layout: Layout, number: int) -> Any:
        parts = [in_memory(part) for part in layout.inspected_parts(volume.image)]
        return self._submit(functools.partial(Findings, layout, parts))

    def method(self, probes: list[Any], *, is_alone: bool) -> str | None:
        return self._submit(functools.partial(method_for_all, is_alone=is_alone), probes).result()

    def tile(self, task: Any, findings: Any, pixels: Any, share: tuple[int, float, float]) -> Any:
        pixels = pixels if pixels is None else in_memory(pixels)
        return self._submit(functools.partial(task, pixels=pixels), findings)

    def _submit(self, task: Any, *futures: Any) -> Any:
        # Pixels go in the task itself. Scattered ones would be lost with the worker that has them.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self.client.submit(task, *futures, pure=False)


def _write(due: _Due, values: Tensor, destination: Destination) -> None:
    layout = due.layout
    tile = tuple(span.enlarged(layout.options.factor) for span in layout.tiles[due.tile])

    def place(spans: Any) -> Index:
        return within(due.place, layout.place(spans))

    values = due.seams.joined(
        tile, values, lambda cell: layout.as_channels(destination.read(place(cell)))
    )
    destination.write(
        place([span.write for span in tile]),
        layout.as_image(values),
        untouched=place([span.untouched for span in tile]),
    )
