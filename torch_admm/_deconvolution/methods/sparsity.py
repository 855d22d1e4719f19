"""The ℓ¹ prior about zero, stopped by the paper's rule. It is only used if asked for."""

import torch
from torch import Tensor

from ..._layer import ADMM
from ..._priors import Sparsity
from ..layers import layer_with
from ..scale import Scale
from .base import Method


class SparsityMethod(Method):
    name = "sparsity"

    def _scale(self, mean: Tensor, contrast: Tensor) -> Scale:
        return super()._scale(torch.zeros_like(mean), contrast)

    def _appraised_sigma(self) -> Tensor:
        return self._appraised_noise()

    def _layer(self) -> ADMM:
        return layer_with(Sparsity(), self.options.stop)
