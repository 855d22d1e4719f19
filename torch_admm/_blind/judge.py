"""Predicts what each candidate PSF would gain. `scripts/fit_judge.py` fits and validates it."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .._common.devices import matmul

# Several small networks are averaged, for one alone is too sure of itself.
_MEMBERS, _WIDTH = 8, 32
# A candidate is taken if it is to gain this many dB, at no more than this risk of harm. These and
# the next two keep harm under 2% in the validation.
_LEAST_GAIN, _MOST_RISK = 0.3, 0.12
# A sharp image has much to lose, so the gain must be higher by this many dB times that chance.
_STAKE = 4.0
# Over this chance, the blur counts as varying over the frame.
MOST_VARYING = 0.35
# A loss of this many dB is harm.
HARM = 0.5


class Opinion(NamedTuple):
    """Each candidate's gain in dB and chance of harm; then two chances for the image."""

    gain: Tensor
    risk: Tensor
    sharp: Tensor
    varying: Tensor

    def choice(self) -> int | None:
        """The index of the best candidate that can be trusted."""
        trusted = (self.gain > _LEAST_GAIN + _STAKE * self.sharp) & (self.risk < _MOST_RISK)
        if not trusted.any() or self.sharp > 0.5 or self.varying > MOST_VARYING:
            return None
        return int(torch.where(trusted, self.gain, -torch.inf).argmax())

    def promise(self) -> float:
        """The gain of that choice."""
        best = self.choice()
        return 0.0 if best is None else float(self.gain[best])


class Judge(nn.Module):
    mean: Tensor
    scale: Tensor

    def __init__(self, inputs: int) -> None:
        super().__init__()
        self.register_buffer("mean", torch.zeros(inputs))
        self.register_buffer("scale", torch.ones(inputs))
        self.first = nn.Parameter(torch.randn(_MEMBERS, inputs, _WIDTH) / inputs**0.5)
        self.shift = nn.Parameter(torch.zeros(_MEMBERS, 1, _WIDTH))
        self.second = nn.Parameter(torch.zeros(_MEMBERS, _WIDTH, 4))
        self.offset = nn.Parameter(torch.zeros(_MEMBERS, 1, 4))

    def forward(self, evidence: Tensor) -> Tensor:
        """(members, rows, 4): asinh of the gain, and the logits of the three chances."""
        # What lies far outside all that it was fitted on counts as lying at the edge.
        usual = ((evidence - self.mean) / self.scale).nan_to_num(0.0).clamp(-4, 4)
        return matmul(F.silu(matmul(usual, self.first) + self.shift), self.second) + self.offset

    def opinion(self, evidence: Tensor) -> Opinion:
        said = self(evidence)
        risk, sharp, varying = said[..., 1:].sigmoid().mean(0).T
        return Opinion(said[..., 0].mean(0).sinh(), risk, sharp.mean(), varying.mean())
