"""Measures the share of b that each step leaves unfitted, 1 − dof/m, by how x follows a probe."""

import itertools
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from .._common.probes import probe
from .._common.tensors import inner, per_sample
from .._iteration.schedule import Rho
from .._iteration.step import Iterate, Residuals
from .._systems.reweighted import ReweightedSystem
from .._systems.stepwise import StepwiseSystem

if TYPE_CHECKING:
    from .plan import Plan


class _Step(NamedTuple):
    now: Iterate
    residuals: Residuals
    rho: Rho


def probed(
    plan: "Plan", size: Tensor, *, turned: bool = False, after: int = 0
) -> Iterator[tuple[Tensor, Residuals, Rho, Tensor]]:
    """Yield each x with its residuals, ρ and free share, from a run on b plus a probe of a `size`.

    If the probe is `turned` by the phase of b, then a phase on b changes no decision. A scanner's
    run soon forgets its start, so there the probe may join `after` some steps.
    """
    data, problem, system = plan._data, plan._problem, plan._problem.system
    noise = probe(data.b).real.sign().to(data.b.dtype)
    if noise.is_complex():
        noise = (noise + 1j * probe(data.b, 1).real.sign()) / 2**0.5
        noise = noise * data.b.sgn().where(data.b != 0, 1) if turned else noise
    if data.measured is not None:
        noise = noise * data.measured
    steps, start = _steps(plan), None
    change, unit = per_sample(size, noise) * noise, per_sample(size, problem.zeros)
    if isinstance(system, StepwiseSystem):
        for start, residuals, rho in itertools.islice(steps, after):
            yield start.x, residuals, rho, torch.ones_like(size)
        apart = system.for_b(change)
        pull, moves = apart.adjoint_of_b() / unit, _moves(plan, apart, steps, start)
    else:
        runs = zip(steps, _steps(plan, change), strict=True)
        pull, moves = system.adjoint(noise), ((one, two.now.x - one.now.x) for one, two in runs)
    for (now, residuals, rho), move in moves:
        yield now.x, residuals, rho, 1 - inner(pull, move / unit) / data.number


def _steps(plan: "Plan", change: Tensor | None = None) -> Iterator[_Step]:
    """Yield the steps, without end. A `change` to b changes no decision."""
    problem, data, backend = plan._problem, plan._data, plan._backend
    if change is not None:
        data, term = data._replace(b=data.b + change), problem.term
        term = term and term._replace(b=term.b + problem.system.on_grid(change))
        problem = problem._replace(system=plan._system_for(data.b), term=term)
    iteration, now = backend.iteration(problem, 0), plan._first_iterate(problem, data)
    while True:
        now, residuals, rho = iteration.step(now)
        yield _Step(now, residuals, rho)
        backend.count(problem, now)


def _moves(
    plan: "Plan", system: StepwiseSystem, steps: Iterator[_Step], start: Iterate | None
) -> Iterator[tuple[_Step, Tensor]]:
    """Yield each step with the move of x, by a `system` whose b is the probe alone.

    Two rough x-updates would differ by more than a faint probe moves them. Where b has far more
    values than x, the symbol of AᵀA does for it.
    """
    problem, own = plan._problem, plan._problem.system
    nudged = start.cloned() if start else plan._first_iterate(problem, plan._data)
    iteration, q = plan._backend.iteration(problem, 0), nudged.q.clone()
    move = torch.zeros_like(q)
    carried: tuple[Tensor, ...] = torch.zeros_like(system.b), move
    for step in steps:
        (rho1, rho2), push = step.rho, nudged.q - q
        if system.is_tall:
            pull = per_sample(rho1, q) * system.adjoint_of_b()
            move = system.inverse.at(rho1, rho2)(pull + push)
        else:
            h = per_sample(rho1, system.b) * system.b
            solve = system.alongside(step.now.carried).factor(rho1, rho2)
            move, *_, carried = solve(h, push, move, *carried)
        prior = iteration.apply_prior(step.now.x + move, nudged, rho2, rho2)
        nudged, q = nudged._replace(y=prior.y, mu=prior.mu, q=prior.q), step.now.q.clone()
        # A noise model's own misfit hides what it takes for outliers, and so rewards a rough x.
        residuals = step.residuals
        if isinstance(own, ReweightedSystem):
            residuals = residuals._replace(r=own.misfit(step.now.carried))
        yield step._replace(residuals=residuals), move
