"""One improvement of a guessed PSF.

A small network reads the scene's sharp gradients p from two quick restorations, and says how far to
trust each. The PSF is then fitted to ‖psf * p − ∇b‖², and a second network, which knows
what PSFs look like, cleans it. `scripts/fits/refiner.py` trains both.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .._common import fourier
from .._common.sizes import fast_length
from .._priors import TotalVariation
from .._priors.unet import Filter
from . import pyramid
from .latent import Latent, restorations
from .pyramid import PyramidLevel

# Gradients under this are all one to the network, at unit contrast.
_FAINT = 0.03
# The Newton step is damped by this share of the mean curvature.
_DAMPING = 0.1
# The search for a positive PSF: its ρ as such a share too, and its steps.
_COUPLING, _POSITIVE_STEPS = 0.5, 10
# The faint trails of a shake are about this share of its peak.
_TRAIL = 0.05


class Refined(NamedTuple):
    psf: Tensor
    # With the PSF that was given. Its `b` is for the next call.
    latent: Latent
    # The scene's gradients, as the network would bet on them.
    gradients: Tensor


class _Residual(nn.Module):
    """Residual blocks. The second half of them works at half the resolution."""

    def __init__(self, inputs: int, outputs: int, width: int, head: int) -> None:
        super().__init__()
        self.head, self.tail = Filter(inputs, width, head), Filter(width, outputs, 3, gain=0.02)
        self.firsts = nn.ModuleList(Filter(width, width, 3) for _ in range(4))
        self.seconds = nn.ModuleList(Filter(width, width, 3, gain=0.3) for _ in range(4))
        self.shifts = nn.Parameter(torch.zeros(4, width, 1, 1))

    def forward(self, x: Tensor) -> Tensor:
        x = self._block(0, self.head(x.contiguous(memory_format=torch.channels_last)))
        coarse = F.avg_pool2d(x, 2, ceil_mode=True)
        change = F.interpolate(self._block(2, self._block(1, coarse)) - coarse, scale_factor=2)
        return self.tail(self._block(3, x + change[..., : x.shape[2], : x.shape[3]]))

    def _block(self, index: int, x: Tensor) -> Tensor:
        return x + self.seconds[index](F.silu(self.firsts[index](x) + self.shifts[index].to(x)))


class Refiner(nn.Module):
    # Training may lower the precision of the larger network.
    precision: torch.dtype | None = None

    def __init__(self) -> None:
        super().__init__()
        self.scene = _Residual(29, 21, 32, head=1)
        self.cleaner = _Residual(10, 3, 16, head=3)

    def forward(self, level: PyramidLevel, b: Tensor, psf: Tensor, settled: float) -> Refined:
        """Improve a PSF once. `settled` runs from 0 to 1 over the calls at one scale."""
        latent = restorations(level, b, psf)
        measured = gradients(latent.b)
        p, trust, bet = self._read(level, latent, measured, psf)
        fits = _least_squares(level, measured, psf, p, trust)
        return Refined(self._cleaned(level, psf, *fits, settled), latent, bet)

    def _read(
        self, level: PyramidLevel, latent: Latent, measured: Tensor, psf: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Predict p on the whole grid, and in the frame its weights and the sharp gradients."""
        frame, grid = level.b.shape[2:], latent.b.shape[2:]
        whole = gradients(latent.cartoon)
        cartoon, linear, blurred = (
            F.pixel_unshuffle(fourier.crop(each, frame).reshape(-1, 2, *frame), 2)
            for each in (whole, gradients(latent.linear), measured)
        )
        energy = (cartoon.square() + linear.square()).mean(1, keepdim=True) / 2
        size = (F.avg_pool2d(energy, 3, 1, 1) + _FAINT**2).sqrt()
        # How much of a point's blur falls on trusted pixels.
        H = fourier.transfer(psf, grid)
        seen = fourier.crop(fourier.multiply(fourier.pad_to(level.trusted, grid), H.conj()), frame)
        doubts = [F.avg_pool2d(1 - v.reshape(-1, 1, *frame), 2) for v in (level.trusted, seen)]
        noise, width = (
            value.repeat_interleave(level.b.shape[1]).reshape(-1, 1, 1, 1).expand_as(size)
            for value in (level.sigma + _FAINT / 3, psf.square().sum((1, 2, 3)))
        )
        logs = [(size / 0.15).log(), (noise / 0.04).log(), width.log() / 2 + 1]
        inputs = torch.cat([cartoon / size, linear / size, blurred / size, *doubts, *logs], 1)
        outputs = self.scene(inputs.to(self.precision or inputs.dtype)).to(inputs.dtype)
        change, bet, gate, trust = outputs.split([8, 8, 1, 4], 1)
        change, bet, trust = (
            F.pixel_shuffle(part, 2).reshape(level.b.shape[0], -1, *frame)
            for part in (size * change + gate * cartoon, size * bet + linear, trust.sigmoid())
        )
        return whole + fourier.pad_to(change, grid), trust.repeat_interleave(2, 1), bet

    def _cleaned(
        self, level: PyramidLevel, psf: Tensor, rough: Tensor, positive: Tensor, settled: float
    ) -> Tensor:
        peak = (rough.clamp(min=0) + psf).amax((2, 3), keepdim=True).detach() / 2
        inputs = [part / peak for part in (psf, rough)]
        inputs += [(part / _TRAIL).asinh() / 2 for part in inputs]
        ones = torch.ones_like(psf)
        inputs += [ones, (level.scale == 1) * ones, settled * ones, (peak.log() / 2 + 1) * ones]
        inputs += [positive / peak, (positive / peak / _TRAIL).asinh() / 2]
        change, gate, mix = self.cleaner(torch.cat(inputs, 1)).split(1, 1)
        kept = (
            torch.lerp(rough, positive, (2 * mix).sigmoid()) / peak + 4 * _TRAIL * change
        ).clamp(min=0)
        # Untrained, the gate removes what is fainter than a trail. Something is always left.
        gate = (2 * gate + (F.avg_pool2d(kept, 3, 1, 1) / _TRAIL + 1e-3).log()).sigmoid()
        return pyramid.normalised(kept * gate + 1e-6 * inputs[0])


def gradients(x: Tensor) -> Tensor:
    """Return the gradients of all windows, as (B, 2 × windows, H, W)."""
    return TotalVariation()(x).transpose(1, 2).flatten(1, 2)


def _least_squares(
    level: PyramidLevel, measured: Tensor, psf: Tensor, p: Tensor, trust: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the PSF after one damped Newton step, and the best one that is nowhere negative."""
    grid, size = p.shape[2:], psf.shape[-1]
    P = fourier.rfft(p)
    # A difference needs the next row and column too.
    counted = fourier.pad_to(level.trusted[..., :-1, :-1].repeat_interleave(2, 1), grid)
    residual = counted * (measured - fourier.irfft(fourier.transfer(psf, grid) * P, grid))
    weighted = fourier.rfft(fourier.pad_to(trust, grid) * p).conj()
    pull, curvature = (
        central_lags(fourier.irfft((weighted * other).sum(1, keepdim=True), grid), width)
        for other, width in ((fourier.rfft(residual), size), (P, 2 * size - 1))
    )
    # The circulant matrix nearest to the normal equations' own, which one division inverts.
    taper = 1 - pyramid.offsets(2 * size - 1, p).abs() / size
    small = [fast_length(2 * size)] * 2
    symbol = fourier.transfer(curvature * taper[:, None] * taper, small).real.clamp(min=0)
    mean = symbol.mean((2, 3), keepdim=True)

    def filtered(values: Tensor, symbol: Tensor) -> Tensor:
        return fourier.irfft(torch.fft.rfft2(values, small) * symbol, small)[..., :size, :size]

    # ADMM, with the same matrix, between the fit and its positive part.
    rho = _COUPLING * mean + _FAINT
    inverse = 1 / (symbol + rho)
    rough = psf + filtered(pull, 1 / (symbol + _DAMPING * mean + _FAINT))
    positive, dual = rough.clamp(min=0), torch.zeros_like(rough)
    for _ in range(_POSITIVE_STEPS):
        fit = psf + filtered(torch.addcmul(pull, rho, positive - dual - psf), inverse) + dual
        positive = fit.clamp(min=0)
        dual = fit - positive
    return rough, positive


def central_lags(lags: Tensor, size: int) -> Tensor:
    return lags.roll((size // 2, size // 2), (2, 3))[..., :size, :size]
