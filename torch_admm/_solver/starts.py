"""Where the iteration starts. The paper's y = λ = μ = 0 gives way to y = Wx for a first guess x."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._common import checks
from .._common.tensors import per_sample
from .._iteration.problem import Problem
from .._iteration.step import Iterate, prior_rhs
from .._noise.likelihoods import Poisson
from .._operators import Properties
from .._operators.boundaries import Grid
from .._priors import AdaptivePrior
from .._systems import BorderSystem
from .._systems.smoothest import shading
from .frames import frame_of, placed, scene_of
from .measuring import Measurements
from .network_setup import FirstEstimate
from .settings import Call, Settings
from .solution import State, is_image

# Runs of conjugate gradients for the first z. More no longer help a thin border, or a usual hole.
# A long run amplifies rounding errors, which spoils derivatives, but stored models rely on the 14.
_BORDER_STEPS, _NOISE_MODEL_STEPS, _HOLE_STEPS = (14,), (5,) * 3, (5,) * 6
# The mean of an ordinary image is within this many standard deviations of zero.
_NEAR_ZERO = 4.0
# Against ‖A‖². Where A sees a constant more faintly than this, the data say little about it.
_FAINT_CONSTANT = 1e-7
_IMAGE = "the given x"


class Start(NamedTuple):
    """The iteration starts from a `state`, from a `guess` at x, or else from zero."""

    name: str
    state: State | None = None
    # It is given the problem, its b and the first z, for cross-validation changes those.
    guess: Callable[[Problem, Tensor, Tensor], Tensor] | None = None
    # Whether conjugate gradients begin at the guess too.
    is_warm: bool = False
    # This is each channel's offset in x, if it matters.
    level: Tensor | None = None


def choose_start(
    settings: Settings,
    call: Call,
    A: Properties,
    data: Measurements,
    problem: Problem,
    estimate: FirstEstimate | None,
    grid: Grid | None,
) -> Start:
    prior, first_x = settings.prior, problem.system.first_x
    level = _level(settings, A, data, problem)
    if call.start is not None:
        given = _with_its_image(call, problem, grid)
        state = _checked_state(given, problem, data.b)
        return Start(_IMAGE if is_image(call.start) else "the given state", state, level=level)
    if estimate is not None:

        def smoothest(problem: Problem, b: Tensor, z: Tensor) -> Tensor:
            return estimate.x if b is data.b else estimate.of(b)

        return Start("the smoothest x that fits b", None, smoothest, True, level)
    if isinstance(prior, AdaptivePrior) and prior.starts_from != "zero":
        kind = checks.choice(
            "prior.starts_from", prior.starts_from, ("zero", "adjoint", "estimate")
        )

        def linear(problem: Problem, b: Tensor, z: Tensor) -> Tensor:
            system, (rho1, rho2) = problem.system, problem.schedule.base
            z = z if problem.term is None else system.encode(z)
            stiffness = rho1 / rho2 if kind == "estimate" else None
            return system.first_estimate(z, stiffness, problem.norm)

        return Start(f"a linear {kind}", None, linear, True, level)
    if settings.automatic() and first_x is not None:
        # From zero, the unseen rim would be dark, and the frame's edge too bright in return.
        name = "the shading of b" if A.operator.is_image else "a rough fit of b"
        return Start(name, None, _shading, level=level)
    if level is not None:
        return Start("any large offset", None, lambda p, b, z: p.zeros + level, level=level)
    return Start("zero")


def _shading(problem: Problem, b: Tensor, z: Tensor) -> Tensor:
    assert problem.system.first_x is not None
    return shading(problem.system.first_x)


def first_iterate(problem: Problem, data: Measurements, start: Start, *, lean: bool) -> Iterate:
    """Make new tensors, which kernels may overwrite. If it is `lean`, no step reads y."""
    system, split, zeros, state = problem.system, problem.split, problem.zeros, start.state
    z = _first_z(problem, data, start).contiguous()
    lam = torch.zeros_like(z)
    x = zeros if system.first_x is None else system.first_x
    if state is not None:
        if not problem.classical:
            lam = system.encode(state.lam) if problem.term is None else system.on_grid(state.lam)
        y, lam, mu = (
            v.clone(memory_format=torch.contiguous_format) for v in (state.y, lam, state.mu)
        )
        x = x if state.x is None else state.x
    elif start.guess is not None:
        guess, mu = start.guess(problem, data.b, z), split.zeros(zeros)
        y = split.W(guess).clone(memory_format=torch.contiguous_format)
        x = guess if start.is_warm else x
    else:
        mu = split.zeros(zeros)
        y = mu.new_zeros(()).expand_as(mu) if lean else split.zeros(zeros)
        return Iterate(x, y, lam, mu, z, zeros)
    q = prior_rhs(split, y, mu, problem.schedule.at(1).rho2)
    return Iterate(x, y, lam, mu, z, q, () if state is None else state.memory)


def _first_z(problem: Problem, data: Measurements, start: Start) -> Tensor:
    """Start z from b, and from its likeliest values where it is missing or doubtful."""
    system, term, state = problem.system, problem.term, start.state
    if term is None:
        return system.b
    if state and state.departure is not None and state.departure.shape == term.b.shape:
        return term.b + state.departure.to(term.b)
    is_framed = isinstance(system, BorderSystem) and system.frames == 1 and term.spread is None
    if state and state.x is not None and is_framed and start.name != _IMAGE:
        return system.forward(state.x).lerp(term.b, term.w)
    if problem.split.support is not None:
        # The data go on as those of an even scene would.
        assert start.level is not None
        even = system.forward(problem.zeros + start.level)
        return term.allowed(torch.where(term.w > 0, system.on_grid(data.b), even))
    (rho1, rho2), seen = problem.schedule.base, data.observations
    certainty = term.w > 0
    steps: tuple[int, ...] = _BORDER_STEPS
    if seen is not None:
        steps = _NOISE_MODEL_STEPS if seen.trusted is None else _HOLE_STEPS
        certainty = certainty if seen.trusted is None else system.on_grid(seen.trusted)
        # Counts are left alone: the noisiest are the brightest, which say most about the scene.
        if seen.sigmas is not None and not isinstance(term.likelihood, Poisson):
            certainty = term.w * certainty
    return term.allowed(system.imputed(data.b, certainty, rho1 / rho2, steps))


def _level(
    settings: Settings, A: Properties, data: Measurements, problem: Problem
) -> Tensor | None:
    """Find each channel's offset in x, if it is so large that many steps would go to it."""
    prior, support = settings.prior, problem.split.support
    sees_it = prior.is_convex and not (prior.ignores_offset or prior.favours_zeros)
    matters = (sees_it or settings.bounds is not None) and settings.untuned()
    # On the path of weights, holes that begin at zero would stay dark for too long.
    by_weight = prior.searches_weight and settings.cross_validates() and support is None
    matters = matters or by_weight
    if support is None and (not matters or data.contrast is None):
        return None
    fit, weight = A.constant_fit(data.b)
    weight = weight.real + _FAINT_CONSTANT * per_sample(problem.norm, fit).square()
    if support is not None:
        return support * fit / weight
    if by_weight:
        return fit / weight
    assert data.contrast is not None
    distance = fit.abs() / (weight.sqrt() * per_sample(data.contrast, fit))
    return fit / weight * (distance / _NEAR_ZERO - 1).clamp(0, 1)


def _with_its_image(call: Call, problem: Problem, grid: Grid | None) -> Any:
    """Give a start that has an x but no y the y of that x."""
    start, zeros = call.start, problem.zeros
    if not isinstance(start, (tuple, list)) or len(start) != 4 or start[0] is not None:
        return start
    if (x := start[3]) is None:
        return start
    frame = frame_of(zeros, call, grid)
    shapes = frame.shape, (*zeros.shape[:2], *scene_of(zeros, grid))
    if not isinstance(x, Tensor) or x.shape not in (*shapes, zeros.shape):
        got = tuple(x.shape) if isinstance(x, Tensor) else type(x).__name__
        raise ValueError(
            f"start must be an image of the result's shape {tuple(frame.shape)}, got {got}; "
            "operator.adjoint(b) is one"
        )
    if x.is_complex() and not zeros.is_complex():
        raise TypeError(f"start must be real, as the result is, got {x.dtype}; pass start.real")
    checks.finite("start", x)
    x = x.to(zeros) if x.shape == zeros.shape else placed(x.to(zeros), frame, zeros, grid)
    x = x if problem.split.support is None else x * problem.split.support
    return problem.split.W(x), start[1], start[2], x


def _checked_state(start: Any, problem: Problem, b: Tensor) -> State:
    if not isinstance(start, (tuple, list)) or len(start) not in (3, 4):
        raise TypeError(
            f"start must be an image, (y, lam, mu) or a state, got {type(start).__name__}"
        )
    y = problem.split.zeros(problem.zeros)
    checked = []
    for name, value, like in zip(State._fields, start, (y, b, y, problem.zeros), strict=False):
        if value is None:
            checked.append(None if name == "x" else torch.zeros_like(like))
            continue
        if not isinstance(value, Tensor) or value.shape != like.shape:
            got = tuple(value.shape) if isinstance(value, Tensor) else type(value).__name__
            raise ValueError(
                f"start.{name} must have shape {tuple(like.shape)}, got {got}; take the state "
                "from a solve with the same sizes, prior and bounds"
            )
        checks.finite(f"start.{name}", value)
        checked.append(value.to(like))
    memory = [part.to(y.device) for part in getattr(start, "memory", ())]
    steps, departure = (getattr(start, name, None) for name in ("steps", "departure"))
    return State(*checked)._after(steps, memory, departure)  # type: ignore[arg-type]
