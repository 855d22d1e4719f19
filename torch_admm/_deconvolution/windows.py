"""Windows of an image, each a range along every axis, and the ways to choose some."""

import itertools
from collections.abc import Callable, Iterable, Sequence

Window = Sequence[range]


def slices(window: Iterable[range]) -> tuple[slice, ...]:
    return tuple(slice(span.start, span.stop) for span in window)


def partition(shape: Sequence[int], counts: Iterable[int], *, equal: bool = False) -> list[Window]:
    """Cut a shape into so many pieces along each axis. If they are `equal`, a rest is left over."""
    cuts = []
    for length, count in zip(shape, counts, strict=True):
        length -= equal * (length % count)
        cuts.append([range(length * i // count, length * (i + 1) // count) for i in range(count)])
    return list(itertools.product(*cuts))


def spaced(within: range, side: int, count: int) -> list[range]:
    """Place spans of one side evenly from end to end, or a single one in the middle."""
    room = len(within) - side
    offsets = [room // 2] if count == 1 else [room * n // (count - 1) for n in range(count)]
    return [within[offset : offset + side] for offset in offsets]


def moved_inside(starts: Iterable[int], sides: Sequence[int], shape: Sequence[int]) -> Window:
    """Return the window with these starts and sides, moved if need be to lie in the shape."""
    fitted = (min(max(at, 0), n - side) for at, side, n in zip(starts, sides, shape, strict=True))
    return [range(start, start + side) for start, side in zip(fitted, sides, strict=True)]


def liveliest_first(
    windows: Iterable[Window], liveliness: Callable[[Window], float]
) -> list[Window]:
    """Sort windows by a measure of their content. Of equal ones, the later comes first."""
    return sorted(windows, key=liveliness)[::-1]


def sampled(windows: Sequence[Window], count: int, *, from_first: bool = False) -> list[Window]:
    """Take the middle one, or the first one, from each of `count` equal runs of the windows."""
    count = min(count, len(windows))
    return [windows[(2 * i + (not from_first)) * len(windows) // (2 * count)] for i in range(count)]
