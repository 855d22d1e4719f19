"""What a network for any operator trains on: small groups of crops, each with its own operator.

- `blur` is as for the photo model, and `denoise` is the identity.
- `mask` keeps 5% to 80% of the pixels, or has scratches, patches or missing lines.
- `mosaic` is Bayer's pattern, its quad form, or a random tile.
- `decimation` is by 2 to 4, after a cubic, Gaussian, box or random blur, or none.
- `photons` are counted alone or under a blur, mask or decimation. It also has blurs with holes.
- `fourier` samples 10% to 50% of k-space, on the grid or off it, with up to four coils.
- `projection` has parallel and fan beams, with 0.12 to 0.54 views for each pixel of the side.
- `combined` is a mask after a blur or a decimation, or several operators side by side.
"""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from .._common import fourier
from .._common.devices import drawn
from .._common.tensors import per_sample
from .._noise import GaussianNoise, Noise, PoissonNoise
from .._noise.estimate import contrast
from .._operators import Blur, Identity, Operator, Radon
from .._solver.settings import Call
from ..psf._random import random_psf
from . import instruments
from .captures import Captures, photographed
from .data import HELD_OUT_CROPS, CropGroup, least_error, seeded
from .scans import scan
from .scenes import generated
from .sources import Source

# The crops that share an operator.
GROUP = 4
# Each family's share of the groups.
FAMILIES = {
    "blur": 0.3,
    "denoise": 0.15,
    "mask": 0.1,
    "mosaic": 0.1,
    "decimation": 0.14,
    "photons": 0.03,
    "fourier": 0.1,
    "projection": 0.04,
    "combined": 0.04,
}
_MAKERS: dict[str, Callable[[Sequence[int], np.random.Generator], Operator]] = {
    "mask": instruments.random_mask,
    "mosaic": instruments.random_mosaic,
    "decimation": instruments.random_decimation,
    "projection": instruments.random_projection,
    "combined": instruments.random_combination,
}
_SCANNERS = ("fourier", "projection")
# Shares of the groups.
_GREY, _COMPLEX, _UNKNOWN_BOUNDARY, _OFF_GRID, _IMPERFECT = 0.25, 0.4, 0.12, 0.25, 0.15
# Shares of the crops.
_SCANS_IN_SCANNERS, _SCANS_IN_GREY, _DRAWN, _OFFSET = 0.72, 0.15, 0.06, 0.06
# Where A leaves much unseen, a whole image has at least about this squared error, whatever σ is.
_UNSEEN_ERROR = 6e-5
# The deviation of rounding to 8 bits.
_ROUNDING = 1 / 255 / 12**0.5


class Mixture:
    """A `Supply` whose items are whole groups.

    `varied` is as for `Captures`. Without `complex_images`, every x is real.
    """

    crops_per_item = GROUP

    def __init__(
        self,
        sources: Sequence[Source],
        size: int,
        families: Sequence[str],
        noise: tuple[float, float],
        seed: Sequence[int],
        *,
        channels: str,
        varied: bool,
        complex_images: bool,
    ) -> None:
        self.sources, self.size, self.noise, self.seed = sources, size, noise, seed
        self.channels, self.varied, self.complex_images = channels, varied, complex_images
        self.families = list(families)
        self.blurred = Captures(
            sources, size, None, noise, seed, batch_size=GROUP, channels=channels, varied=varied
        )

    def groups(self, numbers: Sequence[int]) -> list[CropGroup]:
        return [self.of_family(self._family(number), number) for number in numbers]

    def probes(self) -> dict[str, list[CropGroup]]:
        numbers = range(HELD_OUT_CROPS // GROUP)
        return {name: [self.of_family(name, i) for i in numbers] for name in self.families}

    def _family(self, index: int) -> str:
        # Golden steps keep every few groups close to the stated shares. Two in a row are of one
        # family and so take a like time, which spares two processes the wait for each other.
        place = index // 2 * (5**0.5 - 1) / 2 % 1
        shares = np.cumsum([FAMILIES[name] for name in self.families])
        return self.families[np.searchsorted(shares, place * shares[-1])]

    def of_family(self, family: str, index: int) -> CropGroup:
        if family == "blur":
            return self.blurred.groups(range(GROUP * index, GROUP * (index + 1)))[0]
        with seeded((*self.seed, 2), index):
            rng = np.random.default_rng([*self.seed, 2, index])
            grey = self.channels == "grey" or (self.channels == "both" and rng.random() < _GREY)
            grey = family in _SCANNERS or (grey and family != "mosaic")
            scenes = [self._scene(family, grey, rng) for _ in range(GROUP)]
            x, scale = (torch.stack(parts) for parts in zip(*scenes, strict=True))
            if family == "photons":
                return self._counted(x, scale, rng)
            if self.varied:
                shifted = torch.from_numpy(rng.random(GROUP) < _OFFSET)
                x = x + per_sample(shifted * torch.randn(GROUP), x)
            x, operator = self._operator(family, x, rng)
            is_exact = rng.random() >= _IMPERFECT
            b = (operator if is_exact else instruments.as_it_really_is(operator, rng))(x)
            gain = _gain(operator)
            b, sigma = self._noisy(b / gain, family, rng)
        floor = least_error(sigma).clamp(min=_UNSEEN_ERROR * (family != "denoise"))
        scale = scale.hypot(sigma) if family == "denoise" else scale.hypot(sigma / 2)
        call = Call(
            gain * b,
            operator,
            gain * sigma,
            contrast=scale if family == "denoise" else None,
            scale=scale,
        )
        return CropGroup(operator.crop_to_frame(x, b), call, None, floor)

    def _scene(self, family: str, grey: bool, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        """Return a crop, and the contrast of an image that it may be a part of."""
        x, whole = photographed(self.sources, self.size, rng, varied=self.varied, vivid=True)
        x = x.mean(0, keepdim=True) if grey else x
        scanned = _SCANS_IN_SCANNERS if family in _SCANNERS else _SCANS_IN_GREY * grey
        if self.varied and rng.random() < scanned:
            x = scan(self.size, x, rng)
            whole = x.max() / 4
        elif self.varied and rng.random() < _DRAWN:
            x = fourier.crop(
                generated(2 * self.size, rng)[None], x.shape[1:], [self.size // 2] * 2
            )[0]
            x = x.mean(0, keepdim=True) if grey else x
        local, share = contrast(x[None], None)[0], rng.random() ** 1.5
        return x, (0.95 * local**share * whole ** (1 - share)).clamp(min=0.02)

    def _operator(
        self, family: str, x: Tensor, rng: np.random.Generator
    ) -> tuple[Tensor, Operator]:
        """Draw an operator of a family, and return x in the form that it takes."""
        if family == "denoise":
            return x, Identity()
        if family == "fourier":
            is_complex = self.complex_images and rng.random() < _COMPLEX
            is_off_grid = rng.random() < _OFF_GRID
            make = instruments.random_trajectory if is_off_grid else instruments.random_sampling
            scanner = make(x.shape, rng, "complex" if is_complex else "real")
            if is_complex:
                phases = np.stack([instruments.phase(self.size, rng) for _ in x])[:, None]
                x = x * torch.from_numpy(phases.astype(np.complex64))
            return x if scanner.maps is None else x * scanner.maps.any(0), scanner
        if family == "decimation" and rng.random() < _UNKNOWN_BOUNDARY:
            operator = instruments.random_decimation(x.shape, rng, "unknown")
            side = self.size - (self.size - operator.psf.shape[0] + 1) % operator.factor
            return x[..., :side, :side], operator
        return x, _MAKERS[family](x.shape, rng)

    def _noisy(self, b: Tensor, family: str, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        """Add noise to b, and return σ as a user or an estimate would state it."""
        low, high = self.noise
        # Denoising is mostly asked of strong noise, and the rest of next to none.
        if family == "denoise":
            usual = rng.triangular(0.45, 0.92, 1, GROUP)
        else:
            usual = rng.uniform(0, 0.35, GROUP)
        place = np.where(
            rng.random(GROUP) < 0.62 + 0.26 * (family == "denoise"), usual, rng.random(GROUP)
        )
        sigma = torch.from_numpy(low * (high / low) ** place).float()
        # The sums along rays are weak in fine detail, so the same noise would drown it.
        sigma = sigma * (0.4 if family == "projection" else 1)
        b = b + per_sample(sigma, b) * torch.randn_like(b)
        if family in ("mask", "mosaic", "decimation") and rng.random() < 0.3:
            b, sigma = (255 * b).round() / 255, sigma.hypot(torch.tensor(_ROUNDING))
        misjudged = rng.normal(0.04, 0.12 if family == "denoise" else 0.3, GROUP)
        return b, sigma * torch.from_numpy(np.exp(misjudged * (rng.random(GROUP) < 0.2))).float()

    def _counted(self, x: Tensor, scale: Tensor, rng: np.random.Generator) -> CropGroup:
        """Simulate what needs a noise model: photon counts, or a blur with holes."""
        kind = rng.choice(5, p=(0.3, 0.3, 0.1, 0.1, 0.2))
        operator: Operator = Identity()
        if kind in (1, 4):
            operator = Blur(random_psf(19, rng), "periodic")
        elif kind:
            make = instruments.random_mask if kind == 2 else instruments.random_decimation
            operator = make(x.shape, rng)
        b, (low, high) = operator(x).clamp(min=0), self.noise
        sigma = torch.from_numpy(low * (high / low) ** rng.uniform(0.4, 1, GROUP)).float()
        noise: Noise
        if kind == 4:
            sigma = sigma / 3
            measured = np.stack([instruments.holes(self.size, rng) for _ in x])[:, None]
            noise = GaussianNoise(per_sample(sigma, b), mask=measured)
            b = b + per_sample(sigma, b) * torch.randn_like(b)
        else:
            # That σ is the one at middle grey.
            gain = per_sample(2 * sigma.square(), b)
            read_noise = gain * 2 * rng.random() * int(rng.integers(2))
            noise = PoissonNoise(gain, read_noise=read_noise)
            b = gain * drawn(torch.poisson, b / gain) + read_noise * torch.randn_like(b)
        scale = scale.hypot(sigma)
        call = Call(b, operator, contrast=scale, scale=scale)
        return CropGroup(x, call, noise, least_error(sigma).clamp(min=_UNSEEN_ERROR))


def _gain(operator: Operator) -> float:
    """Return about how much larger b is than x, so that a noise level means the same for all."""
    return (len(operator.angles) * operator.size[0]) ** 0.5 if isinstance(operator, Radon) else 1.0
