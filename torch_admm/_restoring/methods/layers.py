"""The layer that `deconvolve` uses unless it is given one."""

from collections.abc import Sequence

import torch
from torch import nn

from ..._layer import ADMM
from ..._priors import ColourFramelet, Denoiser, Framelet, NetworkPrior, TotalVariation
from ..._priors.scaled_framelet import ScaledFramelet, spacing_gains
from ..._solver.stopping import Discrepancy, Fixed, Stop

# The automatic ρ₁ follows the noise, so that one depth serves all noise levels.
DEPTH = 12

# Logarithms of the factors on the automatic (ρ₁, ρ₂), step by step, for images.
# `scripts/fit_defaults.py` learns them on scikit-image's samples.
IMAGE_SCHEDULE = (
    (-1.64, -5.17),
    (-0.95, -5.22),
    (-1.82, 0.26),
    (0.10, -1.37),
    (2.50, -3.93),
    (-1.83, -0.90),
    (0.45, -2.37),
    (-1.58, 0.88),
    (0.38, -1.93),
    (-3.02, 0.11),
    (-0.71, -0.96),
    (-2.58, 0.75),
    (-0.77, -0.74),
    (-1.46, 1.09),
    (-0.95, -0.03),
    (-1.14, 2.32),
)
# The same for the colour framelet, by `scripts/fit_colour.py`.
COLOUR_SCHEDULE = (
    (-1.62, -5.52),
    (-0.79, -5.17),
    (-0.86, -0.28),
    (0.56, -1.93),
    (2.29, -3.35),
    (-1.53, -0.81),
    (0.65, -2.26),
    (-1.19, 0.58),
    (0.73, -1.82),
    (-2.67, 0.03),
    (-0.29, -0.99),
    (-2.29, 0.9),
    (-0.52, -0.49),
    (-1.49, 1.66),
    (-1.12, 0.24),
    (-1.45, 2.63),
)


def default_layer(
    method: str, rank: int, stop: Stop | None = None, spacing: Sequence[float] | None = None
) -> ADMM:
    if method == "tv":
        return layer_with(TotalVariation(couple_channels=True, spacing=spacing), stop)
    in_colour = method == "colour"
    prior = ColourFramelet(spacing=spacing) if in_colour else framelet("linear", spacing)
    if stop is not None or rank != 2:
        return layer_with(prior, stop)
    schedule = COLOUR_SCHEDULE if in_colour else IMAGE_SCHEDULE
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
