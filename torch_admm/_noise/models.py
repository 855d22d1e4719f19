"""The built-in noise models."""

from typing import Any

from torch import Tensor

from . import repair
from .base import Noise, hold_settings, require_real, setting, shown, typical_level
from .likelihoods import Gaussian, Poisson

# Where no photon arrived, up to about this many were expected.
_UNSEEN_COUNTS = 0.25

Values = float | Tensor | None


class GaussianNoise(Noise):
    """Gaussian noise, with whatever else is known about the measurements.

    Each tensor broadcasts against b. So one value per sample is (B, 1, 1, 1) for images, and one
    per channel is (C, 1, 1). Pass an `nn.Parameter` to learn it.

    Args:
        sigma: The noise of each value. Without it, all have the σ of the call, or an estimate.
        mask: True where a value was measured. The others are ignored, NaN included.
        saturation: A value at or above this level says only that the truth is no lower.
        outliers: Limit the pull of any one value, by Huber's distance. `True`, or the threshold
            in units of σ.

    Examples:
        >>> import torch, torch_admm as ta
        >>> blur = ta.Blur(ta.psf.disk(2))
        >>> b = blur(torch.rand(2, 1, 32, 32))
        >>> b[..., 5, 7] = torch.nan
        >>> noise = ta.GaussianNoise(0.02, mask=b.isfinite())
        >>> ta.ADMM(blur, noise=noise)(b).isfinite().all()
        tensor(True)
    """

    sigma: Values

    def __init__(
        self,
        sigma: Any = None,
        *,
        mask: Any = None,
        saturation: Any = None,
        outliers: bool | float = False,
    ) -> None:
        super().__init__(mask=mask, saturation=saturation, outliers=outliers)
        hold_settings(self, sigma=sigma)

    def prox(self, v: Tensor, b: Tensor, rho: Tensor) -> Tensor:
        return Gaussian(self.variance(v)).prox(v, b, rho)

    def variance(self, mean: Tensor) -> Tensor | None:
        return None if self.sigma is None else setting(self, "sigma", mean).square()

    def levels(
        self, b: Tensor, measured: Tensor | None, is_image: bool
    ) -> tuple[Tensor, Tensor] | None:
        sigmas = setting(self, "sigma", b)
        return None if sigmas is None else (sigmas, typical_level(sigmas, measured, b))

    def _likelihood(self, b: Tensor) -> Gaussian:
        return Gaussian()

    def extra_repr(self) -> str:
        return shown(self, "sigma")


class PoissonNoise(Noise):
    """Photon counts: b = gain·Poisson(Ax / gain) + offset + Gaussian read noise.

    So x is in the units of b, without the offset. Add `bounds=(0, None)` to keep it non-negative.
    Tensors broadcast against b, as in `GaussianNoise`.

    Args:
        gain: The units of b per photon.
        offset: What the sensor reads in the dark.
        read_noise: Its standard deviation there, in the units of b.
        mask: True where a value was measured.
        saturation: The level at which the sensor clips.
        outliers: Limit the pull of any one value. `True`, or the threshold in units of σ.

    Examples:
        >>> import torch, torch_admm as ta
        >>> counts = torch.poisson(torch.full((1, 1, 32, 32), 20.0))
        >>> layer = ta.ADMM(ta.Blur(ta.psf.disk(2)), noise=ta.PoissonNoise(), stop=ta.Fixed(5))
        >>> (layer(counts).mean() - 20).abs() < 1
        tensor(True)
    """

    gain: Values
    offset: Values
    read_noise: Values

    def __init__(
        self,
        gain: Any = 1.0,
        offset: Any = 0.0,
        read_noise: Any = 0.0,
        *,
        mask: Any = None,
        saturation: Any = None,
        outliers: bool | float = False,
    ) -> None:
        values = {"gain": gain, "offset": offset, "read_noise": read_noise}
        for name, value in values.items():
            if value is None:
                raise TypeError(f"{name} must be a number or a tensor, got None; leave it out")
        super().__init__(mask=mask, saturation=saturation, outliers=outliers)
        hold_settings(self, **values)

    def prox(self, v: Tensor, b: Tensor, rho: Tensor) -> Tensor:
        return Poisson(*gain_and_shift(self, b)).prox(v, b, rho)

    def variance(self, mean: Tensor) -> Tensor:
        require_real("PoissonNoise", mean)
        return Poisson(*gain_and_shift(self, mean)).variance(mean)

    def remove_offset(self, b: Tensor) -> Tensor:
        require_real("PoissonNoise", b)
        return b - setting(self, "offset", b)

    def levels(self, b: Tensor, measured: Tensor | None, is_image: bool) -> tuple[Tensor, Tensor]:
        counts = Poisson(*gain_and_shift(self, b))
        variances = counts.variance(repair.smoothed(b) if is_image else b)
        sigmas = (variances + _UNSEEN_COUNTS * counts.gain.square()).sqrt()
        return sigmas, typical_level(sigmas, measured, b)

    def _likelihood(self, b: Tensor) -> Poisson:
        return Poisson(*gain_and_shift(self, b))

    def extra_repr(self) -> str:
        return shown(self, "gain", "offset", "read_noise")


def gain_and_shift(noise: PoissonNoise, b: Tensor) -> tuple[Tensor, Tensor]:
    """Return the two numbers with which (b + shift) / gain has the variance of a Poisson count."""
    gain = setting(noise, "gain", b)
    return gain, setting(noise, "read_noise", b).square() / gain
