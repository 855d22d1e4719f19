"""The ℓ¹ prior: "spikes" for points or thin layers on a level ground, and "sparsity" about zero."""

import torch
from torch import Tensor

from ... import ADMM, Fixed, Sparsity
from ..layers import LONG_DEPTH
from ..scale import Scale
from .base import Method


class SparseMethod(Method):
    """Spikes have a fixed depth and a σ of their own. Plain sparsity stops at the noise."""

    def _scale(self, mean: Tensor, contrast: Tensor) -> Scale:
        ground = 0.0 if self.can_stop else self.channels[0].prediction.median
        return super()._scale(torch.full_like(mean, ground), contrast)

    def _layer(self) -> ADMM:
        return ADMM(prior=Sparsity(), stop=None if self.can_stop else Fixed(LONG_DEPTH))
