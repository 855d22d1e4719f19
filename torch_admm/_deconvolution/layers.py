"""The layer that `deconvolve` uses unless it is given one."""

from collections.abc import Sequence

import torch
from torch import nn

from .._common.stored import table_of
from .._layer import ADMM
from .._priors import ColourFramelet, Denoiser, Framelet, NetworkPrior, TotalVariation
from .._priors.scaled_framelet import ScaledFramelet, spacing_gains
from .._solver.stopping import Discrepancy, Fixed, Stop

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
    """An x-update is `inexact` if it takes only a few steps of conjugate gradients."""
    if method == "tv":
        return layer_with(TotalVariation(couple_channels=True, spacing=spacing), stop)
    in_colour = method == "colour"
    prior = ColourFramelet(spacing=spacing) if in_colour else framelet("linear", spacing)
    if stop is not None or rank != 2:
        return layer_with(prior, stop)
    # Logarithms of the factors on the automatic (ρ₁, ρ₂), step by step. `scripts/fits/defaults.py`,
    # `scripts/fits/colour.py` and `scripts/fits/varying.py` learn them.
    schedule = table_of(
        f"{'varying' if inexact else 'colour' if in_colour else 'framelet'}-schedule"
    )
    layer = ADMM(prior=prior, stop=Fixed(len(schedule)))
    layer.log_rho = nn.Parameter(torch.tensor(schedule, device="cpu"), requires_grad=False)
    return layer


def framelet(kind: str, spacing: Sequence[float] | None) -> Framelet:
    if spacing is None:
        return Framelet(kind, isotropic=True, couple_channels=True)
    return ScaledFramelet(spacing_gains(kind, spacing), kind, couple_channels=True)


def layer_with(prior: nn.Module | None, stop: Stop | None) -> ADMM:
    usual: Stop = Discrepancy()
    if isinstance(prior, (TotalVariation, Framelet)):
        usual = Fixed(DEPTH)
    elif isinstance(prior, (Denoiser, NetworkPrior)):
        usual = Fixed(prior.steps)
    return ADMM(prior=prior, stop=stop or usual)
