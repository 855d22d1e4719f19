"""Linear filters, which suit scenes without edges: smooth fields, fringes, weave and sound.

Each is the x-update alone, from y = μ = 0:  x = (AᵀA + WᵀW)⁻¹Aᵀz.  The symbol of WᵀW is the noise's
power over the scene's, and z is b with its holes and its surroundings at their most likely values.
"""

import dataclasses

import torch
from torch import Tensor

from ..._common import fourier
from ..._layer import ADMM
from ..._noise import repair
from ..._noise.models import without
from ..._operators import Blur
from ..._priors import Prior
from ..._solver.penalties import NOISE_FLOOR
from ..._solver.solution import Progress, Solution
from ..._solver.solve import Call, Callback, checked
from ..._solver.stopping import Fixed
from ..._systems import ConjugateGradient
from ..._systems.border import blended
from ..layers import DEPTH
from ..options import Options
from .base import Group, Method, Piece

# Under a blur that varies, the one x-update gets about as many steps as other methods take in all.
_IF_VARYING = ConjugateGradient(max_iter=40, truncate=True)


class _Penalty(Prior):
    """f(y) = ½‖y‖², for the W of a given symbol."""

    def __init__(self, ratio: Tensor) -> None:
        super().__init__()
        self.ratio = ratio

    def forward(self, x: Tensor) -> Tensor:
        return fourier.multiply(x, self.ratio.sqrt())

    def adjoint(self, y: Tensor) -> Tensor:
        return self(y)

    def prox(self, v: Tensor, rho: Tensor) -> Tensor:
        return v * (rho / (1 + rho))

    def symbol(self, x: Tensor) -> Tensor:
        return self.ratio

    def _coefficient_shape(self, x: Tensor) -> tuple[int, ...]:
        return tuple(x.shape[1:])


class LinearMethod(Method):
    """It can only cut its result off at the bounds, and takes clipped values for holes."""

    can_stop = False

    @classmethod
    def suits(cls, group: Group, options: Options) -> bool:
        unclipped = all(channel.saturation is None for channel in group.channels)
        return unclipped and options.bounds is None and super().suits(group, options)

    @property
    def tile_factor(self) -> float:
        return 2 if len(self.frame.shape) > 1 else super().tile_factor

    def _layer(self) -> ADMM:
        return ADMM(rho1=1.0, rho2=1.0, stop=Fixed(1), cg=_IF_VARYING)

    def _ratio(self, z: Tensor, psf_power: Tensor, first: Tensor) -> Tensor:
        """The symbol of WᵀW, given |H|², a `first` guess at it, and z under that guess."""
        raise NotImplementedError

    def _solve(self, piece: Piece, callback: Callback) -> Solution:
        b, size, usable = piece.b, piece.b.shape[2:], without(piece.measured, piece.clipped)
        z = b if usable is None else repair.filled(b, usable)
        z = blended(z, grid := piece.blur._grid(b))
        certainty = torch.ones_like(b, dtype=torch.bool) if usable is None else usable
        if piece.sigmas is not None:
            certainty = certainty * (self.sigma / piece.sigmas).square().clamp(max=1)
        certainty = fourier.pad_to(certainty, z.shape[2:])
        psf_power = fourier.power(
            fourier.transfer(fourier.within(piece.blur._typical(b), grid), grid)
        )
        has_holes = not bool((certainty == 1).all())

        def filled(z: Tensor, ratio: Tensor) -> Tensor:
            signal = repair.scene_precision(z) * psf_power / ratio
            return repair.impute(z, certainty, signal, (DEPTH,)) if has_holes else z

        # A thin plate, which bends as much as the contrast over about two pixels.
        spacing = self.options.spacing and [
            s / min(self.options.spacing) for s in self.options.spacing
        ]
        curvature = 3 * fourier.laplacian(z, spacing) + NOISE_FLOOR / 3
        if not self.optics.is_blur:  # Nothing else holds the slow swells that such a kernel hides.
            curvature = curvature + 1
        first = (curvature * self.sigma / self.contrast).square()
        z = filled(z, first)
        ratio = self._ratio(z, psf_power, first)
        # So that the x-update is regular even where the kernel passes nothing.
        floor = (NOISE_FLOOR**2 - psf_power).clamp(min=0) + (
            psf_power < NOISE_FLOOR**3
        ) * ratio.max()
        settings = self.settings._replace(prior=_Penalty(torch.maximum(ratio, floor)), bounds=None)
        z = filled(z, ratio)
        if isinstance(piece.blur, Blur):
            call = Call(z, Blur(piece.blur.psf), self.sigma)
        else:
            call = Call(fourier.crop(z, size), piece.blur, self.sigma)

        def report(progress: Progress) -> None:
            if callback is not None:
                callback(dataclasses.replace(progress, x=fourier.crop(progress.x, size)))

        solution = self._run(*checked(settings, call), callback and report)
        return dataclasses.replace(solution, x=fourier.crop(solution.x, size))


class TikhonovMethod(LinearMethod):
    """Penalises curvature. Its σ stands for the scene's smoothness too."""

    name = "tikhonov"

    def _ratio(self, z: Tensor, psf_power: Tensor, first: Tensor) -> Tensor:
        return first

    def _stated_sigma(self, sigma: Tensor) -> Tensor:
        return sigma * self._appraised_sigma() / self._appraised_noise()


class WienerMethod(LinearMethod):
    """Takes the scene's spectrum from the data, by two of MacKay's updates."""

    name = "wiener"

    def _ratio(self, z: Tensor, psf_power: Tensor, first: Tensor) -> Tensor:
        power, noise, ratio = fourier.power(fourier.rfft(z)) / z[0, 0].numel(), self.sigma**2, first
        for _ in range(2):
            found = _smoothed(power * psf_power / (psf_power + ratio).square(), z.shape[-1])
            trusted = _smoothed(psf_power / (psf_power + ratio), z.shape[-1]) + NOISE_FLOOR**3
            ratio = noise / (found / trusted + NOISE_FLOOR**2 * noise) + NOISE_FLOOR**2
        return ratio


def _smoothed(spectrum: Tensor, width: int) -> Tensor:
    """Each frequency with some tens of its neighbours, whatever the number of axes."""
    whole = fourier.unfolded(spectrum, width)
    for axis in fourier.axes(whole):
        for _ in range({3: 27, 4: 3, 5: 1}[whole.ndim]):
            whole = (whole.roll(1, axis) + whole + whole.roll(-1, axis)) / 3
    return whole[..., : spectrum.shape[-1]]
