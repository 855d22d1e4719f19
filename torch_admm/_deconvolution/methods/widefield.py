"""The method for a stack under a deep PSF, whose light from far out of focus is most of b.

It takes 20 steps of the same ADMM, on a grid that is about twice as deep as the stack and hardly
wider. The extra planes stand for whatever lies beyond both ends. The result never dips under a
floor, and the prior favours sparse light. Its numbers follow from a few traits of the stack, by a
table that is fitted on generated specimens.
"""

import dataclasses
import math

import torch
from torch import Tensor

from ... import ADMM, Fixed, Solution
from ..._common import checks, fourier
from ..._common.idle_bounds import Callback
from ..._common.tensors import altered
from ..._noise import repair
from ..._noise.levels import NoiseCurve
from ..optics import core_of
from ..scale import Scale
from ..sigma import MappedNoise
from . import widefield_prior as model
from .base import Fit, Method, Piece
from .folded_blur import FoldedBlur

# The filter for the residual resolves some three voxels. At 30 it lets in too much noise, and at
# 300 a faint spot keeps under half of its light.
_STIFFNESS = 100.0
# Where no photon arrived, the variance is still this share of the usual one.
_LEAST_VARIANCE = 0.05


class WidefieldMethod(Method):
    def _set_up(self) -> None:
        (channel,), rough, optics = self.channels, self.scale, self.optics
        if optics.nodes or not optics.is_blur:
            raise ValueError(
                "prior='widefield' needs one PSF that is a blur, got a grid or a band-pass; "
                "leave the prior out"
            )
        self._set_levels(overall=True)
        offset, unit = float(rough.offset.detach()), rough.unit
        curve = channel.curve or NoiseCurve(offset, self.noise**2, 0.0)
        least = (self.noise / unit) ** 2 * _LEAST_VARIANCE
        curve = NoiseCurve(
            (curve.dark - offset) / unit,
            max(curve.dark_variance / unit**2, least),
            curve.gain / unit,
        )
        with torch.no_grad():
            core = core_of(optics.core().kernel[None])
            pieces = (rough.read(self.frame, at) for at in self.frame.some_windows(core.shape[2:]))
            windows = [b if seen is None else repair.filled(b, seen) for b, seen in pieces]
            found = model.traits(windows, optics.kernel[None], core, curve)
        tuned = model.tuning(model.fitted_table(), found)
        self.tuned = model.Tuning(*(v.to(core.dtype).to(core.device) for v in tuned))
        low, high = checks.bounds(self.options.bounds) or (-math.inf, math.inf)
        lowest = max(low, 0.0 if channel.lowest >= 0 else -math.inf)
        floor = max(found.floor * unit + offset, lowest)
        self.scale = Scale(torch.full_like(rough.offset.detach(), floor), found.unit * unit)
        self.ceiling, self.noise = (high - floor) / self.scale.unit, found.sigma * unit
        dark = (curve.dark * unit + offset - floor) / self.scale.unit
        self.curve = NoiseCurve(dark, curve.dark_variance / found.unit**2, curve.gain / found.unit)
        self.sigma = core.new_full((1,), found.sigma / found.unit)
        self.contrast = self.contrast * unit / self.scale.unit
        self.layer = ADMM(stop=Fixed(len(tuned.schedule)))

    def _misfit(self, solution: Solution, piece: Piece) -> float:
        """Return the residual's norm, which here is in units of each value's own noise."""
        return float(solution.history.data_residual[-1] / solution.sigma)

    def _fit(self, piece: Piece, callback: Callback) -> Fit:
        b, blur = piece.b, FoldedBlur(self.optics.kernel[None])
        prior = model.WidefieldPrior(self.tuned, b.shape[2], blur._grid(b).shape[0], self.ceiling)
        faults = {"mask": piece.measured, "saturation": piece.saturation}
        noise = MappedNoise(self._sigmas(piece), self.sigma * self.tuned.knee, **faults)
        solution = self._run(altered(self.layer, prior=prior, noise=noise), b, blur, callback)
        whole, x = solution.state.x, prior.finished(solution.x)
        assert whole is not None
        solution = dataclasses.replace(solution, x=x, state=solution.state._replace(x=None))
        whole = whole.clone()
        fourier.crop(whole, b.shape[2:]).copy_(x)
        return Fit(
            x, fourier.crop(fourier.multiply(whole, blur.transfer(b)), b.shape[2:]), solution
        )

    def _light_in(self, residual: Tensor, piece: Piece, objects: Tensor | None) -> Tensor:
        """Pass the residual through Wiener's filter, for most of a faint object's light is haze."""
        blur = FoldedBlur(self.optics.kernel[None])
        whole, H = fourier.pad_to(residual, blur._grid(residual).shape), blur.transfer(residual)
        stiffness = _STIFFNESS * self.optics.kernel.detach().square().sum()
        H = H.conj() / (fourier.power(H) + stiffness * fourier.laplacian(whole))
        return fourier.crop(fourier.multiply(whole, H), residual.shape[2:])

    def _sigmas(self, piece: Piece) -> Tensor:
        if piece.sigmas is not None:
            return piece.sigmas
        b = piece.b if piece.measured is None else repair.filled(piece.b, piece.measured)
        return noise_of(b.detach(), self.curve)


def noise_of(b: Tensor, curve: NoiseCurve) -> Tensor:
    """Estimate each value's σ from its neighbours, for its own count would favour low ones."""
    if not curve.gain:
        return b.new_full([1] * b.ndim, curve.dark_variance**0.5)
    # Plane by plane, which stays in the cache.
    planes = (repair.smoothed(repair.smoothed(plane)) for plane in b.unbind(2))
    return torch.stack([curve.variance(plane).sqrt() for plane in planes], 2)
