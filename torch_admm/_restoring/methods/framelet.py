"""The plain method for pictures."""

from ..._layer import ADMM
from .analysis import AnalysisMethod
from .layers import default_layer


class FrameletMethod(AnalysisMethod):
    name = "framelet"

    def _layer(self) -> ADMM:
        layer = default_layer(self.name, len(self.frame.shape), self.options.stop)
        return layer.to(self.frame.device)
