"""W and Wᵀ of a separable filter bank, one row at a time, so that the work stays in cache.

A volume is (depth, height, width). A band is a column filter, across rows, followed by a row
filter. `launch.tables` lays both out in the two arrays `table` and `coefficients`:

    table[0]         bands, halo, slabs, whether channels are coupled, whether the last band is a box
    table[1 + band]  first and end tap of its column filter, the same of its row filter, its group
    table[tap]       the offset along depth, height and width, with coefficients[tap]

Taps come in threes, filled up with zeros. Rows pass through `line`, which has a halo at each end.
"""

from numpy import ndarray as Array

from .threads import leaf


@leaf
def _mix(out: Array, first: bool, u: Array, v: Array, w: Array, coefficients: Array) -> None:
    a, b, c = coefficients[0], coefficients[1], coefficients[2]
    if first:
        for i in range(out.size):
            out[i] = a * u[i] + b * v[i] + c * w[i]
    else:
        for i in range(out.size):
            out[i] += a * u[i] + b * v[i] + c * w[i]


@leaf
def add_to(row: Array, factor: float, other: Array) -> None:
    for i in range(row.size):
        row[i] += factor * other[i]


@leaf
def _wrapped(index: int, length: int) -> int:
    return index if 0 <= index < length else index % length


@leaf
def _moved(x: Array, z: int, y: int, offset: Array) -> tuple[int, int]:
    return _wrapped(z + offset[0], x.shape[0]), _wrapped(y + offset[1], x.shape[1])


@leaf
def _fill_halo(line: Array, halo: int) -> None:
    width = line.size - 2 * halo
    for i in range(halo):
        line[halo - 1 - i] = line[halo - 1 - i + width]
        line[halo + width + i] = line[halo + i]


@leaf
def _filter_line(
    out: Array, fresh: bool, line: Array, band: Array, sign: int, table: Array, coefficients: Array
) -> None:
    halo = table[0, 1]
    for tap in range(band[2], band[3], 3):
        u = line[halo + sign * table[tap, 2] :]
        v = line[halo + sign * table[tap + 1, 2] :]
        w = line[halo + sign * table[tap + 2, 2] :]
        _mix(out, fresh and tap == band[2], u, v, w, coefficients[tap:])


@leaf
def analyse(
    x: Array, z: int, y: int, table: Array, coefficients: Array, line: Array, out: Array
) -> None:
    """out[band] = row (z, y) of that band of Wx."""
    halo = table[0, 1]
    middle = line[halo : line.size - halo]
    for index in range(table[0, 0]):
        band = table[1 + index]
        if index == 0 or band[0] != table[index, 0]:
            for tap in range(band[0], band[1], 3):
                u, v = x[_moved(x, z, y, table[tap])], x[_moved(x, z, y, table[tap + 1])]
                w = x[_moved(x, z, y, table[tap + 2])]
                _mix(middle, tap == band[0], u, v, w, coefficients[tap:])
            _fill_halo(line, halo)
        _filter_line(out[index], True, line, band, 1, table, coefficients)


@leaf
def synthesise(
    lines: Array, z: int, y: int, table: Array, coefficients: Array, total: Array, out: Array
) -> None:
    """Add to `out` what row (z, y) of every band contributes to Wᵀ. `lines` has one per band."""
    bands = table[0, 0]
    for index in range(bands):
        band = table[1 + index]
        _fill_halo(lines[index], table[0, 1])
        fresh = index == 0 or band[0] != table[index, 0]
        _filter_line(total, fresh, lines[index], band, -1, table, coefficients)
        if index == bands - 1 or band[0] != table[2 + index, 0]:
            for tap in range(band[0], band[1]):
                if coefficients[tap] != 0:
                    add_to(out[_moved(out, z, y, table[tap])], coefficients[tap], total)


@leaf
def share(part: int, parts: int, colour: int, shape: tuple[int, ...], table: Array) -> range:
    """The items that one thread takes in one of the two rounds; see `locate`."""
    units = shape[0] if table[0, 3] else shape[0] * shape[1]
    count = units * ((table[0, 2] + 1 - colour) // 2)
    return range(count * part // parts, count * (part + 1) // parts)


@leaf
def locate(
    item: int, colour: int, shape: tuple[int, ...], table: Array
) -> tuple[int, int, int, int, int]:
    """An item's sample, first channel, slab, and first and end depth.

    Wᵀ adds to the rows around each row. So even slabs go in one round and odd ones in the next,
    and no two threads meet. Slabs do not depend on the threads, so neither does the rounding.
    """
    slabs = table[0, 2]
    unit, slab = divmod(item, (slabs + 1 - colour) // 2)
    slab = 2 * slab + colour
    sample, channel = (unit, 0) if table[0, 3] else divmod(unit, shape[1])
    return sample, channel, slab, shape[2] * slab // slabs, shape[2] * (slab + 1) // slabs
