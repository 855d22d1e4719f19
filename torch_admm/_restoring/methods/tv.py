"""The plain method for volumes, where a framelet's 27 bands would take too much memory."""

from ..._layer import ADMM
from .analysis import AnalysisMethod
from .layers import default_layer


class TVMethod(AnalysisMethod):
    name = "tv"

    def _layer(self) -> ADMM:
        options = self.options
        return default_layer(self.name, len(self.frame.shape), options.stop, options.spacing)
