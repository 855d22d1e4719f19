"""The layer that `deconvolve` uses unless it is given one."""

from collections.abc import Sequence

import torch
from torch import nn

from .. import ADMM, Discrepancy, Fixed, Stop
from .._common.stored import table_of
from .._priors import Denoiser, Framelet, NetworkPrior, TotalVariation
from .._priors.scaled_framelet import PHOTO_SCALES, ScaledFramelet

# The automatic ρ₁ follows the noise, so that one depth serves all noise levels.
DEPTH = 12
# Spikes and steps come in one by one, which takes longer.
LONG_DEPTH = 4 * DEPTH


def default_layer(
    method: str,
    rank: int,
    stop: Stop | None = None,
    spacing: Sequence[float] | None = None,
    *,
    inexact: bool = False,
) -> ADMM:
    """Build that of an analysis method. An x-update is `inexact` if it takes a few steps of CG."""
    if method == "tv":
        return layer_with(TotalVariation(couple_channels=True, spacing=spacing), stop)
    in_colour = method == "colour"
    kind = "haar" if method == "haar" else "linear"
    prior = Framelet(kind, isotropic=True, couple_channels=True)
    if in_colour:
        prior = photo_framelet(spacing, opponent=True)
    elif spacing is not None:
        prior = ScaledFramelet(kind, spacing, couple_channels=True)
    if stop is not None or rank != 2 or kind == "haar":
        return layer_with(prior, stop)
    # Logarithms of the factors on the automatic (ρ₁, ρ₂), step by step. `scripts/fits/defaults.py`,
    # `scripts/fits/colour.py` and `scripts/fits/varying.py` learn them.
    schedule = table_of(
        f"{'varying' if inexact else 'colour' if in_colour else 'framelet'}-schedule"
    )
    layer = ADMM(prior=prior, stop=Fixed(len(schedule)))
    layer.log_rho = nn.Parameter(torch.tensor(schedule, device="cpu"), requires_grad=False)
    return layer


def photo_framelet(spacing: Sequence[float] | None, *, opponent: bool) -> ScaledFramelet:
    return ScaledFramelet("linear", spacing or (1, 1), PHOTO_SCALES, opponent=opponent)


def layer_with(prior: nn.Module | None, stop: Stop | None) -> ADMM:
    usual: Stop = Discrepancy()
    if isinstance(prior, (TotalVariation, Framelet)):
        usual = Fixed(DEPTH)
    elif isinstance(prior, (Denoiser, NetworkPrior)):
        usual = Fixed(prior.steps)
    return ADMM(prior=prior, stop=stop or usual)
