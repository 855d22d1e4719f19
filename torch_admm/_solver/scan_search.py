"""Finds each sample's best step under a scanner, on a path along which the weight falls fast.

With λ held, what a rough x-update leaves undone does not add up, so one product with A and one with
Aᵀ mostly do for a step. The best step is chosen as in `cross_validation`.
`scripts/benchmarks/mismatch.py` scores the constants.
"""

import itertools
from dataclasses import replace

import torch
from torch import Tensor

from .._common.tensors import squared_norm
from .._iteration.problem import Outputs
from .._iteration.schedule import Schedule
from .._priors import TotalVariation
from .cross_validation import LEAST_FREE, NEW_DETAIL, OVERFIT, PROBE, Candidate, Found, Least
from .freedom import probed
from .loop import LOOK_EVERY
from .plan import Plan

# ρ₁ grows by this factor with each step, until ρ₁‖A‖²/ρ₂ is so large that rounding would show.
_GROWTH, _MOST_RATIO = 1.27, 3e4
# If the logarithm of the score still falls so far in two steps, with under this share of b left
# unfitted, then the data are better than x, which lags behind its weight. ρ₁ then grows slowly, and
# any patience is so many times as long.
_LAG_FALL, _LAG_FREE, _SLOW_GROWTH, _SLOWNESS = 0.3, 0.75, 1.05, 4
# On that slow path x moves evenly, so its squared movement must have risen by this factor.
_RISEN = 1.5
# The probe joins after the first of these steps, and has taken hold by the second.
_UNPROBED, _FEWEST_STEPS = 5, 8
# A least score stands after so many steps, and a least movement of x after so many.
_PATIENCE, _CALM_PATIENCE = 2, 4
# A score is a new least under this share of the last. Slower gains mostly fit errors of the model,
# and so do all gains once under this share of b is left unfitted, unless x lags.
_PROGRESS, _LATE = 0.98, 0.6
# So does a score that falls this many times as fast as it did where x moved least.
_STEEPER = 1.5
# The last step within this factor of the least score is the best. While x still forms, so that its
# squared movement falls to under this share in each step, the factor is the larger one.
_SLACK, _FORMING, _SLACK_IF_FORMING = 1.017, 0.9, 1.08
# Exact data are fitted long before x has its edges, which is once a step moves it by this share.
_SETTLED = 1e-3


class _Judge:
    """This keeps each sample's best step, and tells when no better one will come."""

    def __init__(self, like: Tensor, *, lags: bool) -> None:
        self.fit, self.calm = Least(like), Least(like)
        # Rough steps alternate between long and short, so these look back over two of them.
        self.scores, self.moves = [like] * 3, [like] * 3
        self.calm_fall = torch.zeros_like(like)
        # Whether the score was still falling at the end of the path, where the weight then stays.
        self.is_exact = torch.zeros_like(like, dtype=torch.bool)
        self.lags = torch.full_like(self.is_exact, lags)

    def note(self, score: Tensor, moved: Tensor) -> None:
        self.scores, self.moves = [*self.scores[1:], score], [*self.moves[1:], moved]

    def offer(
        self, step: Candidate, k: int, searching: Tensor, is_at_end: Tensor
    ) -> tuple[Candidate, Tensor]:
        fit, calm, (first, second, moved) = self.fit, self.calm, self.moves
        is_slowing = second + moved < _FORMING * (first + second)
        is_forming = is_slowing & ((fit.kept or step).k >= k - 1)
        slack = torch.where(is_forming, _SLACK_IF_FORMING, _SLACK).where(~self.is_exact, torch.inf)
        fall = (self.scores[0] / step.score).log()
        is_late = (step.free < _LATE) & ~self.lags
        self.lags = self.lags | ((step.free < _LAG_FREE) & (fall > _LAG_FALL) & ~is_late)
        slowness = torch.where(self.lags, _SLOWNESS, 1)
        fit.progress = torch.where(is_late & fit.value.isfinite(), 0, _PROGRESS)
        best = fit.offer(step.score, searching, step, k, step.k, slack)
        self.is_exact = self.is_exact | (is_at_end & (best.k == k) & ~is_late)

        calmest = calm.offer(second + moved, searching, best, k, step.k)
        self.calm_fall = torch.where(calm.k == k, fall, self.calm_fall)
        is_dear = step.free < calmest.free - OVERFIT
        is_error = is_dear & (fall > _STEEPER * self.calm_fall)
        is_detail = (step.score < NEW_DETAIL * calmest.score) & ~is_error
        calm.forget(searching & (self.is_exact | is_detail))
        is_restless = searching & (k >= calm.k + slowness * _CALM_PATIENCE) & is_dear
        is_restless = is_restless & (~self.lags | (second + moved > _RISEN * calm.value))
        fit.kept = best = calmest.where(is_restless, best)

        is_past = (k >= fit.k + slowness * _PATIENCE) & ~(is_forming & (best.k == k) & ~is_late)
        is_settled = moved <= _SETTLED**2 * squared_norm(step.x)
        return best, is_restless | torch.where(self.is_exact, is_settled, is_past)


@torch.no_grad()
def best_scan(plan: Plan, wanted: Tensor) -> Found:
    """Run a plan whose search is brisk, until each `wanted` sample has passed its best step."""
    data, search, most = plan._data, plan._search, plan.stop.max_iter
    assert search is not None
    base, norm = search.rho_for(search.levels.high), plan._problem.norm
    factors, limit = norm.new_ones((most + 2, 2, len(norm))), base.rho2 / (base.rho1 * norm**2)
    factors[1, 0] = _GROWTH
    problem = plan._problem._replace(schedule=Schedule(base, factors), outputs=Outputs.RESIDUALS)
    fewest = min(_FEWEST_STEPS, most)
    steps = probed(
        replace(plan, _problem=problem),
        PROBE * search.levels.high,
        turned=True,
        after=min(_UNPROBED, fewest - 1),
    )

    # Weights that change, and the many bands of another prior, cannot follow a fast path.
    is_plain = problem.term is None and isinstance(problem.split.prior, TotalVariation)
    judge, searching = _Judge(norm, lags=not is_plain), wanted
    before = problem.zeros
    for k, (x, now, _, free) in enumerate(itertools.islice(steps, most), start=1):
        free = free.clamp(LEAST_FREE, 1)
        sigma, score = (now.misfit / (free * data.number)).sqrt(), now.r / free.square()
        judge.note(score, squared_norm(plan._confined(x - before)))
        before = x
        if k >= fewest:
            step = Candidate(torch.full_like(norm, k), x, sigma, score, free)
            is_at_end = (free <= LEAST_FREE) | (factors[k - 1, 0] >= _MOST_RATIO * limit)
            best, is_done = judge.offer(step, k, searching, is_at_end)
            searching = searching & ~is_done
            if (x.is_cpu or k % LOOK_EVERY == 0) and not searching.any():
                break
        # The iteration has already read the next step's ρ.
        growth = torch.where(judge.lags, _SLOW_GROWTH, _GROWTH).masked_fill(judge.is_exact, 1)
        factors[k + 1, 0] = growth * factors[k, 0]
    last = torch.where(searching & (best.k == most), torch.inf, best.k)
    sigma = best.sigma if data.estimated else data.sigma
    return Found(last, best.x, sigma, torch.zeros_like(wanted), False, factors[: k + 1])
