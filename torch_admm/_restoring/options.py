"""All that can be said about one restoration."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import torch
from torch import nn

from .._layer import ADMM
from .._solver.solution import Progress
from .._solver.stopping import Stop


@dataclass(frozen=True, kw_only=True)
class Options:
    """The keywords of `deconvolve`. `watch` wraps the list of tiles, as a progress bar does."""

    sigma: float | None
    boundary: str
    channel_axis: int | None
    prior: nn.Module | None
    stop: Stop | None
    bounds: tuple[float | None, float | None] | None
    model: ADMM | None
    tile: int | Sequence[int] | None
    device: torch.device | str | None
    callback: Callable[[Progress], object] | None
    watch: Callable[[list], Iterable] = iter
