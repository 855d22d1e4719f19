"""What TV and the framelets share: a fixed depth, large tiles, and care around bright lights."""

from ..._solver.settings import Settings
from ..._solver.solution import Solution
from ..._solver.solve import Call, Callback
from .. import lights
from .base import Method, Piece


class AnalysisMethod(Method):
    """With the user's own stopping rule it is the plain layer, and takes none of these ways."""

    @property
    def at_own_depth(self) -> bool:
        return self.options.stop is None

    @property
    def tile_factor(self) -> float:
        return 2 if self.at_own_depth else super().tile_factor

    def _settings_for(self, piece: Piece) -> Settings:
        share = None if piece.clipped is None or piece.sigmas is not None else self.noise_share
        if self.at_own_depth and share is not None:
            return lights.settings_for(self.settings, piece.measured, piece.saturation, share)
        return super()._settings_for(piece)

    def _run(self, settings: Settings, call: Call, callback: Callback) -> Solution:
        return super()._run(settings, call._replace(in_strips=self.at_own_depth), callback)
