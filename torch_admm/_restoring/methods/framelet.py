"""The plain method for pictures."""

from ..._layer import ADMM
from ..layers import default_layer
from ..options import Options
from .analysis import AnalysisMethod
from .base import Group


class FrameletMethod(AnalysisMethod):
    name = "framelet"

    @classmethod
    def suits(cls, group: Group, options: Options) -> bool:
        """In three dimensions its 27 bands take too much memory."""
        return len(group.frame.shape) < 3

    @classmethod
    def appraised_as(cls, rank: int) -> str:
        return "tv" if rank == 3 else "framelet"

    def _layer(self) -> ADMM:
        options = self.options
        layer = default_layer(self.name, len(self.frame.shape), options.stop, options.spacing)
        return layer.to(self.frame.device)
