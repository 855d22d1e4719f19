"""Carries out a plan, and presents its result."""

import dataclasses
import functools
from typing import Any

import torch
from torch import Tensor

from .._common.idle_bounds import tried_without_bounds
from .._common.tensors import in_working_precision, without_autocast
from .._iteration.problem import Outputs
from .._kernels.health import KernelError
from .._noise import GaussianNoise
from .._noise.observations import residual
from .._operators import Composition, real_frames
from .._priors.split import BOUND_SCALE
from . import loop
from .merging import in_turn, merged, pick
from .plan import Plan, checked, frame_of, make_plan
from .recorder import Recorder
from .settings import Call, Callback, Settings
from .solution import History, Solution, State
from .unseen import least_offset


def solve(settings: Settings, call: Call) -> Solution:
    """Plan a call and run it. Only the `outputs` that the call asks for are filled in."""
    composed = isinstance(call.operator, Composition) and not settings.cg.truncate
    looks = settings.stop.watches != "nothing" and real_frames.is_unstated(call.operator)
    if torch.compiler.is_compiling() and (composed or looks or settings.stops_itself):
        # Both the plan and the number of steps depend on values.
        return torch.compiler.disable(solve)(settings, call)
    settings, call = checked(settings, call)
    return _empty(settings, call) if call.b.shape[0] == 0 else run(make_plan(settings, call))


def run(plan: Plan) -> Solution:
    """Carry out a plan, so that each sample gets what it would get alone."""
    real, for_real, callback = plan._real, plan._for_real, plan._call.callback
    if real is None:
        return _run_all(plan, None, callback)
    if for_real is None:
        solution = _run_all(plan, None, callback)
        return _as_frame(solution) if any(real) else solution
    # A graph cannot leave samples out, so it solves each under both boundaries.
    wanted = (real, [not each for each in real]) if isinstance(real, list) else (None, None)
    first = functools.partial(_run_all, for_real, wanted[0])
    opened, periodic = in_turn(real, first, functools.partial(_run_all, plan, wanted[1]), callback)
    solution = merged(real, _as_frame(opened), periodic)
    if plan._call.outputs < Outputs.EVERYTHING:
        return solution
    x = periodic.state.x
    assert x is not None
    state = solution.state._replace(x=pick(real, opened.x.to(x), x))
    state.real_frames = real, opened.state
    return dataclasses.replace(solution, state=state)


def _as_frame(solution: Solution) -> Solution:
    """Leave out the surroundings, for the caller's operator takes only the frame."""
    return solution if solution.scene is None else dataclasses.replace(solution, scene=solution.x)


def _run_all(plan: Plan, wanted: list[bool] | None, callback: Callback) -> Solution:
    """Run a plan and those that it holds. Samples that are not `wanted` get no valid result."""
    if plan._with_bounds is None:
        solution = _run_once(plan, wanted, callback)
    else:
        bounds, plan_bounded = plan._with_bounds
        attempt = functools.partial(_run_once, plan, wanted)
        solution, idle = tried_without_bounds(
            attempt, lambda s: (s.x, s.converged), bounds, callback
        )
        if not all(idle):
            bounded = _run_once(plan_bounded(), wanted, callback)
            solution = merged(idle, solution, bounded) if any(idle) else bounded
        elif plan._call.outputs == Outputs.EVERYTHING:
            solution = dataclasses.replace(solution, state=_with_idle_bounds(solution.state))
    if plan._for_some is None:
        return solution
    samples, other = plan._for_some
    return merged(samples, _run_all(other, wanted, None), solution)


def _run_once(plan: Plan, wanted: list[bool] | None, callback: Callback) -> Solution:
    settings, call, problem = plan._settings, plan._call, plan._problem

    def present(x: Tensor) -> Tensor:
        return _finished(
            frame_of(_placed(x, plan), call, plan._grid), settings, call, plan._support
        )

    recorder = None
    if call.outputs > Outputs.X:
        recorder = Recorder(problem.classical, callback, present, call.meter)
    with without_autocast(call.b):
        try:
            outcome = loop.run(plan, recorder, wanted)
        except KernelError:
            # The kernels are now known to fail or to be missing, so this run is in plain torch.
            plan._backend.look_for_kernels()
            outcome = loop.run(plan, recorder, wanted)
        x = present(outcome.state[0])
        iterates = torch.stack(list(map(present, outcome.iterates))) if call.iterates else None
        if recorder is None:
            return Solution(x, None, None, None, None, None, iterates=iterates)  # type: ignore[arg-type]
        converged, sigma = outcome.reached & ~outcome.cg_failed, plan._data.sigma.detach().clone()
        history = recorder.history(whole=call.outputs == Outputs.EVERYTHING)
        state, scene, misfit = _details(plan, outcome)
    return Solution(
        x, outcome.iterations, converged, sigma, history, state, scene, misfit, iterates
    )


def _details(plan: Plan, outcome: loop.Outcome) -> tuple[State, Any, Any]:
    """Return the state, the scene and the residual, which costs one more product with A."""
    settings, call, grid = plan._settings, plan._call, plan._grid
    if call.outputs < Outputs.EVERYTHING:
        return State(*[call.b.new_empty(0)] * 3, outcome.state[0]), None, None  # type: ignore[call-arg]
    x, y, lam, mu, z, *memory = outcome.state
    system, term, levels = plan._problem.system, plan._problem.term, plan._problem.split.levels
    state = State(y, system.decode(lam) if term is None else system.off_grid(lam), mu, x)._after(
        steps=None if levels is None else levels.done + outcome.iterations,
        memory=memory,
        departure=None if term is None or term.spread is None else z - term.b,
    )
    placed = _placed(x, plan)
    scene = _finished(
        placed if grid is None else grid.scene_of(placed), settings, call, plan._operator.support
    )
    Ax, b = call.operator(in_working_precision(scene)), in_working_precision(call.b)
    difference = residual(settings.noise or GaussianNoise(), Ax, b, plan._operator.measured)
    return state, scene, difference.to(call.b.dtype)


def _placed(x: Tensor, plan: Plan) -> Tensor:
    if plan._floating is None:
        return x
    return x + least_offset(frame_of(x, plan._call, plan._grid), *plan._floating)


def _finished(x: Tensor, settings: Settings, call: Call, support: Tensor | None = None) -> Tensor:
    if settings.bounds is not None:
        x = x.clamp(*settings.bounds)  # An early x has not quite reached the box.
    x = x if support is None else x * support
    return (x if x.is_complex() else x.to(call.b.real.dtype)).contiguous()


def _empty(settings: Settings, call: Call) -> Solution:
    scene = _finished(call.operator.adjoint(call.b), settings, call)
    x = frame_of(scene, call, None)
    nothing, table = x.new_zeros(0), x.new_zeros(0, 0)
    history, state = (
        History(table, table, table, table, table, table.long()),
        State(x, call.b, x, x),
    )
    iterates = x[None] if call.iterates else None
    return Solution(
        x, nothing.long(), nothing.bool(), nothing, history, state, scene, call.b, iterates
    )


def _with_idle_bounds(state: State) -> State:
    """Add the rows of y and μ that bounds have, so that a layer with them can go on from here."""
    y, _, mu, x = state
    assert x is not None
    y, mu = (torch.cat([v.flatten(1), c * x.flatten(1)], 1) for v, c in ((y, BOUND_SCALE), (mu, 0)))
    return state._replace(y=y, mu=mu)
