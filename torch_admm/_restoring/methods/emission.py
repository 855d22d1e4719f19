"""The method for light on a dark ground: stars, beads, cells, filaments, spectral lines."""

import dataclasses
import math

import torch
from torch import Tensor

from ..._layer import ADMM
from ..._noise import Noise, repair
from ..._noise.levels import NoiseCurve
from ..._noise.models import without
from ..._solver.settings import box, settings_of
from ..._solver.solution import Solution
from ..._solver.solve import Callback
from ..._solver.stopping import Fixed
from ..options import Options
from ..scale import Scale
from . import emission_prior as model
from .base import Group, Method, Piece


class EmissionMethod(Method):
    name, can_stop = "emission", False

    @classmethod
    def takes_together(cls, group: Group, options: Options) -> bool:
        """Each has a ground and a gain of its own."""
        return False

    def _set_up(self) -> None:
        (channel,), rough = self.channels, self.scale
        curve = channel.curve
        if curve is None:
            curve = NoiseCurve(
                0.0, (float(self._level(overall=False).detach()) * rough.unit) ** 2, 0
            )
        low, high = box(self.options.bounds) or (-math.inf, math.inf)
        lowest = max(low, 0.0 if channel.lowest >= 0 else -math.inf)
        offset, unit = float(rough.offset.detach()), rough.unit
        places = self.frame.some_windows(self.optics.size)
        self.psf = self.optics.psf_at(places[len(places) // 2])
        with torch.no_grad():
            pieces = (rough.read(self.frame, place) for place in places)
            windows = [b if seen is None else repair.filled(b, seen) for b, seen in pieces]
            curve = NoiseCurve(
                (curve.dark - offset) / unit, curve.dark_variance / unit**2, curve.gain / unit
            )
            self.traits = traits = model.traits(windows, self.psf, curve, (lowest - offset) / unit)
        self.floor = max(traits.floor * unit + offset, lowest)
        self.scale = Scale(torch.full_like(rough.offset.detach(), self.floor), traits.unit * unit)

        tuned = model.tuning(model.fitted_table(), torch.tensor([traits.features], device="cpu"))
        self.tuned = model.Tuning(*(v.to(self.psf.dtype).to(self.psf.device) for v in tuned))
        prior = model.EmissionPrior(
            self.tuned, (high - self.floor) / self.scale.unit, self.options.spacing
        )
        self.settings = settings_of(ADMM(prior=prior, stop=Fixed(model.STEPS)))
        sigma = curve.variance_at((channel.usual - offset) / unit) ** 0.5 / traits.unit
        self.contrast, self.sigma = (self.psf.new_full((1,), v) for v in (traits.contrast, sigma))

    def _noise_model(self, **faults: Tensor | None) -> Noise:
        gain, shift = (self.psf.new_full((1,), v) for v in (self.traits.gain, self.traits.shift))
        return model.EmissionNoise(gain, shift, self.psf, self.tuned.knee, **faults)

    def _solve(self, piece: Piece, callback: Callback) -> Solution:
        solution = super()._solve(piece, callback)
        # The iteration's whole domain also holds what lies beside the frame.
        assert solution.state.x is not None
        usable = without(piece.measured, piece.clipped)
        x = model.with_its_flux(solution.state.x, piece.b, piece.blur.psf, usable)
        return dataclasses.replace(solution, x=x)
