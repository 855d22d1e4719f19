"""The method for isolated points or thin layers, of either sign, on a level ground."""

import torch
from torch import Tensor

from ..._layer import ADMM
from ..._priors import Sparsity
from ..._solver.stopping import Fixed
from ..layers import LONG_DEPTH
from ..options import Options
from ..scale import Scale
from .base import Group, Method


class SpikesMethod(Method):
    name, can_stop = "spikes", False

    @classmethod
    def suits(cls, group: Group, options: Options) -> bool:
        """Under a blur, `emission` finds points as well, and makes none of the noise."""
        unclipped = all(channel.saturation is None for channel in group.channels)
        return unclipped and not group.optics.is_blur and super().suits(group, options)

    @classmethod
    def takes_together(cls, group: Group, options: Options) -> bool:
        """Each has a ground of its own."""
        return False

    def _scale(self, mean: Tensor, contrast: Tensor) -> Scale:
        return super()._scale(torch.full_like(mean, self.channels[0].appraisal.median), contrast)

    def _layer(self) -> ADMM:
        return ADMM(prior=Sparsity(), stop=Fixed(LONG_DEPTH))

    def _stated_sigma(self, sigma: Tensor) -> Tensor:
        return sigma * self._appraised_sigma() / self._appraised_noise()
