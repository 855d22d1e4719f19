"""Follows the paper's rule for the samples where that is safe, and cross-validates the others."""

import dataclasses

import torch

from .._common import checks
from .._common.tensors import without_autocast
from .._iteration.problem import Outputs
from .._iteration.schedule import Schedule
from .._systems.general import GeneralSystem
from .attempt import attempt, despite_kernels, only_x, presented
from .cross_validation import Found, cross_validated
from .merging import in_turn, merged
from .plan import Plan
from .scan_search import best_scan
from .settings import Callback
from .solution import Solution
from .weight_search import best_weight


def run_guarded(plan: Plan, wanted: list[bool] | None, callback: Callback) -> Solution:
    """Run one plan with its search, if it has one. A callback sees only the steps that count."""
    if (guard := plan._search) is None:
        return attempt(plan, wanted, callback)[0]
    wanted = wanted or [True] * len(guard.doubted)
    trusted = _without(wanted, guard.doubted)
    searched, first = _without(wanted, trusted), None
    if any(trusted) and plan.stop.max_iter > guard.late:
        brief = dataclasses.replace(plan, _problem=plan._problem._replace(last_step=guard.late))
        first, reached = attempt(brief, trusted, None)
        searched = _without(
            wanted, [t and r for t, r in zip(trusted, reached.tolist(), strict=True)]
        )
    if any(searched):
        rising, found = _search(plan, searched)
        if guard.defers and any(confirmed := found.confirmed.tolist()):
            searched, first = _without(searched, confirmed), None
    trusted = _without(wanted, searched)

    def by_rule(callback: Callback) -> Solution:
        return attempt(plan, trusted, callback)[0] if first is None or callback else first

    def by_search(callback: Callback) -> Solution:
        return _result(rising, found, searched, callback)

    if not (any(searched) and any(trusted)):
        return (by_search if any(searched) else by_rule)(callback)
    return merged(searched, *in_turn(searched, by_search, by_rule, callback), whole_state=True)


def _without(samples: list[bool], others: list[bool]) -> list[bool]:
    return [each and not other for each, other in zip(samples, others, strict=True)]


def _search(plan: Plan, wanted: list[bool]) -> tuple[Plan, Found]:
    """Return the plan whose ρ₁ rises, and the best steps on its path."""
    assert plan._search is not None
    problem, samples = plan._problem, torch.tensor(wanted, device=plan.b.device)
    checks.squarable("b", plan.b)
    with without_autocast(plan.b):
        rough = plan
        if isinstance(problem.system, GeneralSystem) and not problem.system.truncated:
            problem = problem._replace(system=(system := problem.system.roughly()))
            rough = dataclasses.replace(plan, _problem=problem, _system_for=system.for_b)
        find = best_weight if plan._search.by_weight else cross_validated
        find = best_scan if plan._search.is_brisk else find
        found = despite_kernels(plan, lambda: find(rough, samples))
        schedule = Schedule(plan._search.rho_for(plan._search.levels.high), found.factors)
    return dataclasses.replace(rough, _problem=problem._replace(schedule=schedule)), found


def _result(plan: Plan, found: Found, wanted: list[bool], callback: Callback) -> Solution:
    """Take the steps up to the best again, unless its x is all that is needed."""
    is_sound = not found.cg_failed and found.step.isfinite().all() and found.x.isfinite().all()
    with without_autocast(plan.b):
        is_plain = plan._call.outputs == Outputs.X and not plan._call.iterates
        if is_sound and is_plain and not plan._needs_graph():
            return only_x(presented(found.x, plan))
    plan = dataclasses.replace(plan, _last_steps=found.step, _fewest_steps=None)
    solution = attempt(plan, wanted, callback)[0]
    return solution if solution.sigma is None else dataclasses.replace(solution, sigma=found.sigma)
