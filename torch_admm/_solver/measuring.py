"""Reads one call's measurements: checks them, finds their noise, and makes their data term."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._common import checks
from .._common.sizes import elements
from .._common.tensors import per_sample, snapshot, squared_norm, total
from .._common.waits import violated
from .._noise import NOISE_FLOOR, Noise
from .._noise.base import huber_threshold
from .._noise.estimate import contrast
from .._noise.likelihoods import Gaussian, OwnLikelihood
from .._noise.observations import Observations, observe, without
from .._noise.terms import DataTerm, Penalty
from .._operators import Operator, Properties
from .._priors import AdaptivePrior
from .._systems import System
from .settings import Call, Settings


class Measurements(NamedTuple):
    """This is b with its statistics, each (B,). `sigma` is NaN if neither given nor needed."""

    b: Tensor
    measured: Tensor | None
    number: Tensor  # of measurements
    sigma: Tensor
    contrast: Tensor | None
    # With a noise model, b is their `guess`, and `measured` leaves out what is saturated.
    observations: Observations | None = None
    # Whether `sigma` was needed, and nobody gave it.
    estimated: bool = False
    # If b was held against the PSF: the samples whose `sigma` had to be raised a lot.
    contradicts: Tensor | None = None

    def trusted(self) -> Tensor | None:
        """Return where b is as it was measured, if that is not everywhere."""
        return self.measured if self.observations is None else self.observations.trusted

    def noise_norm(self) -> Tensor:
        """Return the paper's δ, but no less than the rounding error of b."""
        rounding = 4 * torch.finfo(self.sigma.dtype).eps * squared_norm(self.b).sqrt()
        return torch.maximum(self.sigma.detach() * self.number.sqrt(), rounding)


def measure(settings: Settings, A: Properties, call: Call) -> Measurements:
    b, sigma, delta = call.b, call.sigma, call.delta
    data = _read(settings, A, b)
    stated = data.observations and data.observations.sigma
    given = sigma is not None or delta is not None
    if sigma is not None and delta is not None:
        raise ValueError(f"pass at most one of sigma and delta, got {sigma=} and {delta=}")
    if given and stated is not None:
        shown = f"{delta=}" if sigma is None else f"{sigma=}"
        raise ValueError(
            f"pass at most one noise level, got {shown} with noise={settings.noise}, which "
            "states its own"
        )
    estimated = not given and stated is None and _needs_sigma(settings)
    if call.contrast is not None:
        data = data._replace(contrast=checks.levels("contrast", call.contrast, b))
    elif settings.automatic() or _needs_sigma(settings):
        data = data._replace(contrast=contrast(data.b, data.measured))

    if stated is not None:
        return data._replace(sigma=stated)
    if sigma is not None:
        return data._replace(sigma=checks.levels("sigma", sigma, b, zero_allowed=True))
    if delta is not None:
        norm = checks.levels("delta", delta, b, zero_allowed=True)
        return data._replace(sigma=norm / data.number.clamp(min=1).sqrt())
    if not estimated:
        return data
    return data._replace(sigma=_estimate(settings, A.operator, data), estimated=True)


def data_term(
    settings: Settings, system: System, data: Measurements, relaxation: float
) -> DataTerm | None:
    observations, noise, b = data.observations, settings.noise, data.b
    ones = b.real.new_ones([1] * b.ndim)
    if observations is None or noise is None:
        return (
            DataTerm(system.on_grid(b), system.on_grid(ones), Gaussian()) if system.padded else None
        )

    def on_grid(values: Tensor, elsewhere: float = 0.0) -> Tensor:
        if not system.padded or math.prod(values.shape[2:]) == 1:
            return values
        return system.on_grid(values - elsewhere) + elsewhere

    sigma = data.sigma
    if data.contrast is not None and observations.sigma is None:
        sigma = torch.maximum(sigma, NOISE_FLOOR * data.contrast)
    sigma = per_sample(sigma, b)
    spread = ones if observations.sigmas is None else on_grid(observations.sigmas / sigma, 1.0)
    seen = system.on_grid(ones if observations.measured is None else observations.measured.to(ones))
    penalty = variances = None
    if settings.weight is not None:
        weight = per_sample(checks.levels("weight", settings.weight, b), b)
        variances = None if observations.sigmas is None else (sigma * spread).square()
        penalty = Penalty(
            weight, seen / (weight * (1 if variances is None else variances)), relaxation
        )
    likelihood = noise._likelihood(b) or _own_likelihood(snapshot(noise), system)
    return DataTerm(
        b=system.on_grid(observations.b),
        w=seen / spread.square().clamp(min=1),
        saturated=None
        if observations.saturated is None
        else system.on_grid(observations.saturated),
        spread=spread,
        sigma=sigma,
        threshold=huber_threshold(noise),
        likelihood=likelihood.on_grid(on_grid, variances),
        penalty=penalty,
    )


def _own_likelihood(noise: Noise, system: System) -> OwnLikelihood:
    """Wrap a user's proximal step, so that it sees nothing of the grid but the measurements."""

    def step(v: Tensor, b: Tensor, rho: Tensor) -> Tensor:
        inside = system.off_grid(v)
        z = noise.prox(inside, system.off_grid(b), rho)
        if not isinstance(z, Tensor) or z.shape != inside.shape:
            got = tuple(z.shape) if isinstance(z, Tensor) else type(z).__name__
            raise ValueError(
                f"noise.prox must return a tensor of shape {tuple(inside.shape)}, got {got}; "
                "return one value for each of v"
            )
        return v + system.on_grid(z - inside)

    return OwnLikelihood(step)


def _read(settings: Settings, A: Properties, b: Tensor) -> Measurements:
    measured, observations = A.measured, None
    if settings.noise is None:
        b = b if measured is None else torch.where(measured, b, 0)
        checks.finite("b", b)
    else:
        observations = observe(settings.noise, b, measured, A.operator.is_image)
        b, measured = observations.guess, without(observations.measured, observations.saturated)
    number = b.real.new_ones(b.shape[0]) * elements(b)
    if measured is not None:
        number = total(measured.expand_as(b)).to(number)
    if observations is not None and violated(number.all(), "noise must leave some value measured"):
        raise ValueError(
            f"noise must leave some value of each sample measured and unsaturated, got counts of "
            f"{number.long().tolist()}; the mask is True where b was measured, and the saturation "
            "level is in the units of b"
        )
    return Measurements(b, measured, number, torch.full_like(number, math.nan), None, observations)


def _needs_sigma(settings: Settings) -> bool:
    automatic_rho1 = settings.rho1 is None and settings.weight is None
    return (
        cannot_do_without_sigma(settings)
        or isinstance(settings.prior, AdaptivePrior)
        or (automatic_rho1 and not settings.stop.to_convergence)
    )


def cannot_do_without_sigma(settings: Settings) -> bool:
    if (noise := settings.noise) is None:
        return settings.stop.needs_noise
    # Without a weight, a user's likelihood is smoothed on the scale of σ.
    is_smoothed = type(noise)._likelihood is Noise._likelihood and settings.weight is None
    return settings.stop.needs_noise or is_smoothed or huber_threshold(noise) is not None


def _estimate(settings: Settings, operator: Operator, data: Measurements) -> Tensor:
    assert data.contrast is not None
    found = operator.estimate_noise(data.b, data.trusted(), overall=settings.stop.needs_noise)
    return torch.maximum(found, NOISE_FLOOR * data.contrast)
