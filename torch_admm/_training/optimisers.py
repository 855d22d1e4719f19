"""How each kind of parameter is stepped."""

import itertools
import math
from typing import Any

import torch
from torch import nn
from torch.optim.lr_scheduler import ChainedScheduler, CosineAnnealingLR, LinearLR, LRScheduler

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
# Of Adam and Muon, in a checkpoint.
_KEYS = "optimiser", "muon"


class Optimisers:
    """Adam, and Muon for a network's filters, on a rate that falls to zero."""

    def __init__(self, layer: ADMM, rate: float, steps: int, *, fine_tuning: bool) -> None:
        self.layer = layer
        network = layer.prior
        self.schedulers: list[LRScheduler]
        if not isinstance(network, NetworkPrior):
            adam = torch.optim.Adam(layer.parameters(), rate)
            self.schedulers = [CosineAnnealingLR(adam, steps)]
            return
        rate *= _FINE_TUNING_SHARE if fine_tuning else 1
        ends = network.unet.head, network.unet.tail
        filters = [m.weight for m in network.modules() if isinstance(m, Filter) and m not in ends]
        apart = {id(part) for part in (*filters, network.schedule)}
        others = [part for part in layer.parameters() if id(part) not in apart]
        groups = [
            {"params": [network.schedule], "lr": rate * _SCHEDULE_SHARE},
            {"params": others, "lr": rate * _OTHER_SHARE},
        ]
        adam = torch.optim.Adam(groups, betas=(0.9, 0.99), foreach=True)
        decay = 0 if fine_tuning else _WEIGHT_DECAY
        muon = Muon([{"params": filters, "lr": rate * _FILTER_SHARE}], decay)
        warm = math.ceil(_WARM_UP_SHARE * steps)
        self.schedulers = [
            ChainedScheduler([LinearLR(each, 1 / warm, 1, warm - 1), LinearLR(each, 1, 0, steps)])
            for each in (adam, muon)
        ]

    def step(self) -> None:
        """Take a step, and clear the gradients."""
        # One batch that overflows must not undo hours of training.
        if not nn.utils.clip_grad_norm_(self.layer.parameters(), _LONGEST_GRADIENT).isfinite():
            self.layer.zero_grad()
        self._advance()
        self.layer.zero_grad()

    def state(self) -> dict[str, Any]:
        states = [scheduler.optimizer.state_dict() for scheduler in self.schedulers]
        return dict(itertools.zip_longest(_KEYS, states))

    def restore(self, state: dict[str, Any]) -> None:
        """Load the optimisers' state. Their rates follow from the step, and are not stored."""
        self.layer.zero_grad()
        for _ in range(state["step"]):
            self._advance()
        for key, scheduler in zip(_KEYS, self.schedulers, strict=False):
            optimiser = scheduler.optimizer
            optimiser.load_state_dict({**optimiser.state_dict(), "state": state[key]["state"]})

    def _advance(self) -> None:
        """Step the optimisers and their rates. A parameter with no gradient stays as it is."""
        for scheduler in self.schedulers:
            scheduler.optimizer.step()
            scheduler.step()
