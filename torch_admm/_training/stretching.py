"""A trained network at another depth, or for other data, as the start of more training."""

import copy

import torch
from torch import Tensor, nn

from .._priors import GeneralPrior, NetworkPrior
from .._priors.unet import Filter


@torch.no_grad()
def stretched(network: NetworkPrior, steps: int) -> NetworkPrior:
    """Return a trainable copy whose `steps` steps are spread evenly over those of `network`."""
    # x never uses the last y-update, so the last step is unlike the others, and stays last.
    last = torch.tensor([network.steps - 1.0])
    places = torch.cat([torch.linspace(0, max(network.steps - 2, 0), steps - 1), last])
    schedule = _between(network.schedule, places)
    # What counts in ρ₂ is its growth from step to step, which says how much μ remembers.
    log_rho2 = network.schedule[:, 1]
    growth = _between(log_rho2.diff(dim=0, prepend=log_rho2[:1]), places[1:].clamp(min=1))
    schedule[:, 1] = torch.cat([log_rho2[:1], growth]).cumsum(0)
    result = copy.deepcopy(network)
    if isinstance(result, GeneralPrior):
        corrections = result.to_schedule
        corrections.out_features = 2 * steps
        for name, part in list(corrections.named_parameters()):
            rows = _between(part.unflatten(0, (-1, 2)), places).flatten(0, 1)
            setattr(corrections, name, nn.Parameter(rows))
    result.steps, result.schedule = steps, nn.Parameter(schedule)
    result.step_codes = nn.Parameter(_between(network.step_codes, places))
    return result.requires_grad_()


@torch.no_grad()
def generalised(network: NetworkPrior) -> GeneralPrior:
    """Widen a network for any operator, so that under a blur it begins by computing the same.

    Its new channels and inputs are there, but the old channels do not yet listen to them.
    """
    result = GeneralPrior(network.steps, rgb=network.rgb)
    if network.width > result.width:
        result = GeneralPrior(network.steps, network.width, rgb=network.rgb)
    for name, old in network.named_parameters():
        new, owner = result.get_parameter(name), result.get_submodule(name.rpartition(".")[0])
        if isinstance(owner, Filter):
            old, new = (part.unflatten(1, (owner.size**2, -1)) for part in (old, new))
            new[: len(old)] = 0
        new[tuple(slice(length) for length in old.shape)] = old
    return result


@torch.no_grad()
def for_bands(network: NetworkPrior, channels: int) -> NetworkPrior:
    """Adapt a network for RGB to bands, whose first three planes pass for luminance and chroma."""
    result, shared = NetworkPrior(network.steps, network.width, channels=channels), min(channels, 3)
    for name, old in network.named_parameters():
        new = result.get_parameter(name)
        if new.shape != old.shape:
            axis = 1 if name == "unet.head.weight" else 0
            old = old.movedim(axis, 0).unflatten(0, (-1, 3, 4))[:, :shared]
            new = new.zero_().movedim(axis, 0).unflatten(0, (-1, channels, 4))[:, :shared]
        new.copy_(old)
    return result


def _between(rows: Tensor, places: Tensor) -> Tensor:
    below, above = (index.long().clamp(max=len(rows) - 1) for index in (places, places + 1))
    return rows[below].lerp(rows[above], places.frac().view(-1, *[1] * (rows.ndim - 1)))
