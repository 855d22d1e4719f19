"""The methods for a 1-D signal: steps, peaks or a smooth curve, each of the width that suits it."""

import dataclasses
from typing import ClassVar

import torch
from torch import Tensor

from ..._common import fourier
from ..._layer import ADMM
from ..._noise import repair
from ..._noise.levels import convolved
from ..._noise.models import without
from ..._operators import Blur
from ..._solver.penalties import NOISE_FLOOR
from ..._solver.settings import settings_of
from ..._solver.solution import Solution
from ..._solver.solve import Callback
from ..frames import Frame
from ..layers import default_layer
from ..options import Options
from . import signal_models as models
from .base import Group, Method, Piece
from .signal_search import FullSearch, Search


class SignalMethod(Method):
    """Tries all its `shapes`, and takes the name of the best."""

    name, can_stop = "signal", False
    shapes: ClassVar[tuple[str, ...]] = models.MODELS
    search = Search()

    @classmethod
    def suits(cls, group: Group, options: Options) -> bool:
        return len(group.frame.shape) == 1 and group.optics.is_blur and options.stop is None

    @classmethod
    def check(cls, frame: Frame, options: Options) -> None:
        if len(frame.shape) != 1:
            raise ValueError(
                f"prior={cls.name!r} is for a 1-D signal, got the spatial shape "
                f"{tuple(frame.shape)}; use 'framelet', 'tv' or 'emission'"
            )

    def _layer(self) -> ADMM:
        return default_layer("tv", 1)

    def _appraised_sigma(self) -> Tensor:
        return self._appraised_noise()

    def _set_up(self) -> None:
        super()._set_up()
        whole, bounds = [range(self.frame.shape[0])], self.settings.bounds
        b, measured = self.scale.read(self.frame, whole)
        b = b if measured is None else repair.filled(b, measured)
        if self.saturation is not None:
            measured = without(measured, b >= self.saturation)
        if (
            change := self.scale.seen_through(self.optics.operator(self.options.boundary), b)
        ) is not None:
            b = b + change
        sigma = torch.maximum(self.sigma, NOISE_FLOOR * self.contrast)
        best = self.search.best_model(b, measured, self.optics, sigma, bounds, self.shapes)
        self.name, self.atom = best.name, best.atom  # type: ignore[misc]
        if best.baseline is not None:
            self.scale = self.scale._replace(offset=self.scale.undo(best.baseline).detach())
        psf = models.under_atoms(self.optics.kernel[None], best.atom)
        layer = models.layer(
            best.name, psf, best.strength * sigma, bounds, self.search.depth(b.shape[-1])
        )
        self.settings = settings_of(layer)
        if self.options.boundary == "periodic":
            psf = fourier.within(psf.flatten(1, -2), self.frame.shape).unflatten(1, psf.shape[1:-1])
        self.optics = self.optics._replace(kernel=psf[0])

    def _solve(self, piece: Piece, callback: Callback) -> Solution:
        solution = super()._solve(piece, callback)
        x = fourier.crop(Blur(self.atom)(solution.state.x), piece.b.shape[2:])
        return dataclasses.replace(solution, x=x)

    def _shown(self, x: Tensor) -> Tensor:
        return convolved(x, self.atom)


class _NamedShape(SignalMethod):
    search = FullSearch()

    @property
    def tile_factor(self) -> float:
        return 2


class StepsMethod(_NamedShape):
    name, shapes = "steps", ("steps",)


class PeaksMethod(_NamedShape):
    name, shapes = "peaks", ("peaks",)


class SmoothMethod(_NamedShape):
    name, shapes = "smooth", ("smooth",)
