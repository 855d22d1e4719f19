"""How each kind of parameter is stepped."""

import math
from typing import Any

import torch
from torch import nn

from .._layer import ADMM
from .._priors import NetworkPrior
from .._priors.unet import Filter
from .muon import Muon

# A network's rates as shares of the one for ρ: its schedule, its filters, and all else.
_SCHEDULE_SHARE, _FILTER_SHARE, _OTHER_SHARE = 0.2, 0.03, 0.06
_WEIGHT_DECAY = 0.05
# A trained network forgets at the rate at which a new one learns.
_FINE_TUNING_SHARE = 0.15
_WARM_UP_SHARE = 0.01
_LONGEST_GRADIENT = 0.2


class Optimisers:
    """Adam, and Muon for a network's filters, on a rate that falls to zero."""

    def __init__(self, layer: ADMM, rate: float, steps: int, *, fine_tuning: bool) -> None:
        self.layer, self.rate, self.steps = layer, rate, steps
        self.muon: torch.optim.Optimizer | None = None
        network = layer.prior
        if not isinstance(network, NetworkPrior):
            self.adam = torch.optim.Adam(layer.parameters())
            return
        self.rate *= _FINE_TUNING_SHARE if fine_tuning else 1
        ends = network.unet.head, network.unet.tail
        filters = [m.weight for m in network.modules() if isinstance(m, Filter) and m not in ends]
        apart = {id(part) for part in (*filters, network.schedule)}
        others = [part for part in layer.parameters() if id(part) not in apart]
        groups = [
            {"params": [network.schedule], "share": _SCHEDULE_SHARE},
            {"params": others, "share": _OTHER_SHARE},
        ]
        self.adam = torch.optim.Adam(groups, betas=(0.9, 0.99), foreach=True)
        decay = 0 if fine_tuning else _WEIGHT_DECAY
        self.muon = Muon([{"params": filters, "share": _FILTER_SHARE}], decay)

    def step(self, step: int) -> None:
        """Take the `step`-th step, from 1, and clear the gradients."""
        done = (step - 1) / self.steps
        if self.muon is None:
            rate = self.rate * (1 + math.cos(math.pi * done)) / 2
        else:
            rate = self.rate * min(step / (_WARM_UP_SHARE * self.steps), 1 - done)
        # One batch that overflows must not undo hours of training.
        if nn.utils.clip_grad_norm_(self.layer.parameters(), _LONGEST_GRADIENT).isfinite():
            for optimiser in filter(None, (self.adam, self.muon)):
                for group in optimiser.param_groups:
                    group["lr"] = rate * group.get("share", 1)
                optimiser.step()
        self.layer.zero_grad()

    def state(self) -> dict[str, Any]:
        return {"optimiser": self.adam.state_dict(), "muon": self.muon and self.muon.state_dict()}

    def restore(self, state: dict[str, Any]) -> None:
        self.adam.load_state_dict(state["optimiser"])
        if self.muon is not None:
            self.muon.load_state_dict(state["muon"])
