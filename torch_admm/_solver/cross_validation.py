"""Finds each sample's best step, on a path along which ρ₁ grows.

That step has the least score in generalised cross-validation. But an error of the model is not
white, and fitting it lowers that score for long. So the search also ends where x moves least before
it moves more again, which is the quasi-optimality criterion of Tikhonov and Glasko.
`scripts/benchmarks/mismatch.py` scores the constants.

The search begins with a small ρ₁, and lets it grow by up to 15% a step. A second run on b plus a
probe tells how much of b has been fitted, and the step with the least `GCV` score is the result.
Fitting an error of the model lowers that score too, so the search also ends where x moves least
before it moves more again. It ends at δ at the latest, or where b is no image at the part of δ that
a fit leaves. So `sigma` is a lower limit, and one that is too high still smooths.
"""

import itertools
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._common.tensors import per_sample, squared_norm
from .._iteration.problem import Outputs
from .._priors import Split
from .freedom import probed
from .loop import LOOK_EVERY
from .plan import Plan
from .search import Ramp
from .stopping import Discrepancy, Status

# Against the noise. A smaller probe would drown in the error of conjugate gradients.
PROBE = 0.3
# A minimum stands after so many steps, in which the weight has also fallen by this factor.
_PATIENCE = 5, 1.3
# Spikes come in one by one, with long pauses between. So the score must also have risen so far.
_LONG_PATIENCE, _RISEN = (25, 2.0), 1.1
# A value is a new minimum if it is under this share of the last, or a search could creep for ever.
_PROGRESS = 0.995
# With less of b left unfitted, one probe cannot tell how much, and the data count as exact.
LEAST_FREE = 0.15
# The score is flat near its minimum, and the last step within this factor of it is the best.
_SLACK = 1.017
# Where b is no image, x can fit it long before it has its edges. So no earlier step is chosen, and
# the search goes on until ‖Wx − y‖² is under this share of ‖Wx‖², for at most so many steps.
_FEWEST_STEPS, _UNFORMED, _MOST_UNFORMED_STEPS = 12, 0.03, 30
# Until ‖Wx − y‖² is under these shares of the misfit and of ‖Wx‖², x moves in fits and starts.
_SETTLED_MISFIT, _SETTLED_WX = 0.05, 0.015
# If the score falls under this share while x moves more, it is the scene that comes in. To fit an
# error takes this much more of b's values.
NEW_DETAIL, OVERFIT = 0.8, 0.04


class Found(NamedTuple):
    """This is each sample's best step, which is infinite if none was found, with its x and σ."""

    step: Tensor
    x: Tensor
    sigma: Tensor
    # Whether the residual fell to δ before any sign of fitting the noise.
    confirmed: Tensor
    cg_failed: bool
    # Those of the schedule that led there.
    factors: Tensor


class Candidate(NamedTuple):
    """This is what is kept of a step, for each sample."""

    k: Tensor
    x: Tensor
    sigma: Tensor
    score: Tensor
    free: Tensor

    def where(self, chosen: Tensor, other: "Candidate") -> "Candidate":
        pairs = zip(self, other, strict=True)
        return Candidate(*(torch.where(per_sample(chosen, one), one, two) for one, two in pairs))


class Least:
    """This is each sample's least value so far, when that was, and the step that goes with it."""

    def __init__(self, like: Tensor) -> None:
        self.progress: Tensor | float = _PROGRESS
        self.value = self.k = self.clock = torch.full_like(like, torch.inf)
        self.kept: Candidate | None = None

    def offer(
        self,
        value: Tensor,
        counts: Tensor,
        step: Candidate,
        k: int,
        clock: Tensor,
        slack: Tensor | float = 1,
    ) -> Candidate:
        is_least = counts & (value < self.progress * self.value)
        self.value = torch.where(is_least, value, self.value)
        self.k = torch.where(is_least, k, self.k)
        self.clock = torch.where(is_least, clock, self.clock)
        self.kept = step.where(counts & ~(value > slack * self.value), self.kept or step)
        return self.kept

    def forget(self, samples: Tensor) -> None:
        self.value, self.k = (torch.where(samples, torch.inf, v) for v in (self.value, self.k))

    def stands(self, ramp: Ramp) -> Tensor:
        steps, factor = _PATIENCE if ramp.search.is_smooth else _LONG_PATIENCE
        return (ramp.k >= self.k + steps) & (ramp.clock >= factor * self.clock)


@torch.no_grad()
def cross_validated(plan: Plan, wanted: Tensor) -> Found:
    """Run a plan that has a search, until each `wanted` sample has passed its best step."""
    data, problem, stop, search = plan._data, plan._problem, plan.stop, plan._search
    assert isinstance(stop, Discrepancy)
    assert search is not None
    goal = stop.tau * data._replace(sigma=search.levels.low).noise_norm()
    ramp, fit, calm = Ramp(search, stop.max_iter), Least(goal), Least(goal)
    plan = replace(
        plan, _problem=problem._replace(schedule=ramp.schedule, outputs=Outputs.RESIDUALS)
    )
    is_scan = search.is_smooth and not plan._operator.operator.is_image
    searching, confirmed, cg_failed = wanted, torch.zeros_like(wanted), torch.zeros_like(wanted)
    before: Tensor | float = 0.0
    moved = torch.zeros_like(goal)

    steps = itertools.islice(probed(plan, PROBE * search.levels.high, turned=True), stop.max_iter)
    for k, (x, now, rho, free) in enumerate(steps, start=1):
        if now.cg_failed is not None:
            cg_failed = cg_failed | (now.cg_failed & searching)
        free, whole = free.clamp(LEAST_FREE, 1), squared_norm(_penalised(problem.split, x))
        sigma, score = (now.misfit / (free * data.number)).sqrt(), now.misfit / free.square()
        is_early = is_scan and k < min(_FEWEST_STEPS, stop.max_iter)
        fit.forget(searching & (is_scan and k <= _FEWEST_STEPS))
        best = fit.offer(
            score,
            searching,
            Candidate(torch.full_like(goal, k), x, sigma, score, free),
            ramp.k,
            ramp.clock,
            _SLACK,
        )

        norms = now.misfit, now.r, now.s, now.dz, now.dy
        weight, allowed = stop._sides(Status(k, x, *norms, *rho, problem.norm, goal, plan, {}))
        is_settled = (weight * now.s < _SETTLED_MISFIT * now.misfit) & (now.s < _SETTLED_WX * whole)
        frame = plan._frame(x).clone()  # A kernel may reuse the memory of x.
        earlier, moved, before = moved, squared_norm(frame - before) / ramp.pace().square(), frame
        calmest = calm.offer(
            earlier + moved,
            searching & is_settled & (search.is_smooth and not is_early),
            best,
            ramp.k,
            ramp.clock,
        )
        calm.forget(searching & (score < NEW_DETAIL * calmest.score))
        is_restless = searching & calm.stands(ramp) & (free < calmest.free - OVERFIT)
        fit.kept = best = calmest.where(is_restless, best)

        left = now.misfit + weight * now.s
        confirmed = confirmed | (searching & (left <= allowed) & (best.k == k))
        # At its best, a fit has taken up its share of the noise, which matters in a long b.
        is_fitted = left <= (allowed * free if is_scan else allowed)
        is_unformed = (now.s > _UNFORMED * whole) & (
            is_scan and k < min(_MOST_UNFORMED_STEPS, stop.max_iter)
        )
        is_past = fit.stands(ramp) & (search.is_smooth | (score > _RISEN * fit.value))
        is_done = is_fitted | is_past | (confirmed & search.defers)
        searching = searching & ~(is_restless | (is_done & ~is_unformed & (not is_early)))
        # A sample that has left the search keeps its best step, so asking late changes nothing.
        if (x.is_cpu or k % LOOK_EVERY == 0) and not searching.any():
            break
        # Along a signal the noise adds up, so a small ρ₁ has to do while its edges form.
        ramp.advance(sigma, held=is_unformed & (x.ndim == 3))

    is_unfinished = searching & (best.k == stop.max_iter)
    # In an image the score also counts what the prior cannot predict, and flat regions do not.
    sigma = best.sigma if is_scan else torch.minimum(best.sigma, search.levels.high)
    return Found(
        torch.where(is_unfinished, torch.inf, best.k),
        best.x,
        sigma if data.estimated else data.sigma,
        confirmed & (data.sigma == search.levels.low),
        bool(cg_failed.any()),
        ramp.factors[: k + 1],
    )


def _penalised(split: Split, x: Tensor) -> Tensor:
    free = split.prior._free_entries(y := split.prior(x), split.weighting.free_edges)
    return y if free is None else y.masked_fill(free, 0)
