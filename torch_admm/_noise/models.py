"""Noise models: what is known about each measured value."""

import copy
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from .._common import checks
from .._common.derivatives import kept_positive
from .._common.devices import Portable
from .._common.sizes import aligned_shape
from .._common.tensors import per_sample, readable, safe_sqrt, total
from . import repair
from .terms import Counts

# Huber's threshold for `outliers=True`, in σ. It keeps 99% of the efficiency on Gaussian noise.
USUAL_THRESHOLD = 2.0
# Where no photon arrived, up to about this many were expected.
_UNSEEN_COUNTS = 0.25

Values = float | Tensor | None


class Observations(NamedTuple):
    """One batch as a noise model sees it."""

    # Less any offset, and no higher than the saturation level.
    b: Tensor
    # The same, with its holes and spikes roughly mended.
    guess: Tensor
    measured: Tensor | None
    saturated: Tensor | None
    # Where the guess is b itself.
    trusted: Tensor | None
    # Of each value, if the model states it, and the level (B,) that stands for them all.
    sigmas: Tensor | None
    sigma: Tensor | None
    counts: Counts | None


class Noise(Portable):
    """What the noise models share. See `GaussianNoise` for the arguments."""

    mask: Tensor | None
    saturation: Values
    # The attributes that hold numbers, with the value that each must exceed, or may equal.
    _LIMITS: dict[str, tuple[float, bool] | None]
    # Whether outliers may be spikes, which the first guess should be rid of.
    _despikes = True

    def __init__(self, mask: Any, outliers: bool | float, **values: Any) -> None:
        super().__init__()
        for name, value in values.items():
            if value is None or isinstance(value, (int, float)):
                setattr(self, name, value)
            else:
                checks.hold(self, name, checks.real_tensor(name, value))
            self._check_values(name)
        if mask is not None:
            mask = checks.real_tensor("mask", mask)
            checks.finite("mask", mask)
        self.register_buffer("mask", None if mask is None else mask != 0)
        self.outliers = outliers
        self._threshold()

    def extra_repr(self) -> str:
        def shown(value: Any) -> str:
            return f"tensor{tuple(value.shape)}" if isinstance(value, Tensor) else repr(value)

        settings = {name: getattr(self, name) for name in (*self._LIMITS, "mask", "outliers")}
        given = {name: v for name, v in settings.items() if v is not None and v is not False}
        return ", ".join(f"{name}={shown(value)}" for name, value in given.items())

    def _says_nothing(self) -> bool:
        settings = (getattr(self, name) for name in (*self._LIMITS, "mask"))
        return all(value is None for value in settings) and self._threshold() is None

    def _states_its_level(self) -> bool:
        return any(getattr(self, name) is not None for name in self._LIMITS if name != "saturation")

    def _threshold(self) -> float | None:
        if isinstance(self.outliers, bool):
            return USUAL_THRESHOLD if self.outliers else None
        return checks.number("outliers", self.outliers)

    def _measured(self, b: Tensor, observed: Tensor | None) -> Tensor | None:
        """`observed` is what the operator measures at all."""
        if self.mask is None:
            return observed
        return without(observed, _fitted("mask", self.mask, b) == 0)

    def _with_mask(self, b: Tensor, measured: Tensor | None) -> Self:
        """A twin that leaves out more of b."""
        twin = copy.copy(self)
        twin._buffers = {**self._buffers, "mask": self._measured(b, measured)}
        return twin

    def _weighted(self, weights: Tensor, b: Tensor) -> Self:
        """A twin for b times these weights, which even out its noise."""
        if self._states_its_level():
            raise ValueError(
                f"noise={self!r} and the sigmas of the Stack both state the noise level; pass only "
                "one"
            )
        twin, level = copy.copy(self), self._values("saturation", b)
        if level is not None:
            twin._parameters, twin._buffers = dict(self._parameters), dict(self._buffers)
            delattr(twin, "saturation")
            twin.saturation = level * weights
        return twin

    def _read(self, b: Tensor, observed: Tensor | None, *, is_image: bool) -> Observations:
        measured = self._measured(b, observed)
        b = b if measured is None else torch.where(measured, b, 0)
        checks.finite("b", b)
        saturated = None
        if (level := self._values("saturation", b)) is not None:
            _require_real("saturation", b)
            saturated = b >= level if measured is None else (b >= level) & measured
            b = torch.where(saturated, level, b)
        b = self._without_offset(b)
        guess = b if measured is None else repair.filled(b, measured)
        spikes = None
        # The true peaks of a spectrum look just like spikes.
        if self._threshold() is not None and self._despikes and not b.is_complex():
            guess, spikes = repair.despiked(guess, measured)
        trusted = without(without(measured, saturated), spikes)
        sigmas, counts = self._levels(guess, is_image)
        sigma = None if sigmas is None else self._typical(sigmas, measured, b)
        return Observations(b, guess, measured, saturated, trusted, sigmas, sigma, counts)

    def _residual(self, Ax: Tensor, b: Tensor, observed: Tensor | None) -> Tensor:
        if (measured := self._measured(b, observed)) is not None:
            b = torch.where(measured, b, 0)
        residual = Ax - self._without_offset(b)
        if (level := self._values("saturation", b)) is not None:
            shortfall = (Ax - self._without_offset(level.expand_as(b))).clamp(max=0)
            residual = torch.where(b >= level, shortfall, residual)
        return residual if measured is None else torch.where(measured, residual, 0)

    def _without_offset(self, b: Tensor) -> Tensor:
        return b

    def _levels(self, guess: Tensor, is_image: bool) -> tuple[Tensor | None, Counts | None]:
        raise NotImplementedError

    def _typical(self, sigmas: Tensor, measured: Tensor | None, b: Tensor) -> Tensor:
        """A low σ, though not that of a few freak values. Those under it all get full weight."""
        seen = torch.ones_like(b.real) if measured is None else measured.expand_as(b).to(sigmas)
        logs, number = sigmas.log(), total(seen).clamp(min=1)
        mean = total(seen * logs) / number
        deviation = safe_sqrt(total(seen * (logs - per_sample(mean, b)).square()) / number)
        least = torch.where(seen > 0, logs, logs.max()).flatten(1).amin(1)
        return torch.maximum(least, mean - deviation).exp()

    def _values(self, name: str, b: Tensor) -> Tensor | None:
        """An attribute, checked, with as many axes as b."""
        value = getattr(self, name)
        if value is None:
            return None
        self._check_values(name)
        if not isinstance(value, Tensor):
            return b.real.new_full([1] * b.ndim, value)
        values = _fitted(name, value, b).to(b.real.dtype)
        # Under `functional_call` a parameter is a plain tensor, so its place tells what it is.
        if name in self._parameters and (limit := self._LIMITS[name]) is not None:
            return kept_positive(values, zero_allowed=limit[1])
        return values

    def _check_values(self, name: str) -> None:
        value, limit = getattr(self, name), self._LIMITS[name]
        if isinstance(value, Tensor):
            if name in self._parameters or not readable(value) or not value.numel():
                return
            checks.finite(name, value)
            value = value.detach().min().item()
        if value is not None:
            above, or_equal = limit or (-torch.inf, False)
            checks.number(name, value, above=above, or_equal=or_equal)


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
    _LIMITS = {"sigma": (0.0, False), "saturation": None}  # noqa: RUF012

    def __init__(
        self,
        sigma: Any = None,
        *,
        mask: Any = None,
        saturation: Any = None,
        outliers: bool | float = False,
    ) -> None:
        super().__init__(mask, outliers, sigma=sigma, saturation=saturation)

    def _levels(self, guess: Tensor, is_image: bool) -> tuple[Tensor | None, None]:
        return self._values("sigma", guess), None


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
    _LIMITS = {  # noqa: RUF012
        "gain": (0.0, False),
        "offset": None,
        "read_noise": (0.0, True),
        "saturation": None,
    }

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
        super().__init__(mask, outliers, **values, saturation=saturation)

    def _without_offset(self, b: Tensor) -> Tensor:
        _require_real("PoissonNoise", b)
        return b - self._values("offset", b)  # type: ignore[operator]

    def _counts(self, b: Tensor) -> Counts:
        gain, read_noise = (self._values(name, b) for name in ("gain", "read_noise"))
        assert gain is not None
        assert read_noise is not None
        return Counts(gain, read_noise.square() / gain)

    def _levels(self, guess: Tensor, is_image: bool) -> tuple[Tensor, Counts]:
        counts = self._counts(guess)
        # A value's own count would favour those that happened to be low.
        mean = repair.smoothed(guess) if is_image else guess
        return (counts.variance(mean) + _UNSEEN_COUNTS * counts.gain.square()).sqrt(), counts


def without(kept: Tensor | None, dropped: Tensor | None) -> Tensor | None:
    """`None` stands for keeping all, and for dropping none."""
    if dropped is None:
        return kept
    return ~dropped if kept is None else kept & ~dropped


def _fitted(name: str, values: Tensor, b: Tensor) -> Tensor:
    shape = aligned_shape(values, b)
    # One value per sample would otherwise pass for one per column, whenever the sizes agree.
    ambiguous = values.ndim == 1 and values.shape[0] > 1 and b.ndim > 3
    if ambiguous or shape is None:
        ones = ", 1" * (b.ndim - 2)
        raise ValueError(
            f"{name} must broadcast to the shape of b, {tuple(b.shape)}, with no doubt about its "
            f"axes, got {tuple(values.shape)}; give one per sample as (B, 1{ones}), or one per "
            f"channel as (1, C{ones})"
        )
    return values.reshape(shape).to(b.device)


def _require_real(name: str, b: Tensor) -> None:
    if b.is_complex():
        raise ValueError(f"{name} needs a real b, got {b.dtype}; leave it out")
