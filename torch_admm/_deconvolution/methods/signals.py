"""The methods for a 1-D signal: steps, peaks or a smooth curve, each of the width that suits it."""

import dataclasses

import torch
from torch import Tensor

from ... import Solution
from ..._common import fourier
from ..._common.idle_bounds import Callback
from ..._noise import NOISE_FLOOR, repair
from ..._noise.levels import convolved
from ..._noise.observations import without
from ..._operators import Blur
from . import signal_models as models
from .base import Method, Piece
from .signal_search import best_model, final_depth


class SignalMethod(Method):
    """As "signal" it tries all three shapes, and takes the name of the best."""

    def _set_up(self) -> None:
        self._set_levels(overall=False)
        whole, bounds = [range(self.frame.shape[0])], self._bounds()
        b, measured = self.scale.read(self.frame, whole)
        b = b if measured is None else repair.filled(b, measured)
        if self.saturation is not None:
            measured = without(measured, b >= self.saturation)
        if (
            change := self.scale.seen_through(self.optics.operator(self.options.boundary), b)
        ) is not None:
            b = b + change
        sigma = torch.maximum(self.sigma, NOISE_FLOOR * self.contrast)
        shapes = [self.name] if self.name in models.MODELS else models.MODELS
        best = best_model(b, measured, self.optics, sigma, bounds, shapes)
        self.name, self.atom = best.name, best.atom
        if best.baseline is not None:
            self.scale = self.scale._replace(offset=self.scale.undo(best.baseline).detach())
        psf = models.under_atoms(self.optics.kernel[None], best.atom)
        depth = final_depth(b.shape[-1])
        self.layer = models.layer(best.name, psf, best.strength * sigma, bounds, depth)
        if self.options.boundary == "periodic":
            psf = fourier.within(psf.flatten(1, -2), self.frame.shape).unflatten(1, psf.shape[1:-1])
        self.optics = self.optics._replace(kernel=psf[0])

    def _solve(self, piece: Piece, callback: Callback) -> Solution:
        solution = super()._solve(piece, callback)
        x = fourier.crop(Blur(self.atom)(solution.state.x), piece.b.shape[2:])
        return dataclasses.replace(solution, x=x)

    def _shown(self, x: Tensor) -> Tensor:
        return convolved(x, self.atom)
