"""The plain method for pictures."""

import torch
from torch import Tensor

from ..._layer import ADMM
from ..layers import default_layer
from ..options import Options
from .analysis import AnalysisMethod
from .base import Group


class FrameletMethod(AnalysisMethod):
    name = "framelet"

    @classmethod
    def suits(cls, group: Group, options: Options) -> bool:
        """In three dimensions its 27 bands take too much memory."""
        return len(group.frame.shape) < 3

    @classmethod
    def appraised_as(cls, rank: int) -> str:
        return "tv" if rank == 3 else "framelet"

    def _appraised_sigma(self) -> Tensor:
        """The appraiser has seen no pooled PSF. Going under the noise costs up to 0.7 dB there."""
        sigma = super()._appraised_sigma()
        return torch.maximum(sigma, self._appraised_noise()) if self.optics.pooled else sigma

    def _layer(self) -> ADMM:
        options, inexact = self.options, bool(self.optics.nodes or self.burst)
        layer = default_layer(
            self.name, len(self.frame.shape), options.stop, options.spacing, inexact=inexact
        )
        return layer.to(self.frame.device)
