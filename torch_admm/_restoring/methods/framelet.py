"""The plain method for pictures."""

from ..._layer import ADMM
from .analysis import AnalysisMethod
from .layers import default_layer


class FrameletMethod(AnalysisMethod):
    name = "framelet"

    def _layer(self) -> ADMM:
        options = self.options
        layer = default_layer(self.name, len(self.frame.shape), options.stop, options.spacing)
        return layer.to(self.frame.device)
