"""A progress bar on a terminal, for work that turns out to take a while."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

# Told the share of the work that is done.
Meter = Callable[[float], None]
# No bar appears for work that takes less than so many seconds.
DELAY = 2.0
# It is drawn again after so many.
INTERVAL = 0.2


def no_meter(share: float) -> None:
    """Show no progress."""


def part_of(meter: Meter, start: float, stop: float) -> Meter:
    return meter if meter is no_meter else lambda share: meter(start + share * (stop - start))


@contextmanager
def on_terminal() -> Iterator[Meter]:
    if sys.stderr is None or not sys.stderr.isatty():
        yield no_meter
        return
    from tqdm import tqdm

    look = "deconvolving {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    with tqdm(
        total=1.0,
        delay=DELAY,
        mininterval=INTERVAL,
        leave=False,
        miniters=0,
        smoothing=0,
        bar_format=look,
    ) as bar:
        # A tile may take several solves, and the bar must not run back.
        def show(share: float) -> None:
            bar.update(max(min(share, 1.0) - bar.n, 0.0))

        yield show
