"""Reads one call's measurements: checks them, finds their noise, and makes their data term."""

import math

import torch
from torch import Tensor

from .._common import checks
from .._common.sizes import elements
from .._common.tensors import per_sample, readable, total
from .._noise.models import without
from .._noise.terms import Counts, DataTerm, Penalty
from .._operators import Operator
from .._priors import AdaptivePrior
from .._systems import System
from . import penalties
from .problem import Measurements
from .settings import Level, Settings


def measure(
    settings: Settings,
    operator: Operator,
    b: Tensor,
    sigma: Level,
    delta: Level,
    contrast: Tensor | None,
) -> Measurements:
    data = _read(settings, operator, b)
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
    if contrast is None and (settings.automatic or _needs_sigma(settings)):
        contrast = penalties.contrast(data.b, data.observed)
    data = data._replace(contrast=contrast)

    if stated is not None:
        return data._replace(sigma=stated)
    if sigma is not None:
        return data._replace(sigma=checks.levels("sigma", sigma, b, zero_allowed=True))
    if delta is not None:
        norm = checks.levels("delta", delta, b, zero_allowed=True)
        return data._replace(sigma=norm / data.number.clamp(min=1).sqrt())
    if not estimated:
        return data
    return data._replace(sigma=_estimate(settings, operator, data), estimated=True)


def data_term(
    settings: Settings, system: System, data: Measurements, relaxation: float
) -> DataTerm | None:
    observations, noise, b = data.observations, settings.noise, data.b
    ones = b.real.new_ones([1] * b.ndim)
    if observations is None or noise is None:
        return DataTerm(system.on_grid(b), system.on_grid(ones)) if system.padded else None

    def on_grid(values: Tensor, elsewhere: float = 0.0) -> Tensor:
        if not system.padded or math.prod(values.shape[2:]) == 1:
            return values
        return system.on_grid(values - elsewhere) + elsewhere

    sigma = data.sigma
    if data.contrast is not None and observations.sigma is None:
        sigma = torch.maximum(sigma, penalties.NOISE_FLOOR * data.contrast)
    sigma = per_sample(sigma, b)
    spread = ones if observations.sigmas is None else on_grid(observations.sigmas / sigma, 1.0)
    seen = system.on_grid(ones if observations.measured is None else observations.measured.to(ones))
    penalty = None
    if settings.weight is not None:
        weight = per_sample(checks.levels("weight", settings.weight, b), b)
        variance = 1 if observations.sigmas is None else (sigma * spread).square()
        penalty = Penalty(weight, seen / (weight * variance), relaxation)
    counts = observations.counts
    return DataTerm(
        b=system.on_grid(observations.b),
        w=seen / spread.square().clamp(min=1),
        saturated=None
        if observations.saturated is None
        else system.on_grid(observations.saturated),
        spread=spread,
        sigma=sigma,
        threshold=noise._threshold(),
        counts=counts and Counts(on_grid(counts.gain, 1.0), on_grid(counts.shift)),
        penalty=penalty,
    )


def _read(settings: Settings, operator: Operator, b: Tensor) -> Measurements:
    observed, observations = operator._observed(b), None
    if settings.noise is None:
        b = b if observed is None else torch.where(observed, b, 0)
        checks.finite("b", b)
    else:
        observations = settings.noise._read(b, observed, is_image=operator.is_image)
        b, observed = observations.guess, without(observations.measured, observations.saturated)
    number = b.real.new_ones(b.shape[0]) * elements(b)
    if observed is not None:
        number = total(observed.expand_as(b)).to(number)
    if observations is not None and readable(number) and not number.all():
        raise ValueError(
            f"noise must leave some value of each sample measured and unsaturated, got counts of "
            f"{number.long().tolist()}; the mask is True where b was measured, and the saturation "
            "level is in the units of b"
        )
    return Measurements(b, observed, number, torch.full_like(number, math.nan), None, observations)


def _needs_sigma(settings: Settings) -> bool:
    automatic_rho1 = settings.rho1 is None and settings.weight is None
    return (
        _cannot_do_without_sigma(settings)
        or isinstance(settings.prior, AdaptivePrior)
        or (automatic_rho1 and not settings.stop._runs_to_convergence)
    )


def _cannot_do_without_sigma(settings: Settings) -> bool:
    outliers = settings.noise is not None and settings.noise._threshold() is not None
    return settings.stop._needs_noise or outliers


def _estimate(settings: Settings, operator: Operator, data: Measurements) -> Tensor:
    assert data.contrast is not None
    trusted = data.observed if data.observations is None else data.observations.trusted
    found = operator._noise(data.b, trusted, overall=settings.stop._needs_noise)
    level = torch.maximum(found, penalties.NOISE_FLOOR * data.contrast)
    if _cannot_do_without_sigma(settings) and readable(level) and level.isnan().any():
        others = ", or use stop=GCV(), or stop=Tolerance() for exact data"
        raise ValueError(
            f"the noise level cannot be estimated from these measurements of "
            f"{type(operator).__name__}; pass sigma or delta{others * settings.stop._needs_noise}"
        )
    return level
