"""Repeats the step until every sample has stopped. A stopped sample leaves the batch."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from .._common import checks
from .._common.tensors import readable, total, transformed, without_autocast
from .iteration import Iterate, first_iterate
from .problem import Problem
from .recorder import Recorder
from .solution import State
from .stopping import Stepper, Stop


class Outcome(NamedTuple):
    """Some samples at their last step."""

    rows: Tensor
    iterations: Tensor
    reached: Tensor
    cg_failed: Tensor
    state: tuple[Tensor, ...]


class _Run(NamedTuple):
    """The samples still running after k steps. It never changes, so a stretch can be replayed."""

    k: int
    problem: Problem
    now: Iterate
    goal: Tensor
    cg_failed: Tensor
    # Their places in the batch, once some have left.
    rows: Tensor | None = None
    stopped: tuple[Outcome, ...] = ()
    over: bool = False


def run(
    problem: Problem,
    start: State | None,
    stop: Stop,
    stepper: Stepper,
    recorder: Recorder | None,
    *,
    save_memory: bool,
) -> Outcome:
    """With a recorder the outcome's state is (x, y, λ, μ), and otherwise (x,)."""
    if stop._watches_data and readable(problem.data.b):
        checks.squarable("b", problem.data.b)
    goal = stop._goal(problem, start, stepper)
    if recorder is not None and stop._goal_is_residual:
        recorder.threshold = goal
    none_failed = torch.zeros_like(goal, dtype=torch.bool)
    state = _Run(0, problem, first_iterate(problem, start), goal, none_failed)
    # A compiler chooses for itself what to recompute, and torch.func cannot checkpoint.
    replay = save_memory and torch.is_grad_enabled() and not transformed()
    while not state.over:
        if replay:
            # About √K stretches of √K steps hold the fewest tensors.
            depth = state.k + 25 if stop._watches_data else stop.max_iter
            until = state.k + math.isqrt(depth)
            state = checkpoint(_stretch(state, until, stop, stepper, recorder), use_reentrant=False)
        else:
            box = [state]
            del state  # Or the first iterate would stay in memory to the end.
            state = _advance(box.pop(), stop.max_iter, stop, stepper, recorder)
    outcome = _merge(state.stopped)
    if readable(goal):
        _warn_if_unfinished(outcome, stop, problem)
        outcome = _void_if_not_finite(outcome)
    return outcome


def _stretch(
    state: _Run, until: int, stop: Stop, stepper: Stepper, recorder: Recorder | None
) -> Callable[[], _Run]:
    def advance() -> _Run:
        # The backward pass may call this under an autocast that the layer had turned off.
        with without_autocast(state.goal):
            return _advance(state, until, stop, stepper, recorder)

    return advance


def _advance(
    state: _Run, until: int, stop: Stop, stepper: Stepper, recorder: Recorder | None
) -> _Run:
    done, problem, now, goal, cg_failed, rows, stopped, _ = state
    del state
    measure = stop._watches_data or recorder is not None
    iteration, rho = stepper(problem, measure=measure), problem.schedule.at(done + 1)
    for k in range(done + 1, until + 1):
        next_rho = problem.schedule.at(k + 1) if problem.schedule.changes_after(k) else rho
        now, residuals = iteration.step(now, rho, next_rho)
        if residuals.cg_failed is not None:
            cg_failed = cg_failed | residuals.cg_failed

        last, leaving = k == stop.max_iter, 0
        if stop._watches_data or last:
            reached = stop._reached(goal, k, residuals, rho, problem)
        if stop._watches_data and not last:
            leaving = sum(reached.tolist())
            last = leaving == goal.shape[0]
        if recorder is not None:
            recorder.add(k, rows, now.x, residuals, rho, last=last)
        rho = next_rho
        if not (last or leaving):
            continue

        places = torch.arange(goal.shape[0], device=goal.device) if rows is None else rows
        final = now[:1] if recorder is None else now[:4]
        outcome = Outcome(places, torch.full_like(places, k), reached, cg_failed, final)
        if last:
            return _Run(k, problem, now, goal, cg_failed, rows, (*stopped, outcome), over=True)
        stopped = (*stopped, _take(outcome, reached.nonzero()[:, 0]))
        stay = (~reached).nonzero()[:, 0]
        problem, now = problem.select(stay), Iterate(*(values[stay] for values in now))
        goal, cg_failed, rows = goal[stay], cg_failed[stay], places[stay]
        iteration, rho = stepper(problem, measure=measure), problem.schedule.at(k + 1)
    return _Run(until, problem, now, goal, cg_failed, rows, stopped)


def _take(outcome: Outcome, rows: Tensor) -> Outcome:
    places, iterations, reached, cg_failed, state = outcome
    taken = tuple(values[rows] for values in state)
    return Outcome(places[rows], iterations[rows], reached[rows], cg_failed[rows], taken)


def _merge(parts: tuple[Outcome, ...]) -> Outcome:
    if len(parts) == 1:
        return parts[0]
    *columns, states = zip(*parts, strict=True)
    places, iterations, reached, cg_failed = map(torch.cat, columns)
    state = tuple(map(torch.cat, zip(*states, strict=True)))
    return _take(Outcome(places, iterations, reached, cg_failed, state), places.argsort())


def _warn_if_unfinished(outcome: Outcome, stop: Stop, problem: Problem) -> None:
    batch = outcome.rows.shape[0]
    if stop._watches_data and (late := int((~outcome.reached).sum())):
        checks.warn(
            f"{late} of {batch} sample(s) did not converge within max_iter={stop.max_iter} of "
            f"{type(stop).__name__}; {stop._remedy}"
        )
    if problem.system.iterative and (failed := int(outcome.cg_failed.sum())):
        checks.warn(
            f"conjugate gradients did not converge for {failed} of {batch} sample(s); raise its "
            "max_iter or tol with ADMM(cg=ConjugateGradient(...)), lower rho1, or test the "
            "operator with check_adjoint"
        )


def _void_if_not_finite(outcome: Outcome) -> Outcome:
    sound = total(outcome.state[0].detach()).isfinite()
    if broken := int((~sound).sum()):
        checks.warn(
            f"the iteration reached NaN or infinity in {broken} of {len(sound)} sample(s); check "
            "the prior's output, use less extreme rho, or use float64"
        )
    return outcome._replace(reached=outcome.reached & sound)
