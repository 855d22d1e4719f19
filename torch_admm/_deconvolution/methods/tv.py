"""The plain method for volumes. It also suits flat shapes."""

from ..._layer import ADMM
from ..layers import default_layer
from ..options import Options
from .analysis import AnalysisMethod
from .base import Group


class TVMethod(AnalysisMethod):
    name = "tv"

    @classmethod
    def suits(cls, group: Group, options: Options) -> bool:
        """It is blind to a constant, so the kernel must not be."""
        return group.optics.is_blur

    def _layer(self) -> ADMM:
        options = self.options
        return default_layer(self.name, len(self.frame.shape), options.stop, options.spacing)
