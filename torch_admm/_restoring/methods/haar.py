"""The Haar framelet, which suits flat shapes with upright edges. It is only used if asked for."""

import torch
from torch import Tensor

from ..._layer import ADMM
from ..scale import Scale
from .base import Method
from .layers import framelet, layer_with


class HaarMethod(Method):
    name = "haar"

    def _scale(self, mean: Tensor, contrast: Tensor) -> Scale:
        return super()._scale(torch.zeros_like(mean), contrast)

    def _layer(self) -> ADMM:
        prior = framelet("haar", self.options.spacing).to(self.frame.device)
        return layer_with(prior, self.options.stop)
