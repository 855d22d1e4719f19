"""The method for light on a dark ground: stars, beads, cells, filaments, spectral lines."""

import dataclasses
import math

import torch

from ... import ADMM, Fixed, Solution
from ..._common import checks
from ..._common.idle_bounds import Callback
from ..._noise import NOISE_FLOOR, Noise, repair
from ..._noise.levels import NoiseCurve
from ..._noise.likelihoods import Poisson
from ..._noise.observations import without
from ..scale import Scale
from . import emission_prior as model
from .base import Method, Piece
from .photometry import final_estimate


class EmissionMethod(Method):
    def _set_up(self) -> None:
        (channel,), rough = self.channels, self.scale
        self._set_levels(overall=False)
        # The noise is raised by as much as σ allows for beyond it.
        raised = (float(self.sigma.detach()) * rough.unit / self.noise) ** 2 if self.noise else 1.0
        curve = channel.curve or NoiseCurve(0.0, self.noise**2, 0.0)
        if self.stated.level is None:
            self.noise = curve.variance_at(channel.prediction.median) ** 0.5
        curve = NoiseCurve(curve.dark, raised * curve.dark_variance, raised * curve.gain)
        self.raised = raised**0.5
        low, high = checks.bounds(self.options.bounds) or (-math.inf, math.inf)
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
        self.layer = ADMM(prior=prior, stop=Fixed(len(tuned.schedule)))
        sigma = curve.variance_at((channel.prediction.median - offset) / unit) ** 0.5 / traits.unit
        self.contrast, self.sigma = (self.psf.new_full((1,), v) for v in (traits.contrast, sigma))

    def _noise_model(self, piece: Piece) -> Noise:
        if piece.sigmas is not None:
            return super()._noise_model(piece)
        gain, shift = (self.psf.new_full((1,), v) for v in (self.traits.gain, self.traits.shift))
        faults = {"mask": piece.measured, "saturation": piece.saturation}
        return model.EmissionNoise(gain, shift, self.psf, self.tuned.knee, **faults)

    def _misfit(self, solution: Solution, piece: Piece) -> float:
        """Return the residual's norm, which here is in units of each value's own noise."""
        sigma = torch.maximum(solution.sigma, NOISE_FLOOR * self.contrast)
        return self.raised * float(solution.history.data_residual[-1] / sigma)

    def _solve(self, piece: Piece, callback: Callback) -> Solution:
        solution = super()._solve(piece, callback)
        # The iteration's whole domain also holds what lies beside the frame.
        assert solution.state.x is not None
        usable = without(piece.measured, piece.clipped)
        # A σ under the noise may give the least error, but must not let noise pass for stars.
        gain = self.traits.gain / min(self.raised or 1.0, 1.0) ** 2
        noise = Poisson(*(self.psf.new_full((), v) for v in (gain, self.traits.shift)))
        x = final_estimate(solution.state.x, piece.b, piece.blur, usable, noise)
        return dataclasses.replace(solution, x=x)
