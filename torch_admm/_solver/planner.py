"""Decides everything for one call: σ, ρ, the x-update, the start and the backend."""

import functools
import math
from dataclasses import replace
from typing import cast

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .._common import checks, overrides
from .._common.migrations import COMPLEX_DOUBLES, ESTIMATES_ANY_NOISE
from .._common.tensors import (
    autocast_dtype,
    in_working_precision,
    readable,
    snapshot,
    transformed,
    without_autocast,
)
from .._common.waits import at_hand, surely, violated
from .._iteration.problem import Outputs, Problem
from .._iteration.schedule import Rho, Schedule
from .._noise import NOMINAL_NOISE
from .._operators import Properties, VaryingBlur, real_frames
from .._operators.base import zeros_of_x
from .._operators.boundaries import Grid
from .._priors import AdaptivePrior, Denoiser, NetworkPrior, Split
from .._priors.adaptive import ImagePrior, Levels
from .._priors.plug_and_play import list_of
from .._priors.sums import Sum
from .._priors.weighting import Weighting
from .._systems import ConjugateGradient, System
from .._systems.reweighted import ReweightedSystem
from . import boundaries, estimates, network_setup, penalties, rewrites, search, steering, x_updates
from .backends import Backend
from .frames import frame_of
from .measuring import Measurements, cannot_do_without_sigma, data_term, measure
from .network_setup import NetworkSetup
from .plan import Plan
from .settings import Call, Settings
from .solution import is_image
from .starts import choose_start
from .stopping import WATCHED, likely_steps
from .survey import is_scanner, surveyed
from .unseen import unseen_means

# Under noise over this share of the contrast, the residual of a real frame can fall to δ in three
# steps, before x has its edges. Under less, further steps would fit the error of the PSF.
_HEAVY_NOISE, _FEWEST_FOR_FRAMES = 0.02, 8
# Beyond about 10^±12, the derivatives in ρ leave the range of float32.
_MOST_LOG_SIZE = 28.0
_IMMODERATE = (
    "operator must measure something in every sample, and for gradients its norm and the contrast "
    "of b must be within 1e-12 and 1e12; rescale them, or use float64"
)
_CONTRADICTED = (
    "b has detail that its blur would have erased, so sigma is raised and the result is soft; the "
    "PSF is too wide or turned, or a real frame is stated as periodic"
)


def checked(settings: Settings, call: Call) -> tuple[Settings, Call]:
    """Refuse a bad call, and move the tensors of its operator, prior and noise to b's device."""
    if isinstance(call.b, Tensor):
        prior, noise, device = settings.prior, settings.noise, call.b.device
        call = call._replace(operator=call.operator._on(device))
        is_ours = prior.is_convex or isinstance(prior, (NetworkPrior, Sum))
        prior = prior._on(device) if is_ours else prior
        settings = settings._replace(prior=prior, noise=noise and noise._on(device))
    call.operator.check_measurements(call.b)
    if isinstance(call.start, Tensor):
        call = call._replace(start=(None, None, None, call.start))
    if settings.implicit and (call.iterates or transformed() or forward_ad._current_level >= 0):
        raise ValueError(
            "implicit=True gives gradients of the result alone, by a backward pass, but this call "
            f"{'asks for iterates' if call.iterates else 'is traced or transformed'}; leave it out"
        )
    if not (call.callback is None or callable(call.callback)):
        raise TypeError(f"callback must be a function of one Progress, got {call.callback!r}")
    return settings, call


def make_plan(settings: Settings, call: Call) -> Plan:
    """Decide everything for a call that has been `checked`."""
    plan = _with_its_boundaries(settings, call)
    plans = (plan, plan._for_real or plan)
    if all(each._data.contradicts is not None for each in plans) and surely(
        plan._each(lambda each: cast(Tensor, each._data.contradicts)).any()
    ):
        checks.warn(_CONTRADICTED, UserWarning)
    return plan


def _with_its_boundaries(settings: Settings, call: Call) -> Plan:
    call = call._replace(operator=rewrites.simplified(call.operator, call.b))
    prior = overrides.with_its_hooks(
        settings.prior, call.b, lambda: zeros_of_x(call.operator, call.b)
    )
    settings = settings._replace(prior=prior)
    if not real_frames.is_unstated(call.operator):
        return _with_its_masks(settings, call)
    real = boundaries.real_samples(settings, call)
    if isinstance(real, list) and not any(real):
        return replace(_with_its_masks(settings, call), _real=real)
    mixed = getattr(call.start, "real_frames", None)
    operator = real_frames.as_real_frame(call.operator, in_working_precision(call.b))
    opened = call._replace(operator=operator, start=mixed[1] if mixed else call.start)
    if isinstance(real, list) and all(real):
        return replace(_with_its_masks(settings, opened), _real=real)
    for_real = _with_its_masks(settings, opened)
    return replace(_with_its_masks(settings, call), _real=real, _for_real=for_real)


def _with_its_masks(settings: Settings, call: Call) -> Plan:
    """Plan to move the operator's mask into the noise model, for the samples that gain by it."""
    movable = rewrites.masks_that_move(settings, call)
    if all(movable):
        return _without_idle_bounds(*rewrites.with_mask_moved(settings, call))
    if not any(movable):
        return _without_idle_bounds(settings, call)
    call = call._replace(outputs=max(call.outputs, Outputs.LAST_MISFIT))
    moved = _without_idle_bounds(*rewrites.with_mask_moved(settings, call._replace(callback=None)))
    return replace(_without_idle_bounds(settings, call), _for_some=(movable, moved))


def _without_idle_bounds(settings: Settings, call: Call) -> Plan:
    """Plan to do without bounds at first, for they change the iterates even where they do not act.

    `Fixed` keeps them, for its result should be continuous in b, and the same when compiled.
    """
    grid, bounds = call.operator._grid(call.b), settings.bounds
    may_drop = bounds is not None and settings.prior.is_convex and settings.stops_itself()
    if (
        not (may_drop and bounds and readable(call.b))
        or (call.start and not is_image(call.start))
        or (grid and grid.ends)
    ):
        return _with_floating_means(_decide(settings, call, grid), settings)
    call = call._replace(outputs=max(call.outputs, Outputs.LAST_MISFIT))
    free = _with_floating_means(_decide(settings._replace(bounds=None), call, grid), settings)

    def bounded() -> Plan:
        return replace(_decide(settings, call, grid), _floating=free._floating)

    return replace(free, _with_bounds=(bounds, bounded))


def _with_floating_means(plan: Plan, settings: Settings) -> Plan:
    """Leave it to the bounds to place any mean that nothing else sees."""
    A, prior, bounds = plan._operator, settings.prior, settings.bounds
    if bounds is None or not prior.ignores_offset or A.x.is_complex():
        return plan
    with without_autocast(plan.b):
        means = unseen_means(A, prior, A.x, plan._problem.norm, faintly=settings.stops_itself())
    return plan if means is None else replace(plan, _floating=(means, bounds))


def _decide(settings: Settings, given: Call, offered: Grid | None) -> Plan:
    """Plan one run of the iteration. The operator has `offered` a grid, or none."""
    prior = snapshot(settings.prior) if settings.checkpoint else settings.prior
    as_given = settings
    # Only a prior with weights follows the caller's autocast.
    autocast = autocast_dtype(given.b) if list(prior.parameters()) else None
    with without_autocast(given.b):
        call = given._replace(b=in_working_precision(given.b))
        settings, call = rewrites.whitened(settings._replace(prior=prior), call)
        A, stop = Properties(call.operator, call.b), settings.stop
        data = measure(settings, A, call)
        checks.signal("x, the adjoint of b,", A.x, complex_allowed=True)
        if _doubts_psf(settings, call):
            data = estimates.with_error_of_psf(data, A, sets_residual=prior.is_convex)
        is_scan = offered is None and readable(data.b) and is_scanner(settings, A, data.b)
        survey = surveyed(A, data.b) if is_scan else None
        norm = A.norm() if survey is None else survey.norm
        fits = _fits_precision(norm, data.contrast, is_trained=torch.is_grad_enabled())
        grid = offered if offered and x_updates.can_use(offered, prior, A.x) else None
        zeros, support = x_updates.domain(A, grid)

        frame = frame_of(zeros, call, grid)
        settings, share = steering.with_mean_weight(settings, frame, zeros, grid)
        settings, given_factors = steering.with_first_rho(settings, norm)
        if isinstance(prior, Sum):
            prior = prior._for_call(zeros, as_stated=penalties.is_as_stated(settings))
            settings = settings._replace(prior=prior)

        scales = None
        if survey is not None and call.contrast is None:
            data = estimates.with_contrast_of(survey.x, data, norm)
        elif settings.automatic() and call.contrast is None:
            data = _with_true_contrast(settings, A, data, norm)
        if settings.automatic() or isinstance(prior, AdaptivePrior):
            scales = penalties.Scales.of(settings, A, data, norm, frame)
        free_edges = boundaries.free_edges(settings, A, grid)
        weighting = Weighting(penalties.unit_of_nu(settings, scales), share, free_edges)
        split = Split.of(prior, zeros, weighting, settings.bounds, support)
        if list_of(prior) is not None and getattr(call.start, "steps", None) is not None:
            split = split._replace(listed_steps=int(_steps_done(settings, call, norm).max()))
        system_for = functools.partial(
            x_updates.system_for,
            A=A,
            x=zeros,
            split=split,
            norm=norm,
            cg=_cg(settings, A),
            off_grid=offered is not None and grid is None,
            may_anchor=settings.stops_itself(),
            survey=survey,
            is_weighted=settings.noise is not None,
        )
        system = system_for(data.b)
        noise, as_measured = None, data
        if settings.cross_validates() and readable(data.b):
            noise = search.levels_of(A, data)
            data = data._replace(sigma=noise.high) if data.estimated else data
        else:
            data = _with_any_sigma(settings, A, data, system, zeros, norm)

        by_weight = noise is not None and (prior.searches_weight or survey is not None)

        def rho_for(sigma: Tensor) -> Rho:
            if by_weight and scales is not None:
                return penalties.of_heavy_weight(scales, sigma, is_scan=is_scan)
            told = scales and scales.told(settings, A, data._replace(sigma=sigma))
            return penalties.base_rho(
                settings, A, data, told, zeros, scene_ends=support is not None
            )

        scales = scales and (scales if data is as_measured else scales.told(settings, A, data))
        rho = penalties.base_rho(settings, A, data, scales, zeros, scene_ends=support is not None)
        rho = rho_for(noise.high) if noise and by_weight else rho
        factors = penalties.learned_factors(settings, norm)
        is_relaxed = by_weight or (settings.weight is not None and settings.rho2 is None)
        relaxation = penalties.RELAXATION if is_relaxed else 1.0
        classical = by_weight or (settings.weight is not None and settings.noise is None)
        term = data_term(settings, system, data, relaxation)
        if term is not None and isinstance(system, ReweightedSystem):
            system = system.under(term)

        levels = estimate = None
        if isinstance(prior, AdaptivePrior) and scales is not None:
            done = _steps_done(settings, call, norm)
            levels = Levels(done, scales.noise * scales.contrast, scales.contrast, scales.sharpness)
            setup = NetworkSetup(data, levels, scales)
            if isinstance(prior, ImagePrior) and network_setup.is_needed(settings, system):
                setup = network_setup.refined(setup, prior, system, term, zeros, call.scale)
            data, levels, scales, estimate = setup
            _warn_if_sigma_is_unknown(settings, call, data)
            own = penalties.priors_factors(settings, rho, scales, levels)
            if tables := [table for table in (factors, own) if table is not None]:
                factors = penalties.continued(tables, done)
            classical = classical or (prior.holds_lambda and own is not None)

        if given_factors is not None:
            tables = [table for table in (factors, given_factors) if table is not None]
            factors = penalties.continued(tables, torch.zeros_like(norm, dtype=torch.long))

        # Only now, for what was measured of A above must not see the faint weights.
        if settings.noise is None and (opened := call.operator._opened(call.b)) is not None:
            system_for = functools.partial(system_for, opened=opened)
            system = system_for(data.b)

        is_whole = call.callback is not None or settings.implicit
        outputs = Outputs.EVERYTHING if is_whole else call.outputs
        problem = Problem(
            system=system,
            term=term,
            split=split._replace(levels=levels, autocast=autocast),
            schedule=Schedule(rho, factors),
            classical=classical,
            relaxation=relaxation,
            norm=norm.detach(),
            zeros=zeros,
            last_step=stop.max_iter,
            outputs=outputs if outputs > WATCHED[stop.watches] else WATCHED[stop.watches],
        )
        start = choose_start(settings, call, A, data, problem, estimate, grid)
        how = {"replayed": settings.checkpoint, "by_planes": grid is not None and grid.by_planes}
        backend = Backend(settings.backend, problem, start.state, likely_steps(stop), **how)
    plan = Plan(
        as_given, given, A, grid, data, problem, system_for, start, backend, _fits_precision=fits
    )
    if noise is None:
        return plan
    if by_weight:
        path = search.search_by_weight(noise, rho_for, is_brisk=not prior.searches_weight)
        return replace(plan, _search=path)
    is_smooth = not prior.favours_zeros and support is None
    fewest = None
    if is_smooth and offered is not None and scales is not None:
        fewest = torch.where(scales.noise > _HEAVY_NOISE, _FEWEST_FOR_FRAMES, 1)
    guard = search.search_for(A, noise, rho_for, is_smooth=is_smooth)
    return replace(plan, _search=guard, _fewest_steps=fewest)


def _doubts_psf(settings: Settings, call: Call) -> bool:
    """Tell whether the layer may overrule σ. A tile is told its levels by whoever saw the whole."""
    is_network = isinstance(settings.prior, NetworkPrior) and not settings.explicit()
    is_free = call.contrast is None and settings.noise is None
    return is_free and (is_network or settings.cross_validates())


def _with_true_contrast(
    settings: Settings, A: Properties, data: Measurements, norm: Tensor
) -> Measurements:
    """Correct the contrast of b under the operators that make it a poor guide to that of x."""
    if isinstance(A.operator, VaryingBlur):
        return estimates.with_contrast_of_shading(data, A)
    if settings.stops_itself() and settings.prior.is_convex and not A.operator.is_image:
        return estimates.with_contrast_of_x(data, A, norm)
    return data


def _with_any_sigma(
    settings: Settings,
    A: Properties,
    data: Measurements,
    system: System,
    zeros: Tensor,
    norm: Tensor,
) -> Measurements:
    """Estimate σ from a residual, where it is needed and the operator could not tell it."""
    is_vital = cannot_do_without_sigma(settings)
    if not data.estimated or (settings.version < ESTIMATES_ANY_NOISE and not is_vital):
        return data
    # A network's own set-up does the same, but only after a noise model's data term is made.
    has_own = network_setup.is_needed(settings, system) and not system.convolves
    if has_own and not (settings.noise and is_vital):
        return data
    # Asking would wait for the device, and a whole picture always shows its noise.
    is_lensless = getattr(A.operator, "boundary", None) == "zero"
    is_shown = (
        A.operator.is_image and not is_lensless and (system.convolves or data.trusted() is None)
    )
    if is_shown and not (is_vital and readable(norm)):
        return data
    is_missing = data.sigma.isnan()
    if surely(~is_missing.any()):
        return data
    # The automatic ρ bears a σ that is too high, but a rule or a network follows it.
    warns = is_vital or isinstance(settings.prior, AdaptivePrior)
    sigma = estimates.noise_in_residual(data, system, zeros, norm, warns=warns)
    return data._replace(sigma=torch.where(is_missing, sigma, data.sigma))


def _fits_precision(norm: Tensor, contrast: Tensor | None, *, is_trained: bool) -> bool:
    """Refuse an operator that measures nothing, and tell whether ρ² can be held in its dtype."""
    if not readable(norm):
        return True
    # In one look, for each means waiting for the device.
    sizes = norm if contrast is None else torch.stack([norm, contrast])
    is_moderate = sizes.detach().log().abs().max() < _MOST_LOG_SIZE
    if not at_hand(norm) and not (is_trained and norm.dtype != torch.float64):
        is_moderate = ((norm > 0) & (norm < math.inf)).all()
    if not violated(is_moderate, _IMMODERATE):
        return True
    if not ((norm > 0) & norm.isfinite()).all():
        raise ValueError(
            f"operator must be finite and measure something in every sample, got norms of "
            f"{norm.tolist()}; check for an empty mask or NaN"
        )
    return norm.dtype == torch.float64


def _cg(settings: Settings, A: Properties) -> ConjugateGradient:
    exact = settings.explicit() or settings.stop.to_convergence
    cg = settings.cg if exact or settings.cg != ConjugateGradient() else A.stated.cg or settings.cg
    if settings.version < COMPLEX_DOUBLES and A.x.dtype == torch.complex128:
        return replace(cg, tol=cg._tolerance(torch.float32))
    return cg


def _steps_done(settings: Settings, call: Call, like: Tensor) -> Tensor:
    """Count the steps of the solves that this one goes on from, and check the depth."""
    done, stop = getattr(call.start, "steps", None), settings.stop
    if done is not None and done.shape != like.shape:
        raise ValueError(
            f"start must be of a batch of {len(like)}, got one of {done.shape[0]}; take the state "
            "from a solve with the same sizes, prior and bounds"
        )
    done = torch.zeros_like(like, dtype=torch.long) if done is None else done.to(like.device)
    if isinstance(settings.prior, ImagePrior):
        settings.prior._check_depth(done, stop.max_iter, fixed=stop.watches == "nothing")
    return done


def _warn_if_sigma_is_unknown(settings: Settings, call: Call, data: Measurements) -> None:
    follows_rho_alone = isinstance(settings.prior, Denoiser) and settings.explicit()
    if not follows_rho_alone and surely(data.sigma.isnan().any()):
        checks.warn(
            f"the noise level cannot be estimated from these measurements of "
            f"{type(call.operator).__name__}, so {type(settings.prior).__name__} is told "
            f"{NOMINAL_NOISE:.0%} of their contrast; pass sigma",
            UserWarning,
        )
