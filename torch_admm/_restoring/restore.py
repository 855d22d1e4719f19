"""The steps of a restoration: inspect the image, plan its tiles, solve each, and blend them."""

import dataclasses
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._common import checks
from .._common.tensors import without_autocast
from .._operators import Blur
from .._operators.blur import BOUNDARIES
from .._solver.settings import Settings
from .._solver.solution import Progress
from .._solver.solve import Call, checked, solve
from .defaults import choose_settings
from .frames import Frame
from .inspection import Inspection, inspect
from .options import Options
from .psfs import normalised
from .tiling import Tile, blend, plan_tiles


class Restoration(NamedTuple):
    image: Any
    sigma: float
    iterations: int
    converged: bool
    tiles: int


class _Piece(NamedTuple):
    """A solved tile, as (C, *spatial) on the image's scale."""

    x: Tensor
    iterations: int
    converged: bool


def restore(image: Any, psf: Any, options: Options) -> Restoration:
    """`deconvolve`, with what it found."""
    periodic = checks.choice("boundary", options.boundary, BOUNDARIES) == "periodic"
    frame = Frame(image, options.channel_axis, options.device)
    psf = normalised(psf, frame)
    # A layer's parameters alone are no reason to keep a graph.
    graph = any(getattr(v, "requires_grad", False) for v in (frame.pixels, psf, options.sigma))
    with torch.set_grad_enabled(graph and torch.is_grad_enabled()), without_autocast(psf):
        settings = choose_settings(options, frame)
        found = inspect(frame, psf, options, settings.stop)
        tiles = plan_tiles(frame, psf, options.tile, periodic=periodic)
        blur = Blur(psf[None], options.boundary if len(tiles) == 1 else "unknown")

        result = torch.zeros(frame.pixels.shape, dtype=frame.dtype, device=frame.home)
        iterations, converged = 0, True
        for tile in options.watch(tiles):
            piece = _solve_tile(frame, tile, blur, settings, found, options)
            blend(result, piece.x, tile)
            iterations, converged = max(iterations, piece.iterations), converged and piece.converged
        if options.bounds is not None and settings.bounds is not None:
            result.clamp_(*settings.bounds)  # Blending rounds.
    sigma = float(found.sigma.detach()) * found.scale.unit
    return Restoration(frame.like_input(result), sigma, iterations, converged, len(tiles))


def _solve_tile(
    frame: Frame, tile: Tile, blur: Blur, settings: Settings, found: Inspection, options: Options
) -> _Piece:
    scale, callback = found.scale, options.callback
    if options.bounds is not None and settings.bounds is not None:
        low, high = settings.bounds
        settings = settings._replace(bounds=(low / scale.unit, high / scale.unit))

    def report(progress: Progress) -> None:
        if callback is not None:
            x = progress.x * scale.unit + scale.offset.detach().to(progress.x)
            callback(dataclasses.replace(progress, x=x))

    b = scale.read(frame, [span.read for span in tile])
    solution = solve(
        *checked(settings, Call(b, blur, found.sigma, contrast=found.contrast)), callback and report
    )
    x = scale.undo(solution.x)[0]
    return _Piece(x, int(solution.iterations), bool(solution.converged))
