"""Sets up one call: finds ρ and the x-update."""

import functools

import torch
from torch import Tensor

from .._common import checks, fourier
from .._common.sizes import elements
from .._common.tensors import per_sample, readable
from .._operators import Operator
from .._priors import AdaptivePrior, Denoiser, Framelet, Split
from .._priors.adaptive import Levels
from .._priors.bands import BandPrior
from .._systems import ConjugateGradient, PeriodicSystem, System
from .._systems.base import is_null
from . import penalties, survey
from .measuring import data_term, measure
from .penalties import Rho, Schedule, Units
from .problem import Measurements, Problem
from .settings import Settings

# The mean of an ordinary image is within this many standard deviations of zero.
_NEAR_ZERO = 4.0
_FAINT_CONSTANT = 1e-7
# A kernel is band-pass if it passes a constant at under this share of its largest gain.
_BAND_PASS = 0.05
# Against the gradient's symbol, so it acts on periods of over 20 samples. On sound in a room, any
# value from 0.01 to 1 is within 5 dB of this one.
_ANCHOR = 0.1


def set_up(
    settings: Settings,
    operator: Operator,
    b: Tensor,
    sigma: float | Tensor | None,
    delta: float | Tensor | None,
    contrast: Tensor | None = None,
    done: Tensor | None = None,
    scale: Tensor | None = None,
) -> Problem:
    """`done` counts the steps of earlier solves. The other arguments are as in `Call`."""
    data = measure(settings, operator, b, sigma, delta, contrast)
    zeros = operator._domain(data.b, settings.prior)
    checks.signal("x, the adjoint of b,", zeros, complex_allowed=True)
    norm = operator._gain(data.b).to(zeros.real.dtype)
    if readable(norm) and not ((norm > 0) & norm.isfinite()).all():
        raise ValueError(
            f"operator must be finite and measure something in every sample, got norms of "
            f"{norm.tolist()}; check for an empty mask or NaN"
        )
    relaxed = settings.weight is not None and settings.rho2 is None
    relaxation = penalties.RELAXATION if relaxed else 1.0
    support = operator._support(zeros, data.b)
    rho, nu = _choose_rho(settings, operator, data, norm, zeros, support)
    split = Split.of(settings.prior, zeros, nu, settings.bounds, support)
    system_for = functools.partial(
        operator._system, x=zeros, split=split, norm=norm, cg=_cg(settings, operator)
    )
    system = system_for(data.b)
    if (anchor := _anchor(settings, system)) is not None:
        system_for = functools.partial(system_for, split=split._replace(anchor=anchor))
        system = system_for(data.b)
    factors = None
    if settings.log_rho is not None:
        factors = penalties.learned_factors(settings.log_rho.to(zeros.real))
    problem = Problem(
        system=system,
        term=data_term(settings, system, data, relaxation),
        split=split,
        schedule=Schedule(rho, factors),
        classical=settings.weight is not None and settings.noise is None,
        relaxation=relaxation,
        norm=norm.detach(),
        automatic=settings.automatic,
        level=_level(settings, operator, data, norm, support),
        data=data,
        zeros=zeros,
        system_for=system_for,
        last_step=settings.stop.max_iter,
        gentle=_is_gentle(settings, operator),
    )
    if not isinstance(settings.prior, AdaptivePrior):
        return problem
    done = torch.zeros_like(norm, dtype=torch.long) if done is None else done.to(norm.device)
    settings.prior._check_depth(done, settings.stop.max_iter, fixed=not settings.stop._watches_data)
    units = _units(settings, operator, data, norm, zeros)
    noise = _relative_noise(settings, operator, data, zeros).clamp(min=penalties.NOISE_FLOOR)
    levels = Levels(done, noise * units.contrast, units.contrast, _sharpness(operator, data, norm))
    if survey.is_needed(settings, system):
        problem, levels, units = survey.surveyed(problem, levels, units, scale)
    _warn_if_sigma_is_unknown(settings, operator, problem.data)
    own = _own_factors(settings, settings.prior, rho, units, levels)
    if tables := [table for table in (factors, own) if table is not None]:
        factors = penalties.continued(tables, done)
    return problem._replace(
        split=split._replace(levels=levels),
        schedule=Schedule(rho, factors),
        classical=problem.classical or (settings.prior._is_weighted and own is not None),
    )


def _cg(settings: Settings, operator: Operator) -> ConjugateGradient:
    exact = settings.explicit or settings.stop._runs_to_convergence
    chosen = exact or settings.cg != ConjugateGradient()
    return settings.cg if chosen or operator._usual_cg is None else operator._usual_cg


def _is_gentle(settings: Settings, operator: Operator) -> bool:
    """Whether to take `penalties.gentle`. A learned factor on ρ needs the base that it had."""
    stop, prior = settings.stop, settings.prior
    stops_early = stop._watches_data and not stop._runs_to_convergence
    convex = isinstance(prior, BandPrior) and not prior._spiky
    return stops_early and settings.untuned and convex and not operator._ill_conditioned


def _anchor(settings: Settings, system: System) -> Tensor | None:
    """A pull towards zero, where a band-pass kernel and a gradient both miss x's slow swings.

    Without it they are the noise over next to nothing, and the residual cannot show that.
    """
    stops_early = settings.stop._watches_data and not settings.stop._runs_to_convergence
    if not (stops_early and settings.untuned and isinstance(system, PeriodicSystem)):
        return None
    origin = (slice(None),) * 2 + (slice(1),) * len(system.shape)
    peak = system.AtA.detach().amax(fourier.axes(system.AtA), keepdim=True)
    unseen = (system.AtA[origin] < _BAND_PASS**2 * peak) & is_null(system.WtW)[origin]
    return unseen * peak.new_tensor(_ANCHOR) if readable(peak) and unseen.any() else None


def _level(
    settings: Settings, operator: Operator, data: Measurements, norm: Tensor, support: Tensor | None
) -> Tensor | None:
    """Each channel's offset in x, if it is so far from zero that many steps would go to it."""
    if support is not None:
        fit, weight = operator._constant_fit(data.b)
        return support * fit / (weight + _FAINT_CONSTANT * per_sample(norm, fit).square())
    # A gradient is blind to it anyway.
    matters = settings.bounds is not None or isinstance(settings.prior, Framelet)
    if not (matters and settings.untuned) or data.contrast is None:
        return None
    fit, weight = operator._constant_fit(data.b)
    # Where A hardly sees a constant, the data say little about it.
    weight = weight.real + _FAINT_CONSTANT * per_sample(norm, fit).square()
    distance = fit.abs() / (weight.sqrt() * per_sample(data.contrast, fit))
    return fit / weight * (distance / _NEAR_ZERO - 1).clamp(0, 1)


def _units(
    settings: Settings, operator: Operator, data: Measurements, norm: Tensor, zeros: Tensor
) -> Units:
    assert data.contrast is not None
    unknowns = elements(operator._frame(zeros, data.b))
    # In a tensor, for an exporter cannot always follow a ratio of two sizes.
    share = torch.ones_like(norm) * elements(data.b) / unknowns
    scale = data.contrast / norm * share.sqrt()
    return Units(scale, norm, settings.prior._strength(zeros))


def _relative_noise(
    settings: Settings, operator: Operator, data: Measurements, zeros: Tensor
) -> Tensor:
    """σ over the contrast, or a stand-in where σ is not known."""
    assert data.contrast is not None
    exact = settings.stop._runs_to_convergence
    stand_in = penalties.EXACT_NOISE if exact else penalties.NOMINAL_NOISE
    known = ~data.sigma.isnan()
    noise = torch.where(known, data.sigma, 0) / data.contrast
    if operator._repeats:
        noise = noise / (data.number / elements(operator._frame(zeros, data.b))).clamp(min=1).sqrt()
    return torch.where(known, noise, stand_in)


def _warn_if_sigma_is_unknown(settings: Settings, operator: Operator, data: Measurements) -> None:
    follows_rho_alone = isinstance(settings.prior, Denoiser) and settings.explicit
    if not follows_rho_alone and readable(data.sigma) and data.sigma.isnan().any():
        checks.warn(
            f"the noise level cannot be estimated from these measurements of "
            f"{type(operator).__name__}, so {type(settings.prior).__name__} is told "
            f"{penalties.NOMINAL_NOISE:.0%} of their contrast; pass sigma",
            UserWarning,
        )


def _sharpness(operator: Operator, data: Measurements, norm: Tensor) -> Tensor:
    return operator._sharpness(data.b, norm).clamp(min=1e-6)


def _choose_rho(
    settings: Settings,
    operator: Operator,
    data: Measurements,
    norm: Tensor,
    zeros: Tensor,
    support: Tensor | None,
) -> tuple[Rho, Tensor]:
    """The base values of ρ, and ν."""
    rho1 = rho2 = None
    if settings.weight is not None:
        rho1 = 1 / checks.levels("weight", settings.weight, zeros)
        if data.observations is not None:
            rho1 = penalties.for_distance(rho1, data.observations.sigma)
    elif settings.rho1 is not None:
        rho1 = checks.levels("rho1", settings.rho1, zeros)
    if settings.rho2 is not None:
        rho2 = checks.levels("rho2", settings.rho2, zeros)
    nu = torch.full_like(norm, settings.prior.nu)
    if not settings.automatic:
        assert rho1 is not None
        assert rho2 is not None
        return Rho(rho1, rho2), nu

    units = _units(settings, operator, data, norm, zeros)
    if settings.weight is not None and rho1 is not None:
        return Rho(rho1, units.restore(rho1, penalties.for_weight(settings.prior._spiky)).rho2), nu

    noise = _relative_noise(settings, operator, data, zeros)
    sharpness = _sharpness(operator, data, norm)
    eigenvalue, spiky = None, settings.prior._spiky
    if spiky or not operator._ill_conditioned:
        unknowns = elements(operator._frame(zeros, data.b))
        eigenvalue = sharpness * (unknowns / data.number).clamp(min=1)
    unitless = penalties.automatic(noise, sharpness, eigenvalue, spiky)
    if eigenvalue is not None and _is_gentle(settings, operator):
        unitless = penalties.gentle(unitless[0], noise, eigenvalue)
    if support is not None:
        unitless = penalties.within_support(*unitless, noise, sharpness), unitless[1]
    chosen = units.restore(*unitless)
    rho1, rho2 = chosen.rho1 if rho1 is None else rho1, chosen.rho2 if rho2 is None else rho2
    if not settings.stop._runs_to_convergence:
        # The paper's ν is for a range of 1, about five standard deviations. A problem that is
        # solved to the end keeps ν as stated.
        nu = nu / (5 * units.contrast)
    return Rho(rho1, rho2), nu


def _own_factors(
    settings: Settings, prior: AdaptivePrior, base: Rho, units: Units, levels: Levels
) -> Tensor | None:
    """The factors that turn the base into the prior's own ρ. They give way to any explicit one."""
    if settings.explicit:
        return None
    steps = None if settings.stop._watches_data else settings.stop.max_iter
    own = prior._penalties(levels, steps)
    if own is None:
        return None
    return torch.stack(units.restore(*own.unbind(1)), 1) / torch.stack(base)
