"""A trained network at another depth, as the start of more training."""

import copy

import torch
from torch import Tensor, nn

from .._priors import NetworkPrior


@torch.no_grad()
def stretched(network: NetworkPrior, steps: int) -> NetworkPrior:
    """A trainable copy whose `steps` steps are spread evenly over those of `network`."""
    # x never uses the last y-update, so the last step is unlike the others, and stays last.
    last = torch.tensor([network.steps - 1.0])
    places = torch.cat([torch.linspace(0, max(network.steps - 2, 0), steps - 1), last])
    schedule = _between(network.schedule, places)
    # What counts in ρ₂ is its growth from step to step, which says how much μ remembers.
    log_rho2 = network.schedule[:, 1]
    growth = _between(log_rho2.diff(dim=0, prepend=log_rho2[:1]), places[1:].clamp(min=1))
    schedule[:, 1] = torch.cat([log_rho2[:1], growth]).cumsum(0)
    result = copy.deepcopy(network)
    result.steps, result.schedule = steps, nn.Parameter(schedule)
    result.step_codes = nn.Parameter(_between(network.step_codes, places))
    return result.requires_grad_()


def _between(rows: Tensor, places: Tensor) -> Tensor:
    below, above = (index.long().clamp(max=len(rows) - 1) for index in (places, places + 1))
    return rows[below].lerp(rows[above], places.frac().view(-1, *[1] * (rows.ndim - 1)))
