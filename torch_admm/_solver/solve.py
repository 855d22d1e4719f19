"""One call, from its arguments to its result. The layer and `deconvolve` both come here.

The settings and the call must have been through `checked`.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._common import checks
from .._common.progress import Meter, no_meter
from .._common.tensors import autocast_dtype, in_working_precision, snapshot, without_autocast
from .._kernels import waiting
from .._kernels.health import KernelError
from .._noise import GaussianNoise
from .._operators import Operator
from .._priors import Prior
from .._priors.bands import BandPrior
from . import loop
from .backends import Backend
from .problem import Problem
from .recorder import Recorder
from .settings import Level, Settings
from .setup import set_up
from .solution import History, Progress, Solution, State
from .wanted import Wanted

Callback = Callable[[Progress], object] | None


class Call(NamedTuple):
    """The arguments of `ADMM.solve`. A tile also gets the `contrast` of its whole image.

    With `in_strips`, a large frame's border is first guessed from its edges alone. That is quicker,
    but changes the numbers a little, so it is not for stored models. A crop in training gets the
    `scale` of the x that it was cut from.
    """

    b: Tensor
    operator: Operator
    sigma: Level = None
    delta: Level = None
    start: Sequence[Tensor | None] | None = None
    contrast: Tensor | None = None
    in_strips: bool = False
    scale: Tensor | None = None
    iterates: bool = False
    meter: Meter = no_meter


def solve_for_x(settings: Settings, call: Call) -> Tensor:
    """x alone, or the iterates, which spares the norms that a history needs."""
    if call.b.shape[0] == 0:
        return plain_result(_empty(settings, call))
    problem = _problem(settings, call, Wanted.X)
    with without_autocast(call.b):
        outcome = _run(settings, problem, call.start, None)
        if call.iterates:
            return _stacked(outcome, settings, call)
        return _present(outcome.state[0], settings, call)


def plain_result(solution: Solution) -> Tensor:
    """What a plain call returns."""
    return solution.x if solution.iterates is None else solution.iterates


def solve(
    settings: Settings, call: Call, callback: Callback = None, wanted: Wanted = Wanted.EVERYTHING
) -> Solution:
    """Only what is `wanted` of the solution holds. A callback wants everything."""
    if call.b.shape[0] == 0:
        return _empty(settings, call)
    problem = _problem(settings, call, wanted if callback is None else Wanted.EVERYTHING)
    with without_autocast(call.b):
        recorder = Recorder(problem.classical, callback, lambda x: _present(x, settings, call))
        recorder.meter = call.meter
        outcome = _run(settings, problem, call.start, recorder)
        x, y, lam, mu, z, *memory = outcome.state
        levels = problem.split.levels
        steps = None if levels is None else levels.done + outcome.iterations
        term = problem.term
        departure = None if term is None or term.spread is None else z - term.b
        state = State(y, problem.measurement_shaped(lam), mu, x)._after(steps, memory, departure)
        return Solution(
            x=_present(x, settings, call),
            iterations=outcome.iterations,
            converged=outcome.reached & ~outcome.cg_failed,
            sigma=problem.data.sigma.detach().clone(),
            history=recorder.history(),
            state=state,
            iterates=_stacked(outcome, settings, call) if call.iterates else None,
        )


def solve_with_residual(settings: Settings, call: Call, callback: Callback = None) -> Solution:
    """The solution with its scene and its residual, which cost one more application of A."""
    solution, operator, b = (
        solve(settings, call, callback),
        call.operator,
        in_working_precision(call.b),
    )
    with without_autocast(b):
        if b.shape[0] == 0:
            scene = _finished(operator.adjoint(call.b), settings, call)
            return dataclasses.replace(solution, scene=scene, residual=call.b)
        assert solution.state.x is not None
        scene = _finished(operator._whole(solution.state.x, b), settings, call)
        noise = settings.noise or GaussianNoise()
        residual = noise._residual(operator(in_working_precision(scene)), b, operator._observed(b))
    return dataclasses.replace(solution, scene=scene, residual=residual.to(call.b.dtype))


def expect_tiles(settings: Settings, shape: Sequence[int], device: torch.device) -> None:
    """A sample of this shape is to be solved in tiles, which together may repay compiling."""
    prior = settings.prior
    if isinstance(prior, BandPrior) and device.type == "cpu" and settings.backend == "auto":
        bands = sum(prior._groups(len(shape) - 1))
        waiting.expect(loop.likely_steps(settings.stop) * bands * math.prod(shape))


def checked(settings: Settings, call: Call) -> tuple[Settings, Call]:
    """Both, with their tensors where b is."""
    if isinstance(call.b, Tensor):
        call = call._replace(operator=call.operator._on(call.b.device))
        if isinstance(settings.prior, BandPrior):
            settings = settings._replace(prior=settings.prior._on(call.b.device))
        if settings.noise is not None:
            settings = settings._replace(noise=settings.noise._on(call.b.device))
    call.operator._check(call.b)
    return settings, call._replace(operator=call.operator._plainest(call.b))


def _problem(settings: Settings, call: Call, wanted: Wanted) -> Problem:
    if settings.checkpoint:
        settings = settings._replace(prior=snapshot(settings.prior))
    b, done = in_working_precision(call.b), getattr(call.start, "steps", None)
    if done is not None and done.shape != b.shape[:1]:
        raise ValueError(
            f"start must be of a batch of {b.shape[0]}, got one of {done.shape[0]}; take the state "
            "from a solve with the same sizes, prior and bounds"
        )
    with without_autocast(b):
        operator, sigma = call.operator, call.sigma
        if (whitened := operator._whitened(b)) is not None:
            operator, weights, own_sigma = whitened
            b, noise = b * weights, settings.noise and settings.noise._weighted(weights, b)
            settings = settings._replace(noise=noise)
            sigma = own_sigma if sigma is None and call.delta is None else sigma
        problem = set_up(settings, operator, b, sigma, call.delta, call.contrast, done, call.scale)
    if (lowered := autocast_dtype(b)) is not None and _is_network(settings.prior):
        problem = problem._replace(split=problem.split._replace(autocast=lowered))
    wanted = wanted if wanted > settings.stop._wants else settings.stop._wants
    return problem._replace(wanted=wanted, in_strips=call.in_strips, iterates=call.iterates)


def _is_network(prior: Prior) -> bool:
    return not isinstance(prior, BandPrior) and len(list(prior.parameters())) > 0


def _run(
    settings: Settings,
    problem: Problem,
    start: Sequence[Tensor | None] | None,
    recorder: Recorder | None,
) -> loop.Outcome:
    state = None if start is None else _starting_state(start, problem)

    def attempt() -> loop.Outcome:
        steps = loop.likely_steps(settings.stop)
        backend = Backend(settings.backend, problem, state, steps, replayed=settings.checkpoint)
        return loop.run(
            problem, state, settings.stop, backend, recorder, save_memory=settings.checkpoint
        )

    try:
        return attempt()
    except KernelError:
        # The kernels are now known to fail or to be missing, so this one is in plain torch.
        return attempt()


def _present(x: Tensor, settings: Settings, call: Call) -> Tensor:
    """The iteration's x as the user gets it."""
    return _finished(call.operator._frame(x, in_working_precision(call.b)), settings, call)


def _stacked(outcome: loop.Outcome, settings: Settings, call: Call) -> Tensor:
    return torch.stack([_present(x, settings, call) for x in outcome.iterates])


def _finished(x: Tensor, settings: Settings, call: Call) -> Tensor:
    if settings.bounds is not None:
        x = x.clamp(*settings.bounds)  # An early x has not quite reached the box.
    return (x if x.is_complex() else x.to(call.b.real.dtype)).contiguous()


def _empty(settings: Settings, call: Call) -> Solution:
    x = _present(call.operator.adjoint(call.b), settings, call)
    nothing, table = x.new_zeros(0), x.new_zeros(0, 0)
    history = History(table, table, table, table, table, table.long())
    state, iterates = State(x, call.b, x, x), x[None] if call.iterates else None
    return Solution(x, nothing.long(), nothing.bool(), nothing, history, state, iterates=iterates)


def _starting_state(start: Sequence[Tensor | None], problem: Problem) -> State:
    if not isinstance(start, (tuple, list)) or len(start) not in (3, 4):
        raise TypeError(
            f"start must be (y, lam, mu) or a solution's state, got {type(start).__name__}"
        )
    y = problem.split.zeros(problem.zeros)
    checked = []
    for name, value, like in zip(
        State._fields, start, (y, problem.data.b, y, problem.zeros), strict=False
    ):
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
