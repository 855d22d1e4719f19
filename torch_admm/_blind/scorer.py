"""Predicts what each candidate PSF would gain. `scripts/fits/scorer.py` fits and validates it."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .._common.devices import matmul
from .._priors.unet import initial

# Several small networks are averaged, for one alone is too sure of itself.
_MEMBERS, _WIDTH = 8, 32
_OUTPUTS = 5
# A candidate is taken if it is to gain this many dB, and to remove this share of the blur.
_LEAST_GAIN, _LEAST_SHARE = 0.3, 0.1
# Its risk of harm may be the first, plus the second times that share. These and the next two keep
# harm near 3% in the validation.
_MOST_RISK, _BOLDNESS = 0.1, 0.25
# A sharp image has much to lose, so the gain must be higher by this many dB times that chance.
_STAKE = 4.0
# Over this chance, the blur counts as varying over the frame.
MOST_VARYING = 0.35
# A loss of this many dB is harm.
HARM = 0.5


class Scores(NamedTuple):
    """These are each candidate's gain in dB, risk and share, and two chances for the image."""

    gain: Tensor
    risk: Tensor
    # Of what the true PSF would gain.
    share: Tensor
    sharp: Tensor
    varying: Tensor

    def choice(self) -> int | None:
        """Return the index of the best candidate that can be trusted."""
        trusted = (self.gain > _LEAST_GAIN + _STAKE * self.sharp) & (self.share > _LEAST_SHARE)
        trusted &= self.risk < _MOST_RISK + _BOLDNESS * self.share
        if not trusted.any() or self.sharp > 0.5 or self.varying > MOST_VARYING:
            return None
        return int(torch.where(trusted, self.gain, -torch.inf).argmax())

    def removed(self) -> float:
        """Return the share of the blur that the chosen candidate removes."""
        best = self.choice()
        return 0.0 if best is None else float(self.share[best])


class Scorer(nn.Module):
    mean: Tensor
    scale: Tensor

    def __init__(self, inputs: int) -> None:
        super().__init__()
        self.register_buffer("mean", torch.zeros(inputs))
        self.register_buffer("scale", torch.ones(inputs))
        self.first = nn.Parameter(initial(_MEMBERS, inputs, _WIDTH, divisor=inputs**0.5))
        self.shift = nn.Parameter(torch.zeros(_MEMBERS, 1, _WIDTH))
        self.second = nn.Parameter(torch.zeros(_MEMBERS, _WIDTH, _OUTPUTS))
        self.offset = nn.Parameter(torch.zeros(_MEMBERS, 1, _OUTPUTS))

    def forward(self, evidence: Tensor) -> Tensor:
        """Return (members, rows, 5): asinh of the gain, and the logits of the other `Scores`."""
        # What lies far outside all that it was fitted on counts as lying at the edge.
        usual = ((evidence - self.mean) / self.scale).nan_to_num(0.0).clamp(-4, 4)
        return matmul(F.silu(matmul(usual, self.first) + self.shift), self.second) + self.offset

    def scores(self, evidence: Tensor) -> Scores:
        said = self(evidence)
        risk, share, sharp, varying = said[..., 1:].sigmoid().mean(0).T
        return Scores(said[..., 0].mean(0).sinh(), risk, share, sharp.mean(), varying.mean())
