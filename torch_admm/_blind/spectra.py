"""How well a PSF explains an image's power spectrum, whatever the scene.

The scene's own spectrum is taken as smooth, so what tells is the PSF's pattern of zeros. The
measure is Whittle's: the mean of log m + power / m, for a model m = scene × |H|² + noise.
"""

import math
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from .._common import fourier
from .._common.devices import matmul
from .pyramid import PyramidLevel

_LARGEST_SIDE = 256
# The fit uses at most this many frequencies, and none so low that the taper distorts it.
_FREQUENCIES, _LOWEST_BIN = 4000, 2.5
_FISHER_STEPS = 7
# A photograph's power falls as this power of the frequency. _FIRMNESS keeps the fit near that, and
# near isotropy: for the amplitude, the exponent, the lens's own softness and four angular terms;
# then for the level and the slope of the noise, which JPEG and gamma colour.
_EXPONENT, _FIRMNESS = -2.4, (1e-6, 0.005, 0.002, 0.01, 0.01, 0.01, 0.01, 1e-3, 0.005)


class Spectrum:
    def __init__(self, level: PyramidLevel) -> None:
        self.side = side = min(_LARGEST_SIDE, *level.b.shape[2:]) // 2 * 2
        self.grid = [side, side]
        b = level.b[0][:, None]
        # Differences are nearly white, so that little leaks from the low frequencies.
        slopes = torch.cat([F.pad(b.diff(dim=2), (0, 0, 0, 1)), F.pad(b.diff(dim=3), (0, 1))], 1)
        slopes = slopes * level.trusted[0][:, None]
        starts = [
            [(n - side) * i // max(1, count - 1) for i in range(count)]
            for n in b.shape[2:]
            for count in [math.ceil(1.5 * (n / side - 1) - 0.1) + 1]
        ]
        blocks = [fourier.crop(slopes, self.grid, (y, x)) for y in starts[0] for x in starts[1]]
        ramp = torch.linspace(0, 1, side + 2, device=b.device)[1:-1]
        taper = (math.pi * (2.5 * torch.minimum(ramp, 1 - ramp)).clamp(max=0.5)).sin().square()
        taper = (taper[:, None] * taper / taper.square().sum())[None, None]
        power = fourier.power(fourier.rfft(torch.cat(blocks) * taper)).sum(1).mean(0)
        self.power = power / (fourier.laplacian(taper) + 1e-6)
        self.overlap = fourier.irfft(fourier.power(fourier.rfft(taper)), self.grid)
        self.noise = level.sigma.square()
        self._choose_frequencies(taper)

    def _choose_frequencies(self, like: Tensor) -> None:
        down, across = (f.flatten() for f in torch.broadcast_tensors(*fourier.frequencies(like)))
        radius, angle = torch.hypot(down, across), torch.atan2(down, across)
        # Low frequencies are few but stand clear of the noise, so all of them are kept.
        draw = (torch.arange(len(radius), device=like.device) * 7919 % 1009 + 1) * radius**1.5
        draw = torch.where(radius * self.side < _LOWEST_BIN, torch.inf, draw)
        self.chosen = draw.argsort(stable=True)[: min(_FREQUENCIES, len(draw) * 9 // 10)]
        log_radius, angle = radius[self.chosen].log(), angle[self.chosen]
        self.log_radius = log_radius - log_radius.mean()
        softness = (4 * radius[self.chosen]).square()
        waves = [wave(turns * angle) for turns in (2, 4) for wave in (torch.cos, torch.sin)]
        self.basis = torch.stack([torch.ones_like(angle), self.log_radius, softness, *waves], 1)

    def misfits(self, psfs: Sequence[Tensor]) -> Tensor:
        """Score each 2-D PSF. Only differences between the scores mean something."""
        placed = torch.cat(
            [fourier.pad_to(psf.to(self.power)[None, None], self.grid) for psf in psfs]
        )
        # The taper smears the zeros, and the model's must be smeared alike.
        lags = fourier.irfft(fourier.power(fourier.rfft(placed)), self.grid) * self.overlap
        psf_power = fourier.rfft(lags).real.flatten(1)[:, self.chosen].clamp(min=1e-7)
        power = self.power.flatten()[self.chosen]
        shaped = psf_power * (_EXPONENT * self.log_radius).exp()
        low = (self.log_radius < -0.5).to(power)
        amplitude = ((power / shaped).clamp(min=1e-12).log() * low).sum(1) / low.sum().clamp(min=1)
        shaped = shaped * amplitude.exp()[:, None]
        firmness = power.new_tensor(_FIRMNESS)
        theta = power.new_zeros(len(psfs), len(firmness))
        for step in range(_FISHER_STEPS + 1):
            signal = shaped * matmul(theta[:, :-2], self.basis.T).exp()
            model = signal + self.noise * matmul(theta[:, -2:], self.basis.T[:2]).exp()
            if step < _FISHER_STEPS:
                theta = theta + self._step(signal / model, power / model, theta, firmness)
        fit = (model.log() + power / model).mean(1)
        return fit + (firmness * theta.square()).sum(1) / 2

    def _step(self, share: Tensor, ratio: Tensor, theta: Tensor, firmness: Tensor) -> Tensor:
        slopes = torch.cat(
            [share[..., None] * self.basis, (1 - share[..., None]) * self.basis[:, :2]], 2
        )
        pull = matmul((ratio - 1).clamp(max=20)[:, None], slopes)[:, 0] / share.shape[1]
        curvature = matmul(slopes.mT, slopes) / share.shape[1] + torch.diag(firmness + 1e-4)
        # Nine unknowns: not worth a device's solver, which some lack.
        step = torch.linalg.solve(curvature.cpu(), (pull - firmness * theta).cpu())
        return step.to(theta.device).clamp(-1.5, 1.5)

    def echoes(self, limit: int, count: int) -> list[tuple[int, int]]:
        """Find where the cepstrum dips most. Straight motion leaves a dip at its length."""
        logs = (self.power + self.noise).log()
        cepstrum = fourier.irfft(logs + 0j, self.grid)[0, 0].cpu()
        reach = min(limit, self.side // 2 - 1)
        half = cepstrum.roll(reach, 1)[: reach + 1, : 2 * reach + 1]
        down, across = (
            torch.arange(reach + 1, device="cpu")[:, None],
            torch.arange(-reach, reach + 1, device="cpu"),
        )
        radius = (down.square() + across.square()).sqrt()
        dips = torch.where((radius >= 3) & (radius <= reach), -half * radius.sqrt(), 0)[None]
        dips = torch.where(dips == F.max_pool2d(dips, 5, 1, 2), dips, 0).flatten()
        places = [divmod(int(place), 2 * reach + 1) for place in dips.topk(count).indices]
        return [(y, x - reach) for y, x in places]
