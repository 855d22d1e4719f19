"""Measurements as a noise model sees them: which values count, and for how much."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._common import checks
from .._common.tensors import altered
from . import repair
from .base import Noise, fitted, huber_threshold, require_real, setting


class Observations(NamedTuple):
    """One batch under a noise model. A mask that is `None` is true everywhere, or for none."""

    # b has no offset here, and is no higher than the saturation level.
    b: Tensor
    # This is b with its holes and spikes roughly mended.
    guess: Tensor
    measured: Tensor | None
    saturated: Tensor | None
    # Here the guess is b itself.
    trusted: Tensor | None
    # These two are the model's `levels`, if it states them.
    sigmas: Tensor | None
    sigma: Tensor | None


def observe(noise: Noise, b: Tensor, measured: Tensor | None, is_image: bool) -> Observations:
    """Apply a noise model to b, of which the operator has `measured` some values."""
    measured = measured_under(noise, b, measured)
    b = b if measured is None else torch.where(measured, b, 0)
    checks.finite("b", b)
    saturated = spikes = None
    if (level := setting(noise, "saturation", b)) is not None:
        require_real("saturation", b)
        saturated = b >= level if measured is None else (b >= level) & measured
        b = torch.where(saturated, level, b)
    b = noise.remove_offset(b)
    guess = b if measured is None else repair.filled(b, measured)
    if huber_threshold(noise) is not None and noise.removes_spikes and not b.is_complex():
        guess, spikes = repair.despiked(guess, measured)
    trusted = without(without(measured, saturated), spikes)
    sigmas, sigma = noise.levels(guess, measured, is_image) or (None, None)
    return Observations(b, guess, measured, saturated, trusted, sigmas, sigma)


def residual(noise: Noise, Ax: Tensor, b: Tensor, measured: Tensor | None) -> Tensor:
    """Return Ax − b without the offset. It is zero where b is missing, or both are saturated."""
    if (measured := measured_under(noise, b, measured)) is not None:
        b = torch.where(measured, b, 0)
    difference = Ax - noise.remove_offset(b)
    if (level := setting(noise, "saturation", b)) is not None:
        shortfall = (Ax - noise.remove_offset(level.expand_as(b))).clamp(max=0)
        difference = torch.where(b >= level, shortfall, difference)
    return difference if measured is None else torch.where(measured, difference, 0)


def measured_under(noise: Noise, b: Tensor, measured: Tensor | None) -> Tensor | None:
    """Narrow what is `measured` by the mask of a noise model."""
    return measured if noise.mask is None else without(measured, fitted("mask", noise.mask, b) == 0)


def with_mask(noise: Noise, b: Tensor, measured: Tensor | None) -> Noise:
    """Copy a noise model, so that it also leaves out what is not `measured`."""
    return altered(noise, mask=measured_under(noise, b, measured))


def states_level(noise: Noise | None, b: Tensor) -> bool:
    """Tell whether a noise model takes the place of the call's σ."""
    return noise is not None and noise.variance(b) is not None


def without(kept: Tensor | None, dropped: Tensor | None) -> Tensor | None:
    """Take one mask from another. `None` stands for keeping all, and for dropping none."""
    if dropped is None:
        return kept
    return ~dropped if kept is None else kept & ~dropped
