"""W and Wᵀ of a separable filter bank, one row at a time, so that the work stays in cache.

A volume is (depth, height, width). A band is a column filter, across rows, followed by a row
filter. `slots` describes how `table` and `coefficients` hold them.

Taps come in threes, filled up with zeros. Scratch rows are `lines`: a row with a margin at each
end, in which the halo repeats the other end.
"""

from numpy import ndarray as Array

from .simd import lanes, load, store, zeros
from .slots import (
    BANDS,
    COLUMN_END,
    COLUMN_TAPS,
    COUPLED,
    DEPTH,
    FIRST_BAND,
    HALO,
    HEIGHT,
    LEAST_DEPTH,
    ROW_END,
    ROW_TAPS,
    SLABS,
    SUMMARY,
    WIDTH,
)
from .threads import leaf

# Threads take the slabs in two rounds; see `share`.
ROUNDS = 2


@leaf
def _mix(out: Array, fresh: bool, u: Array, v: Array, w: Array, coefficients: Array) -> None:
    a, b, c = coefficients[0], coefficients[1], coefficients[2]
    for i in range(0, out.size, lanes(out)):
        value = a * load(u, i)
        if b != 0:
            value = value + b * load(v, i)
        if c != 0:
            value = value + c * load(w, i)
        store(out, i, value if fresh else value + load(out, i))


@leaf
def _wrapped(index: int, length: int) -> int:
    return index if 0 <= index < length else index % length


@leaf
def _moved(x: Array, z: int, y: int, offset: Array) -> tuple[int, int]:
    return _wrapped(z + offset[DEPTH], x.shape[0]), _wrapped(y + offset[HEIGHT], x.shape[1])


@leaf
def _filter_line(
    out: Array, fresh: bool, line: Array, band: Array, sign: int, table: Array, coefficients: Array
) -> None:
    margin, width = (line.size - out.size) // 2, out.size
    for i in range(table[SUMMARY, HALO]):
        line[margin - 1 - i] = line[margin - 1 - i + width]
        line[margin + width + i] = line[margin + i]
    for tap in range(band[ROW_TAPS], band[ROW_END], 3):
        u = line[margin + sign * table[tap, WIDTH] :][:width]
        v = line[margin + sign * table[tap + 1, WIDTH] :][:width]
        w = line[margin + sign * table[tap + 2, WIDTH] :][:width]
        _mix(out, fresh and tap == band[ROW_TAPS], u, v, w, coefficients[tap:])


@leaf
def analyse(x: Array, z: int, y: int, table: Array, coefficients: Array, lines: Array) -> None:
    """Put row (z, y) of each band of Wx into lines[1 + band], and overwrite lines[0]."""
    width = x.shape[2]
    margin = margin_of(table)
    line = lines[0, : width + 2 * margin]
    for index in range(table[SUMMARY, BANDS]):
        band = table[FIRST_BAND + index]
        if index == 0 or band[COLUMN_TAPS] != table[FIRST_BAND + index - 1, COLUMN_TAPS]:
            for tap in range(band[COLUMN_TAPS], band[COLUMN_END], 3):
                u, v = x[_moved(x, z, y, table[tap])], x[_moved(x, z, y, table[tap + 1])]
                w = x[_moved(x, z, y, table[tap + 2])]
                _mix(line[margin:][:width], tap == band[COLUMN_TAPS], u, v, w, coefficients[tap:])
        _filter_line(lines[1 + index, margin:][:width], True, line, band, 1, table, coefficients)


@leaf
def synthesise(lines: Array, z: int, y: int, table: Array, coefficients: Array, out: Array) -> None:
    """Add to `out` what row (z, y) of each band, lines[1 + band], contributes to Wᵀ."""
    bands, width = table[SUMMARY, BANDS], out.shape[2]
    total = lines[0, :width]
    for index in range(bands):
        band, line = table[FIRST_BAND + index], lines[1 + index, : width + 2 * margin_of(table)]
        fresh = index == 0 or band[COLUMN_TAPS] != table[FIRST_BAND + index - 1, COLUMN_TAPS]
        _filter_line(total, fresh, line, band, -1, table, coefficients)
        if index == bands - 1 or band[COLUMN_TAPS] != table[FIRST_BAND + index + 1, COLUMN_TAPS]:
            for tap in range(band[COLUMN_TAPS], band[COLUMN_END]):
                if coefficients[tap] != 0:
                    _add_to(out[_moved(out, z, y, table[tap])], coefficients[tap], total)


@leaf
def _add_to(row: Array, factor: float, other: Array) -> None:
    for i in range(0, row.size, lanes(row)):
        store(row, i, load(row, i) + factor * load(other, i))


@leaf
def margin_of(table: Array) -> int:
    """Return the halo, rounded up so that rows stay aligned."""
    return (table[SUMMARY, HALO] + 15) // 16 * 16


@leaf
def clear_ahead(out: Array, slab: int, table: Array) -> None:
    """Zero the rows of (depth, height, width) that an even slab is the first to reach.

    They run from its first row to the end of the next slab, both moved back by the filters' reach.
    """
    depth, slabs = out.shape[0], table[SUMMARY, SLABS]
    if slab % 2 == 0:
        for z in range(depth * slab // slabs, depth * min(slab + 2, slabs) // slabs):
            for h in range(out.shape[1]):
                row = out[_wrapped(z + table[SUMMARY, LEAST_DEPTH], depth), h]
                for i in range(0, row.size, lanes(row)):
                    store(row, i, zeros(row))


@leaf
def share(part: int, parts: int, shape: tuple[int, ...], table: Array) -> range:
    """Return one thread's items in one round, or all if alone. Parts count on into the second.

    Wᵀ adds to the rows around each row. So even slabs go in one round and odd ones in the next,
    and no two threads meet. Slabs do not depend on the threads, so neither does the rounding.
    """
    units = shape[0] if table[SUMMARY, COUPLED] else shape[0] * shape[1]
    per_round = units * ((table[SUMMARY, SLABS] + 1) // 2)
    if parts == 1:
        return range(0, units * table[SUMMARY, SLABS])
    first, end = per_round * part // parts, per_round * (part + 1) // parts
    return range(first, min(end, units * table[SUMMARY, SLABS]))


@leaf
def locate(item: int, shape: tuple[int, ...], table: Array) -> tuple[int, int, int, int, int]:
    """Return an item's sample, first channel, slab, and first and end depth."""
    slabs, units = (
        table[SUMMARY, SLABS],
        shape[0] if table[SUMMARY, COUPLED] else shape[0] * shape[1],
    )
    unit, slab = divmod(item, (slabs + 1) // 2)
    odd, unit = divmod(unit, units)
    slab = 2 * slab + odd
    sample, channel = (unit, 0) if table[SUMMARY, COUPLED] else divmod(unit, shape[1])
    return sample, channel, slab, shape[2] * slab // slabs, shape[2] * (slab + 1) // slabs
