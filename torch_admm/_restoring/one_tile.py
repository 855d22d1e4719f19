"""Solves one tile by the image's method, allowing for the faults that lie in it."""

import dataclasses
import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._common import fourier
from .._noise.levels import convolved
from .._noise.models import without
from .._operators import Blur
from .._priors import Denoiser, NetworkPrior
from .._solver.penalties import NOISE_FLOOR
from .._solver.settings import Settings
from .._solver.solution import Progress
from .._solver.solve import Call, checked, solve
from . import emission, lights, opponents
from .frames import Frame
from .methods import Method, is_usual
from .options import Options
from .tiling import Tile


class Outcome(NamedTuple):
    """As in `Report`."""

    iterations: int
    converged: bool
    misfit: float


def solve_tile(
    frame: Frame, tile: Tile, blur: Blur, method: Method, options: Options
) -> tuple[Tensor, Outcome]:
    """x as (C, *spatial), on the image's scale."""
    scale, callback = method.scale, options.callback

    def report(progress: Progress) -> None:
        if callback is not None:
            x = progress.x if method.atom is None else convolved(progress.x, method.atom)
            x = x * scale.unit + scale.offset.detach().to(x)
            callback(dataclasses.replace(progress, x=x))

    b, measured = scale.read(frame, [span.read for span in tile])
    clipped = None if method.saturation is None else b >= method.saturation
    clipped = clipped if clipped is not None and clipped.any() else None
    usable = without(measured, clipped)
    number = b.numel() if usable is None else int(usable.count_nonzero())
    if not number:
        return scale.undo(b)[0], Outcome(0, True, 0.0)

    excess = None
    if clipped is not None and _needs_help(b, clipped, measured, options):
        assert method.saturation is not None
        call = Call(b, blur, method.sigma, contrast=method.contrast)
        (b, excess), clipped = (
            lights.tamed(call, measured, method.saturation, method.fine_share),
            None,
        )
    settings = _settings(b, measured, clipped, method, options)
    stated = settings.noise is not None and settings.noise._states_its_level()
    call = Call(b, blur, None if stated else method.sigma, contrast=method.contrast)
    call = call._replace(in_strips=is_usual(method, options))
    if settings.noise is None and opponents.are_separable(method, options, blur.psf, b.shape[2:]):
        solution = opponents.solve_apart(*checked(settings, call), callback and report)
    else:
        solution = solve(*checked(settings, call), callback and report, brief=callback is None)
    # The iteration's whole domain also holds what lies beside the frame.
    x, whole = solution.x, solution.state.x
    if whole is not None and method.name == "emission":
        x = emission.with_its_flux(whole, b, blur.psf, usable)
    if whole is not None and method.atom is not None:
        x = fourier.crop(Blur(method.atom)(whole), x.shape[2:])
    x = scale.undo(x if excess is None else x + excess)[0]

    level = torch.maximum(solution.sigma, NOISE_FLOOR * method.contrast.detach())
    misfit = float(solution.history.data_residual[-1] / level) / number**0.5
    outcome = Outcome(int(solution.iterations), bool(solution.converged), misfit)
    return x if method.floor == -math.inf else x.clamp(min=method.floor), outcome


def _needs_help(b: Tensor, clipped: Tensor, measured: Tensor | None, options: Options) -> bool:
    if not isinstance(options.own_prior, (NetworkPrior, Denoiser)) or b.ndim != 4:
        return False
    much = int(clipped.count_nonzero()) > lights.MUCH_CLIPPED * clipped.numel()
    return much or lights.are_in(b, clipped, measured)


def _settings(
    b: Tensor, measured: Tensor | None, clipped: Tensor | None, method: Method, options: Options
) -> Settings:
    saturation = None if clipped is None else method.saturation
    if is_usual(method, options) and clipped is not None and lights.are_in(b, clipped, measured):
        return lights.settings_for(method.settings, measured, saturation, method.fine_share)
    if method.settings.noise is not None:  # A model's own.
        return method.settings._replace(noise=method.settings.noise._with_mask(b, measured))
    noise = method.noise(mask=measured, saturation=saturation)
    return method.settings._replace(noise=None if noise._says_nothing() else noise)
