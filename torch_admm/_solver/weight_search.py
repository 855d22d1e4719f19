"""Finds each sample's best step, on a path along which λ is held and the weight falls.

Where a prior's iterates swing, as those of a sum do, an early stop is far from the best weight.
This path follows the classical solutions instead, and takes the one of least estimated risk:
Stein's where b bears σ out, and else that of generalised cross-validation.
`scripts/benchmarks/regularisers.py` scores the constants.
"""

import itertools
from dataclasses import replace

import torch
from torch import Tensor

from .._iteration.problem import Outputs
from .._iteration.schedule import Schedule
from .cross_validation import LEAST_FREE, PROBE, Candidate, Found
from .freedom import probed
from .loop import LOOK_EVERY
from .plan import Plan
from .search import DOUBT

# ρ₁ grows by this factor with each step, which x can just follow.
_GROWTH = 1.04
# After so many steps it has grown by 10⁸, and stays.
_MOST_GROWN = 470
# No step counts before x has left its start. A minimum stands once the weight has about halved.
_FEWEST_STEPS, _PATIENCE = 10, 16
# Against the noise that b shows, a fainter probe would drown in rounding.
_FAINTEST = 0.1
# With no σ, the noise that b shows is believed if that costs cross-validation no more than this.
# Its score is nearly flat towards weights that are far too light.
_AS_GOOD = 1.06


@torch.no_grad()
def best_weight(plan: Plan, wanted: Tensor) -> Found:
    """Run a plan whose search is by weight, until each `wanted` sample has passed its best."""
    data, search, most = plan._data, plan._search, plan.stop.max_iter
    assert search is not None
    base, (doubted, low, high) = search.rho_for(search.levels.high), search.levels
    growth = _GROWTH ** torch.arange(most + 1, device=low.device).to(low).clamp(max=_MOST_GROWN)
    factors = torch.stack([growth, torch.ones_like(growth)], 1)
    problem = plan._problem._replace(schedule=Schedule(base, factors), outputs=Outputs.RESIDUALS)
    # Texture raises the upper level, and a probe far over the noise would count too much as fitted.
    size = PROBE * (high if problem.system.iterative else torch.maximum(low, _FAINTEST * high))
    steps = probed(replace(plan, _problem=problem), size, turned=True)

    searching, cg_failed = wanted, torch.zeros_like(wanted)
    stein = validated = None
    is_unknown = doubted & data.estimated
    variance = torch.where(is_unknown, high, low).square()
    for k, (x, now, _, free) in enumerate(itertools.islice(steps, most), start=1):
        cg_failed = cg_failed if now.cg_failed is None else cg_failed | (now.cg_failed & searching)
        sigma = (now.misfit / (free.clamp(LEAST_FREE, 1) * data.number)).sqrt()
        step = Candidate(
            torch.full_like(low, k), x.clone(), sigma, now.misfit / free.square(), free
        )
        risk = step._replace(score=now.misfit - 2 * variance * data.number * free)
        if stein is None or validated is None or k <= _FEWEST_STEPS:
            stein, validated = risk, step
        stein = risk.where(searching & (risk.score < stein.score), stein)
        is_better = searching & (step.score < validated.score) & (free > LEAST_FREE)
        validated = step.where(is_better, validated)
        as_good = stein.sigma.square() * data.number < _AS_GOOD * stein.free * validated.score
        best = stein.where(
            torch.where(is_unknown, as_good, validated.sigma < DOUBT * low), validated
        )
        searching = searching & (k < torch.where(is_unknown, validated.k, best.k) + _PATIENCE)
        if (x.is_cpu or k % LOOK_EVERY == 0) and not searching.any():
            break
    last = torch.where(searching & (best.k == most), torch.inf, best.k)
    sigma = best.sigma if data.estimated else data.sigma
    return Found(last, best.x, sigma, torch.zeros_like(wanted), bool(cg_failed.any()), factors)
