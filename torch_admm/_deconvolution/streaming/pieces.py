"""One volume as tiles that can be solved anywhere, under one set of findings."""

import copy
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._common.progress import Meter, no_meter
from ..._common.tensors import without_autocast
from .. import gaps, inspection, restore, solving
from ..frames import Frame
from ..memory import require_room
from ..methods.choice import asked_for, choose, method_for
from ..methods.widefield import TILE_FACTOR, reach_of
from ..optics import Optics
from ..options import Options
from ..psfs import optics_of
from ..report import Report
from ..tiling import Tile, plan_tiles
from ..windows import slices, spaced
from .volumes import Volume

# Beyond this many values, findings come from a sample, and each tile finds its own faults.
MOST_INSPECTED = 2**26
# The sample's share of that, and its pieces along each axis that is cut.
_SAMPLE_SHARE, _PIECES = 0.25, 3


class Findings:
    """The methods for one volume, set up from all of it or from a sample."""

    @torch.no_grad()
    def __init__(
        self, optics: Optics, options: Options, seams: Sequence[list[range]], image: Any
    ) -> None:
        """Inspect an image, or a sample whose `seams` along each axis are no true edges."""
        frame = Frame(image, options.channel_axis, options.device, options.linear)
        for axis, spans in enumerate(seams):
            for span in spans:
                frame.leave_out(torch.tensor(True), [*map(range, frame.shape[:axis]), span])
        with without_autocast(optics.kernel):
            self.group, self.margin, self.missing = restore.inspected(frame, image, optics, options)
            self.methods = [
                method_for(name, self.group.some_channels(part), options)
                for name, part in choose(self.group, options)
            ]


class SolvedTile:
    """A solved tile, as (C, *size) over the part that it writes, with any warnings."""

    def __init__(self, values: Tensor, report: Report, complaints: list[str]) -> None:
        self.values, self.report, self.complaints = values, report, complaints


class TileGrid:
    """How a volume is cut, which is known without reading it."""

    def __init__(self, volume: Volume) -> None:
        self.image, options = volume.image, volume.options.settled()
        blank = self.image
        if not isinstance(blank, Tensor):
            blank = np.broadcast_to(np.zeros((), blank.dtype), blank.shape)
        self.frame = frame = Frame(blank, options.channel_axis, options.device, options.linear)
        self.options = options = options.fitted_to(frame.shape)
        asked_for(frame, options)
        self.optics = optics = optics_of(volume.psf, frame, options)
        periodic = options.boundary == "periodic"
        # The method is not yet known, but for the one whose tiles differ most from the others'.
        sizes: tuple[Sequence[int], Sequence[int]]
        if options.calls_for_widefield(optics):
            sizes, room = (reach_of(optics),) * 2, TILE_FACTOR
        else:
            sizes, room = (optics.reach(), optics.size), 2 if options.own_prior is None else 1
        room /= solving.FOR_WINDOWS if optics.nodes else 1
        self.tiles = plan_tiles(frame, *sizes, options.tile, periodic=periodic, factor=room)
        has_maps = options.mask is not None or np.prod(np.shape(options.sigma)) > frame.channels
        is_plain = not (periodic or optics.nodes or has_maps or np.ma.is_masked(self.image))
        self.sampled = is_plain and math.prod(self.image.shape) > MOST_INSPECTED

    def finder(self) -> Callable[[Any], Findings]:
        """Return the function that makes the findings from the `sample`."""
        seams = [
            _seams(*cut, size)
            for cut, size in zip(self._cuts(), self.optics.core().size, strict=True)
        ]
        return functools.partial(Findings, self.optics, self.options, seams if self.sampled else [])

    def sample(self, join: Callable[..., Any]) -> Any:
        """Return the image, or pieces from all over it side by side. `join` concatenates."""
        if not self.sampled:
            return self.image
        cuts = self._cuts()

        def gathered(spans: list[range]) -> Any:
            if len(spans) == len(cuts):
                return self.image[self.place(spans)]
            length, (count, size) = self.frame.shape[len(spans)], cuts[len(spans)]
            parts = [gathered([*spans, span]) for span in spaced(range(length), size, count)]
            return join(parts, self.axes[len(spans)])

        return gathered([])

    def _cuts(self) -> list[tuple[int, int]]:
        """Count the sample's pieces along each axis, and give their length."""
        sizes = list(self.frame.shape)
        while math.prod(sizes) * self.frame.channels > _SAMPLE_SHARE * MOST_INSPECTED:
            sizes[sizes.index(max(sizes))] //= 2
        pairs = zip(sizes, self.frame.shape, strict=True)
        return [(1, n) if n == whole else (_PIECES, max(n // _PIECES, 1)) for n, whole in pairs]

    def solver(
        self, tile: Tile, *, first: bool, meter: Meter = no_meter
    ) -> Callable[..., SolvedTile]:
        """Return a tile's function of the findings and its `pixels`. The `first` reports."""
        boundary = self.options.boundary if len(self.tiles) == 1 else "unknown"
        return functools.partial(_solved, tile, boundary, first, meter)

    def pixels(self, tile: Tile) -> Any:
        """Read a tile's pixels, or return `None` if the findings hold them."""
        return self.image[self.place([span.read for span in tile])] if self.sampled else None

    @property
    def axes(self) -> list[int]:
        """List the spatial axes, in the image's own order."""
        return [a for a in range(len(self.image.shape)) if a != self.frame.source.channel_axis]

    def place(self, spans: Sequence[range]) -> tuple[slice, ...]:
        chosen = dict(zip(self.axes, slices(spans), strict=True))
        return tuple(chosen.get(axis, slice(None)) for axis in range(len(self.image.shape)))


def _seams(count: int, length: int, psf_size: int) -> list[range]:
    half = min(psf_size // 2 + 1, length // 4)
    return [range(i * length - half, i * length + half) for i in range(1, count)]


def _with_own_faults(
    findings: Findings, tile: Tile, pixels: Any
) -> tuple[Frame, Any, dict[str, int]]:
    """Inspect one tile, for its frame, its margin and the counts in its own core."""
    options, optics, margin = findings.methods[0].options, findings.group.optics, findings.margin
    frame = Frame(pixels, options.channel_axis, options.device, options.linear)
    owned = [span.kept.start + (span.weights >= 0.5).nonzero()[[0, -1], 0] for span in tile]
    core = tuple(slice(int(first), int(last) + 1) for first, last in owned)

    def unmeasured() -> int:
        return 0 if frame.measured is None else int((~frame.measured[:, *core]).count_nonzero())

    gaps.leave_out_missing(frame, pixels, None, may_be_empty=True)
    counts = {"missing": unmeasured()}
    margin = margin and inspection.leave_out_margins(frame, optics, margin[1])
    counts["margins"] = restore.count_of(margin and (margin[0][core], margin[1]), frame)
    before = unmeasured()
    for index in range(frame.channels) if options.outliers else ():
        inspection.leave_out_outliers(frame, optics, index)
    return frame, margin, {**counts, "outliers": unmeasured() - before}


@torch.no_grad()
def _solved(
    tile: Tile, boundary: str, first: bool, meter: Meter, findings: Findings, pixels: Any
) -> SolvedTile:
    group, margin, options = findings.group, findings.margin, findings.methods[0].options
    frame, spans = group.frame, [span.read for span in tile]
    counts: dict[str, Any] = {
        "missing": findings.missing,
        "margins": restore.count_of(margin, frame),
    }
    counts["outliers"] = sum(channel.outliers for channel in group.channels)
    counts = counts if first else dict.fromkeys(counts, 0)
    written = slices(span.write for span in tile)
    with without_autocast(group.optics.kernel):
        if pixels is not None:
            frame, margin, counts = _with_own_faults(findings, tile, pixels)
            spans, written = [range(n) for n in frame.shape], tuple(span.kept for span in tile)
        parts, outcomes = [], []
        for method in map(copy.copy, findings.methods):
            require_room(method, [tile])
            start = method.frame.first
            method.frame = frame.some_channels(slice(start, start + method.frame.channels))
            method.meter = meter
            x, outcome = method.solve_tile(spans, boundary)
            parts.append(x[(slice(None), *(span.kept for span in tile))])
            outcomes.append(outcome)
    values = torch.cat(parts).to(frame.dtype)
    values = restore.presented(values, frame, margin and (margin[0][written], margin[1]), options)
    report = solving.report_of(group, findings.methods, outcomes)
    if not first:
        report = dataclasses.replace(report, saturation=(), gain=(), sigma=(), method=())
    said = map(solving.unexplained, (each.misfit for each in outcomes), findings.methods)
    return SolvedTile(values, dataclasses.replace(report, **counts), list(filter(None, said)))
