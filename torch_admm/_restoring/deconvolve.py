"""Deblurring one image or volume with nothing to tune."""

import copy
import dataclasses
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._common import checks
from .._common.public import public
from .._common.tensors import without_autocast
from .._layer import ADMM
from .._operators import Blur
from .._solver.penalties import NOISE_FLOOR
from .._solver.settings import settings_of
from .._solver.solution import Progress
from .._solver.solve import Call, solve
from .._solver.stopping import Stop
from . import tiling
from .defaults import default_layer
from .frames import Frame

# Bytes of image in one tile. A solve holds some fifty times as much.
_TILE_BYTES = 8 * 2**20
_NOISE_WINDOWS = 9


class Restoration(NamedTuple):
    image: Any
    sigma: float
    iterations: int
    converged: bool
    tiles: int


@public
def deconvolve(
    image: Any,
    psf: Any,
    *,
    sigma: float | None = None,
    boundary: str = "unknown",
    channel_axis: int | None = None,
    prior: nn.Module | None = None,
    stop: Stop | None = None,
    bounds: tuple[float | None, float | None] | None = None,
    model: ADMM | None = None,
    tile: int | Sequence[int] | None = None,
    device: torch.device | str | None = None,
    callback: Callable[[Progress], object] | None = None,
) -> Any:
    """Deblur one signal, image or volume. Returns floats of the same kind, shape and scale.

    Args:
        image: A NumPy array or a tensor of any real dtype, with 1 to 3 spatial axes.
        psf: The blur, which must be known. It has the image's spatial axes, or all its axes for
            one PSF per channel. It is normalised to sum to one.
        sigma: The noise per pixel, on the image's scale. The default is estimated.
        boundary: "unknown" for a real frame, or "periodic".
        channel_axis: The axis of the colour channels, if there is one.
        prior: The default is an isotropic linear framelet for images, and TV otherwise.
        stop: The default is a fixed depth, for the automatic ρ follows the noise. With a prior
            other than TV or a framelet it is `Discrepancy()`.
        bounds: (low, high) for the result, on the image's scale.
        model: A trained layer to use, with this PSF in place of its operator. It sees integer
            images divided by their dtype's largest value.
        tile: The size of a tile before overlap, for all axes or each. The default tiles whatever
            is large; the image's size turns tiling off.
        device: Where to compute. The default is where the image is.
        callback: Called after each step of each tile, with x as (1, C, *spatial).
    """
    options = {"prior": prior, "stop": stop, "bounds": bounds}
    frame = Frame(image, channel_axis, device)
    return restore(frame, psf, sigma, boundary, model, options, tile, callback).image


def restore(
    frame: Frame,
    psf: Any,
    sigma: float | None,
    boundary: str,
    model: ADMM | None,
    options: dict[str, Any],
    tile: int | Sequence[int] | None,
    callback: Callable[[Progress], object] | None,
    watch: Callable[[list], Iterable] = iter,
) -> Restoration:
    """`deconvolve`, with what it found. `watch` wraps the list of tiles, as a progress bar does."""
    kernel = _normalised_psf(psf, frame)
    blur = Blur(kernel[None], boundary)
    layer = _layer(model, options, frame)
    tiles = _tiles(frame, kernel, tile, boundary)
    # A layer's parameters alone are no reason to keep a graph.
    wants_graph = any(getattr(v, "requires_grad", False) for v in (frame.pixels, kernel, sigma))
    with torch.set_grad_enabled(wants_graph and torch.is_grad_enabled()), without_autocast(kernel):
        mean, contrast = frame.moments()
        # Only the default priors are known to ignore a constant; bounds would have to follow it.
        movable = model is None and options["prior"] is None and options["bounds"] is None
        offset = mean if movable else torch.zeros_like(mean)
        unit = frame.white() if model else 1.0 if options["prior"] else _power_of_two(contrast)
        if options["bounds"] is not None and (box := settings_of(layer).bounds):
            layer.bounds = (box[0] / unit, box[1] / unit)

        def read(spans: Sequence[range]) -> Tensor:
            return (frame.read(spans) - offset) / unit

        def report(progress: Progress) -> None:
            if callback is not None:
                callback(dataclasses.replace(progress, x=progress.x * unit + offset.detach()))

        contrast = contrast.reshape(1) / unit
        if sigma is None:
            noise = torch.fmax(
                _estimate_noise(frame, read, blur, layer.stop), NOISE_FLOOR * contrast
            )
        else:
            noise = checks.levels("sigma", sigma, contrast, zero_allowed=True) / unit
        if len(tiles) > 1:
            blur = Blur(kernel[None], "unknown")

        result = torch.zeros(frame.pixels.shape, dtype=frame.dtype, device=frame.home)
        iterations, converged = 0, True
        for spans in watch(tiles):
            b = read([span.read for span in spans])
            solution = solve(
                settings_of(layer), Call(b, blur, noise, contrast=contrast), callback and report
            )
            _blend(result, (solution.x * unit + offset)[0].to(frame.home), spans)
            iterations = max(iterations, int(solution.iterations))
            converged &= bool(solution.converged)
            del solution  # Its state is as large as the next tile's.
        if options["bounds"] is not None and box:
            result.clamp_(*box)
    found = float(noise.detach()) * unit
    return Restoration(frame.like_input(result), found, iterations, converged, len(tiles))


def _layer(model: ADMM | None, options: dict[str, Any], frame: Frame) -> ADMM:
    if not (model is None or isinstance(model, ADMM)):
        raise TypeError(f"model must be an ADMM layer, got {type(model).__name__}; use load(path)")
    if model is None:
        layer = default_layer(len(frame.shape), options["prior"], options["stop"])
    else:
        layer = copy.deepcopy(model).eval()
    for name, value in options.items():
        if value is not None:
            setattr(layer, name, value)
    settings_of(layer)
    return layer if frame.device == frame.home else copy.deepcopy(layer).to(frame.device)


def _power_of_two(value: Tensor) -> float:
    """Dividing by it is exact, and brings data of any scale near 1."""
    return 2.0 ** math.frexp(float(value.detach()))[1]


def _normalised_psf(psf: Any, frame: Frame) -> Tensor:
    """(C or 1, *size), without any margin of zeros."""
    kernel = checks.real_tensor("psf", psf)
    checks.finite("psf", kernel)
    rank, given = len(frame.shape), tuple(kernel.shape)
    if kernel.ndim == rank:
        kernel = kernel[None]
    elif kernel.ndim == rank + 1 and frame.channel_axis is not None:
        kernel = frame.channels_first(kernel)
    if kernel.ndim != rank + 1 or len(given) < rank or len(kernel) not in (1, frame.channels):
        raise ValueError(
            f"psf must have the image's {rank} spatial axes {tuple(frame.shape)}, or all its axes "
            f"for one PSF per channel, got shape {given}; for a colour image pass channel_axis"
        )
    axes = tuple(range(1, rank + 1))
    mass = kernel.to(torch.promote_types(kernel.dtype, frame.dtype)).sum(axes, keepdim=True)
    if not (mass > 1e-6 * kernel.abs().sum(axes, keepdim=True)).all():
        raise ValueError(
            f"psf must have a positive sum to be normalised, got {mass.flatten().tolist()}; for "
            "a kernel that is not a blur, use the ADMM layer"
        )
    kernel = (kernel / mass).to(frame.device, frame.dtype)
    for axis in axes if not kernel.requires_grad else ():
        used = kernel.movedim(axis, 0).flatten(1).any(1).nonzero()
        centre = kernel.shape[axis] // 2
        reach = int((used - centre).abs().max())
        if 2 * reach + 1 < kernel.shape[axis]:
            kernel = kernel.narrow(axis, centre - reach, 2 * reach + 1)
    if any(size > length for size, length in zip(kernel.shape[1:], frame.shape, strict=True)):
        raise ValueError(
            f"psf of shape {given} is larger than the image, of spatial shape "
            f"{tuple(frame.shape)}; crop the PSF or pass more of the image"
        )
    return kernel


def _tiles(
    frame: Frame, kernel: Tensor, tile: int | Sequence[int] | None, boundary: str
) -> list[tuple[tiling.Span, ...]]:
    margins, rank = tiling.margins(kernel), len(frame.shape)
    if tile is None:
        # TV holds less than the framelet, and a volume loses more to overlap.
        budget = _TILE_BYTES * (1 if rank == 2 else 2) // (frame.channels * frame.dtype.itemsize)
        cores = tiling.core_sizes(frame.shape, margins, budget)
    else:
        cores = [
            checks.count("tile", n) for n in (tile if isinstance(tile, Sequence) else [tile] * rank)
        ]
        if len(cores) != rank:
            raise ValueError(f"tile must be one size, or one for each of {rank} axes, got {tile!r}")
    periodic = boundary == "periodic"
    return tiling.tiles(frame.shape, cores, margins, kernel.shape[1:], periodic=periodic)


def _estimate_noise(
    frame: Frame, read: Callable[[Sequence[range]], Tensor], blur: Blur, stop: Stop
) -> Tensor:
    """One σ for the whole image, whatever the tiles: the median over some of its windows."""
    windows = list(frame.windows(blur.psf.shape[2:]))
    if len(windows) > 1:
        blur = Blur(blur.psf, "unknown")
    count = min(len(windows), _NOISE_WINDOWS)
    chosen = (windows[(2 * i + 1) * len(windows) // (2 * count)] for i in range(count))
    levels = torch.cat(
        [blur._noise(read(window), None, overall=stop._needs_noise) for window in chosen]
    )
    # A blank or saturated window says nothing about the noise.
    return torch.where(levels >= 0.1 * levels.max(), levels, torch.nan).nanmedian().reshape(1)


def _blend(result: Tensor, piece: Tensor, spans: Sequence[tiling.Span]) -> None:
    piece = piece[(slice(None), *(span.kept for span in spans))]
    for axis, span in enumerate(spans):
        piece = piece * span.weights.to(piece).reshape(-1, *[1] * (len(spans) - 1 - axis))
    result[(slice(None), *(slice(span.write.start, span.write.stop) for span in spans))] += piece
