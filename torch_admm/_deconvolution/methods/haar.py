"""The Haar framelet, which suits flat shapes with upright edges. It is only used if asked for."""

import torch
from torch import Tensor

from ..._layer import ADMM
from ..layers import framelet, layer_with
from ..scale import Scale
from .base import Method
from .framelet import FrameletMethod


class HaarMethod(Method):
    name = "haar"

    @classmethod
    def appraised_as(cls, rank: int) -> str:
        return FrameletMethod.appraised_as(rank)

    def _scale(self, mean: Tensor, contrast: Tensor) -> Scale:
        return super()._scale(torch.zeros_like(mean), contrast)

    def _layer(self) -> ADMM:
        prior = framelet("haar", self.options.spacing).to(self.frame.device)
        return layer_with(prior, self.options.stop)
