"""Decides everything for one call: σ, ρ, the x-update, the start and the backend."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._common import checks, fourier, overrides
from .._common.tensors import (
    autocast_dtype,
    in_working_precision,
    readable,
    snapshot,
    without_autocast,
)
from .._iteration.problem import Outputs, Problem
from .._iteration.schedule import Schedule
from .._iteration.step import Iterate
from .._noise import NOMINAL_NOISE
from .._operators import Properties, real_frames
from .._operators.base import zeros_of_x
from .._operators.boundaries import Grid
from .._priors import AdaptivePrior, Denoiser, Split
from .._priors.adaptive import ImagePrior, Levels
from .._systems import ConjugateGradient, System
from . import boundaries, network_setup, penalties, rewrites, x_updates
from .backends import Backend
from .measuring import Measurements, data_term, measure
from .network_setup import NetworkSetup
from .settings import Call, Settings
from .starts import Start, choose_start, first_iterate
from .stopping import WATCHED, Stop, likely_steps
from .unseen import Means, unseen_means


@dataclass(frozen=True, repr=False, eq=False)
class Plan:
    """What a call would do, as `ADMM.plan` gives it. Printing it shows the decisions.

    Attributes:
        sigma: The noise level of each sample, given or estimated, (B,); NaN if nothing needs one.
        delta: The norm of each sample's noise, which is the paper's δ, (B,).
        rho1: The penalty ρ₁ of the first step, (B,).
        rho2: The penalty ρ₂ of the first step, (B,).
        b: The measurements as the iteration sees them, with no offset and their holes mended.
        stop: The stopping rule.
        x_update: How each step fits the data: "FFT", "closed form" or "conjugate gradients".
        start: What the first guess at x is.
        backend: "numba", or "torch" with any reason why no kernel runs.
        automatic: Whether either ρ is chosen from the data.
        small_steps: Whether it is chosen smaller, because one step could fit the noise.
        holds_lambda: Whether λ stays 0, as with a `weight`.
        real_frames: Which samples are solved with the unknown boundary because their edges ask for
            it, (B,); `None` if the operator leaves no boundary open.

    Examples:
        >>> import torch, torch_admm as ta
        >>> layer = ta.ADMM(ta.Identity(), rho1=100, rho2=10, backend="torch")
        >>> print(layer.plan(torch.rand(2, 1, 32, 32), sigma=0.01))
        sigma     0.01, 0.01 (given)
        rho1      100, 100 (given)
        rho2      10, 10 (given)
        x-update  FFT, on (1, 32, 32)
        start     zero
        stop      Discrepancy(tau=1.0001, max_iter=500)
        backend   torch
    """

    # These two hold b in the user's dtype, and with no weights on it.
    _settings: Settings
    _call: Call
    _operator: Properties
    _grid: Grid | None
    _data: Measurements
    _problem: Problem
    _system_for: Callable[[Tensor], System]
    _start: Start
    _backend: Backend
    # If this plan leaves the bounds out, another serves the samples that then break them.
    _with_bounds: "tuple[tuple[float, float], Callable[[], Plan]] | None" = None
    # These bounds alone decide those means.
    _floating: tuple[Means, tuple[float, float]] | None = None
    # Some samples may be better served by a plan that has the operator's mask in its noise model.
    _for_some: "tuple[list[bool], Plan] | None" = None
    # If no boundary was stated: the samples that are real frames, and their plan if others are not.
    _real: list[bool] | Tensor | None = None
    _for_real: "Plan | None" = None

    sigma = property(lambda self: self._each(lambda plan: plan._data.sigma))
    delta = property(lambda self: self._each(lambda plan: plan._data.noise_norm()))
    rho1 = property(lambda self: self._each(lambda plan: plan._problem.schedule.at(1).rho1))
    rho2 = property(lambda self: self._each(lambda plan: plan._problem.schedule.at(1).rho2))
    b = property(lambda self: self._data.b)
    x_update = property(lambda self: self._problem.system.name)
    start = property(lambda self: self._start.name)
    backend = property(lambda self: str(self._backend))
    automatic = property(lambda self: self._settings.automatic)
    small_steps = property(lambda self: penalties.takes_small_steps(self._settings, self._operator))
    holds_lambda = property(lambda self: self._problem.classical)

    @property
    def stop(self) -> Stop:
        return self._settings.stop

    @property
    def real_frames(self) -> Tensor | None:
        return None if self._real is None else torch.as_tensor(self._real, device=self.b.device)

    def __repr__(self) -> str:
        settings = self._settings
        sigma = "estimated" if self._data.estimated else "given"
        rho1 = "automatic" if settings.rho1 is None else "given"
        rho1 = rho1 if settings.weight is None else "from the weight"
        rho2 = "automatic" if settings.rho2 is None else "given"
        first = "" if self._problem.schedule.factors is None else ", at the first step"
        rows = {
            "sigma": f"{_listed(self.sigma)} ({sigma})",
            "rho1": f"{_listed(self.rho1)} ({rho1}{first})",
            "rho2": f"{_listed(self.rho2)} ({rho2}{first})",
            "x-update": f"{self.x_update}, on {tuple(self._problem.zeros.shape[1:])}",
            "start": self.start,
            "stop": self.stop,
            "backend": self.backend,
        }
        if readable(self.sigma) and self.sigma.isnan().all():
            rows["sigma"] = "not known" if self._data.estimated else "not needed"
        if isinstance(self._real, list):
            kinds = ["unknown" if is_real else "periodic" for is_real in self._real]
            rows["boundary"] = f"{_shortened(kinds)} (from the edges of b)"
        if self._with_bounds is not None:
            rows["bounds"] = f"{self._with_bounds[0]}, once a solve without them has broken them"
        if self._for_some is not None:
            samples = [index for index, moves in enumerate(self._for_some[0]) if moves]
            rows["except"] = f"samples {samples}, whose mask moves into the noise model"
        return "\n".join(f"{name:<10}{value}" for name, value in rows.items())

    @property
    def _support(self) -> Tensor | None:
        """Return where the result may differ from zero, if not everywhere."""
        support, x = self._operator.support, self._operator.x
        return None if support is None else frame_of(support.expand(x.shape), self._call, None)

    def _each(self, of: "Callable[[Plan], Tensor]") -> Tensor:
        """Take each sample's value from the plan that serves it."""
        if self._for_real is None:
            return of(self)
        return torch.where(torch.as_tensor(self.real_frames), of(self._for_real), of(self))

    def _first_iterate(self, problem: Problem, data: Measurements) -> Iterate:
        reads_y = isinstance(problem.split.prior, AdaptivePrior) and not self._backend.by_planes
        lean = not (reads_y or problem.keeps_y)
        return first_iterate(self._backend.prepared(problem), data, self._start, lean=lean)

    def _iterates(self, change: Tensor | None = None) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield x_k and ‖Ax_k − b‖² without end. A `change` to b changes no decision."""
        problem, data, backend = self._problem, self._data, self._backend
        if change is not None:
            data, term = data._replace(b=data.b + change), problem.term
            term = term and term._replace(b=term.b + problem.system.on_grid(change))
            problem = problem._replace(system=self._system_for(data.b), term=term)
        iteration, now = backend.iteration(problem, 0), self._first_iterate(problem, data)
        while True:
            now, residuals, _ = iteration.step(now)
            yield now.x, residuals.misfit
            backend.count(problem, now)


def checked(settings: Settings, call: Call) -> tuple[Settings, Call]:
    """Refuse a bad call, and move the tensors of its operator, prior and noise to b's device."""
    if isinstance(call.b, Tensor):
        prior, noise, device = settings.prior, settings.noise, call.b.device
        call = call._replace(operator=call.operator._on(device))
        prior = prior._on(device) if prior.is_convex else prior
        settings = settings._replace(prior=prior, noise=noise and noise._on(device))
    call.operator.check_measurements(call.b)
    if not (call.callback is None or callable(call.callback)):
        raise TypeError(f"callback must be a function of one Progress, got {call.callback!r}")
    return settings, call


def make_plan(settings: Settings, call: Call) -> Plan:
    """Decide everything for a call that has been `checked`."""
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
    may_drop = bounds is not None and settings.prior.is_convex and settings.stops_itself
    if not (may_drop and bounds and readable(call.b)) or call.start or (grid and grid.ends):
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
        means = unseen_means(A, prior, A.x, plan._problem.norm, faintly=settings.stops_itself)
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
        norm = _checked_norm(A)
        grid = offered if offered and x_updates.can_use(offered, prior, A.x) else None
        zeros, support = x_updates.domain(A, grid)

        scales = None
        if settings.automatic or isinstance(prior, AdaptivePrior):
            scales = penalties.Scales.of(settings, A, data, norm, frame_of(zeros, call, grid))
        rho = penalties.base_rho(settings, A, data, scales, zeros, scene_ends=support is not None)
        factors = penalties.learned_factors(settings, norm)
        is_relaxed = settings.weight is not None and settings.rho2 is None
        relaxation = penalties.RELAXATION if is_relaxed else 1.0
        classical = settings.weight is not None and settings.noise is None

        nu = penalties.quadratic_weight(settings, scales, norm)
        split = Split.of(prior, zeros, nu, settings.bounds, support)
        system_for = functools.partial(
            x_updates.system_for,
            A=A,
            x=zeros,
            split=split,
            norm=norm,
            cg=_cg(settings, A),
            off_grid=offered is not None and grid is None,
            may_anchor=settings.stops_itself,
        )
        system = system_for(data.b)
        term = data_term(settings, system, data, relaxation)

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

        outputs = Outputs.EVERYTHING if call.callback is not None else call.outputs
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
        start = choose_start(settings, call, A, data, problem, estimate)
        how = {"replayed": settings.checkpoint, "by_planes": grid is not None and grid.by_planes}
        backend = Backend(settings.backend, problem, start.state, likely_steps(stop), **how)
    return Plan(as_given, given, A, grid, data, problem, system_for, start, backend)


def frame_of(x: Tensor, call: Call, grid: Grid | None) -> Tensor:
    """Crop the iteration's x to what the user gets."""
    if grid is not None:
        return fourier.crop(x, grid.frame)
    return call.operator.crop_to_frame(x, in_working_precision(call.b))


def _checked_norm(A: Properties) -> Tensor:
    norm = A.norm()
    if readable(norm) and not ((norm > 0) & norm.isfinite()).all():
        raise ValueError(
            f"operator must be finite and measure something in every sample, got norms of "
            f"{norm.tolist()}; check for an empty mask or NaN"
        )
    return norm


def _cg(settings: Settings, A: Properties) -> ConjugateGradient:
    exact = settings.explicit or settings.stop.to_convergence
    return (
        settings.cg if exact or settings.cg != ConjugateGradient() else A.stated.cg or settings.cg
    )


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
    follows_rho_alone = isinstance(settings.prior, Denoiser) and settings.explicit
    if not follows_rho_alone and readable(data.sigma) and data.sigma.isnan().any():
        checks.warn(
            f"the noise level cannot be estimated from these measurements of "
            f"{type(call.operator).__name__}, so {type(settings.prior).__name__} is told "
            f"{NOMINAL_NOISE:.0%} of their contrast; pass sigma",
            UserWarning,
        )


def _listed(values: Tensor) -> str:
    if not readable(values):
        return f"tensor{tuple(values.shape)}"
    return _shortened([f"{value:.4g}" for value in values.tolist()])


def _shortened(words: list[str], most: int = 6) -> str:
    return ", ".join(words[:most]) + ", ..." * (len(words) > most)
