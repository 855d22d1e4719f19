"""The ℓ¹ prior about zero, stopped by the paper's rule. It is only used if asked for."""

import torch
from torch import Tensor

from ..._layer import ADMM
from ..._priors import Sparsity
from ..scale import Scale
from .base import Method
from .layers import layer_with


class SparsityMethod(Method):
    name = "sparsity"

    def _scale(self, mean: Tensor, contrast: Tensor) -> Scale:
        return super()._scale(torch.zeros_like(mean), contrast)

    def _layer(self) -> ADMM:
        return layer_with(Sparsity(), self.options.stop)
