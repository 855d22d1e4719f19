"""Fit the predictor to files from `error_curves.py`, and write its weights.

With `--held-out` it is kept from some families of scenes, blurs and noise, and is then compared on
those with a linear model and with the layer's own estimate. Nothing is written.
"""

import functools
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from scipy.interpolate import CubicSpline
from torch import Tensor

from scripts.cases.generated import draws, scenes
from scripts.fits.error_curves import DESIGN, HIGHEST, LOWEST, records
from scripts.fits.storing import parser_with_output
from torch_admm._deconvolution import predictor
from torch_admm._deconvolution.evidence import Evidence
from torch_admm._deconvolution.methods.choice import CANDIDATES
from torch_admm._deconvolution.predictor import NoisePredictor
from torch_admm._noise import estimate

METHODS = list(CANDIDATES)
GRID = np.linspace(LOWEST, HIGHEST, 135)
# How many of each band's statistics are levels.
OFFERED = 17
# In dB for each octave: the least that is lost beyond the levels that were tried.
LEAST_SLOPE = 0.6
# In dB: by how much a method must be expected to beat those before it. With none the mean error is
# a little smaller, but a tie may then fall to a method that suits bounds or flux less well.
LEAD = 0.3


class Cases(NamedTuple):
    bands: Tensor
    whole: Tensor
    noise: Tensor
    grows: Tensor
    in_bands: Tensor
    # (B, methods, GRID) in dB, and (B, methods): how many levels were tried.
    curves: Tensor
    tried: Tensor

    def rows(self, chosen):
        return Cases(*(part[chosen] for part in self))


def on_grid(curve):
    if len(curve) < 2:
        return np.full(len(GRID), min(30, *curve.values()) if curve else 0.0)
    levels, errors = np.array(sorted(curve.items())).T
    errors = errors.clip(max=30)
    inside = CubicSpline(levels, errors, bc_type="natural")(GRID.clip(levels[0], levels[-1]))
    slopes = np.diff(errors) / np.diff(levels)
    under = (levels[0] - GRID).clip(0) * max(-slopes[0], LEAST_SLOPE)
    over = (GRID - levels[-1]).clip(0) * max(slopes[-1], LEAST_SLOPE)
    return inside.clip(errors.min() - 0.3) + under + over


def as_cases(found):
    def columns(each):
        curves = [each["curves"].get(name, {}) for name in METHODS]
        tables = np.stack([on_grid(curve) for curve in curves]), [len(curve) for curve in curves]
        return *each["evidence"], each["noise"], each["grows"], each["in_bands"], *tables

    rows = [columns(each) for each in found]
    return Cases(*(torch.tensor(np.array(part)).float() for part in zip(*rows, strict=True)))


def errors_at(levels, cases):
    """(B, methods). Off the grid, the gradient still leads back to it."""
    place = (levels - LOWEST) / (GRID[1] - GRID[0])
    low = place.detach().floor().clamp(0, len(GRID) - 2).long()[..., None]
    first, second = (cases.curves.gather(2, index)[..., 0] for index in (low, low + 1))
    return first + (place.clamp(min=0) - low[..., 0]) * (second - first) + 0.05 * (-place).relu()


def plain_of(values, cases):
    """The column of the first method that was tried."""
    return values.gather(1, (cases.tried > 0).float().argmax(1, keepdim=True))


def mean_where(values, weights):
    return (values * weights).sum() / (weights.sum() + 1e-3)


def loss_of(predicted, cases):
    known, least = cases.tried > 0, cases.curves.amin(2)
    best = least.where(known, torch.inf).amin(1, keepdim=True).nan_to_num(posinf=0)
    errors, compared = errors_at(predicted.levels, cases), known.sum(1, keepdim=True) > 1
    # A method's σ matters as far as it may be chosen.
    matters = (cases.tried > 1) * (0.03 + ((best - least) / 1.5).clamp(max=0).exp())
    optimum = torch.tensor(GRID).float()[cases.curves.argmin(2)]
    regret = (
        8 * ((errors - least).clamp(min=0) / 8).log1p() + 0.1 * (predicted.levels - optimum).abs()
    )

    errors = errors.detach()
    lead = (errors - plain_of(errors, cases)).clamp(-6, 4)
    expected = predicted.errors - plain_of(predicted.errors, cases)
    expected = torch.where(lead == 4, expected.clamp(max=4), expected)
    shares = (-2 * predicted.errors).masked_fill(~known, -1e4).softmax(1)
    lost = (shares * (errors - best).clamp(0, 8)).sum(1, keepdim=True)

    levels = torch.stack(predicted[:3], 1)
    counted = torch.stack([torch.ones_like(cases.grows), cases.grows / 2, cases.grows], 1)
    grows = F.binary_cross_entropy_with_logits(predicted.grows, cases.grows)
    return (
        1.5 * mean_where(regret, matters)
        + 0.4
        * mean_where(F.smooth_l1_loss(expected, lead, reduction="none", beta=0.3), known * compared)
        + 0.4 * mean_where(lost, compared)
        + mean_where(F.smooth_l1_loss(levels, cases.noise, reduction="none", beta=0.03), counted)
        + 2 * F.smooth_l1_loss(predicted.in_bands, cases.in_bands, beta=0.1)
        + 0.4 * grows
    )


def add_dropout(layer, share):
    """The same features of its input, in all bands."""
    layer.register_forward_pre_hook(lambda _, given: F.dropout1d(given[0].mT, share).mT)


def fit(cases, settings, steps, resume, seed):
    """One member's weights."""
    torch.set_num_threads(1)
    torch.manual_seed(seed)
    network = NoisePredictor(**settings).members[0]
    for block in (*network.blocks, network.last_block):
        add_dropout(block.outer, 0.15)
    add_dropout(network.level_head, 0.08)
    inputs = network.band_inputs(cases.bands).flatten(0, 1), cases.whole
    for ranges, values in zip((network.ranges, network.whole_ranges), inputs, strict=True):
        ends = torch.tensor(np.quantile(values, (0.0002, 0.9998), axis=0))
        ranges.copy_(torch.stack([ends[0], values.mean(0), ends[1], values.std(0) + 0.02]))
    if resume:
        network.load_state_dict(predictor.shipped_predictor().members[seed].state_dict())
    optimiser = torch.optim.AdamW(network.parameters(), weight_decay=0.15, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimiser, 0.002 if resume else 0.005, total_steps=steps, pct_start=0.1
    )
    often = 1 + (cases.tried.sum(1) > 0) + 1.5 * ((cases.tried > 0).sum(1) > 1)
    for rows in torch.multinomial(often, 96 * steps, replacement=True).split(96):
        batch = cases.rows(rows)
        whole = batch.whole + 0.25 * network.whole_ranges[3] * torch.randn_like(batch.whole)
        shown = Evidence(batch.bands + 0.03 * torch.randn_like(batch.bands), whole)
        optimiser.zero_grad()
        loss_of(network(shown), batch).backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        optimiser.step()
        schedule.step()
    return network.state_dict()


def plain_regret(levels, cases):
    """For (B, 1 or methods), in dB against the plain method's best."""
    errors = errors_at(levels.expand(-1, len(METHODS)), cases)
    return plain_of(errors - cases.curves.amin(2), cases)[:, 0]


def show(name, regret):
    print(f"{name:<44}{regret.mean():6.2f} dB lost; over 1 dB in {(regret > 1).float().mean():.1%}")


def results(predicted, cases, lead):
    """The error of the chosen method, of the plain one and the least, where there was a choice."""
    errors, known = errors_at(predicted.levels, cases), cases.tried > 0
    best = cases.curves.amin(2).where(known, torch.inf).amin(1)
    expected, choice = (
        predicted.errors.where(known, torch.inf),
        known.float().argmax(1, keepdim=True),
    )
    for rival, column in enumerate(expected.split(1, 1)):
        choice = torch.where(column < expected.gather(1, choice) - lead, rival, choice)
    chosen, plain = errors.gather(1, choice)[:, 0], plain_of(errors, cases)[:, 0]
    return torch.stack([chosen, plain, best])[:, known.sum(1) > 1]


def report(network, cases):
    predicted, known = network(Evidence(cases.bands, cases.whole)), cases.tried > 0
    show(
        f"the plain method's σ, {int(known.any(1).sum())} cases",
        plain_regret(predicted.levels, cases)[known.any(1)],
    )
    chosen, plain, best = results(predicted, cases, network.lead)
    show(f"σ and method, {len(best)} cases, lead {network.lead} dB", chosen - best)
    show("… always the plain method", plain - best)
    show("… the choice, where it does worse than that", (chosen - plain).relu())
    off = 2 ** (predicted.noise - cases.noise[:, 0]).abs().median() - 1
    print(f"the noise is off by a median of {off:.1%}")


def linear_levels(fitted, checked):
    """By ridge regression from the same evidence to the plain method's best level."""
    inputs = [
        torch.cat([each.bands.flatten(1), each.whole], 1).double() for each in (fitted, checked)
    ]
    inputs = [
        F.pad((each - inputs[0].mean(0)) / (inputs[0].std(0) + 0.02), (0, 1), value=10)
        for each in inputs
    ]
    best = torch.tensor(GRID)[plain_of(fitted.curves.argmin(2), fitted)]
    normal = inputs[0].T @ inputs[0] + 10 * torch.eye(inputs[0].shape[1])
    return (inputs[1] @ torch.linalg.solve(normal, inputs[0].T @ best)).float()


def layers_level(seed):
    case = draws.numbered(seed)
    b, psf = (torch.tensor(each).float()[None, None] for each in (case.b, case.psf))
    sigma = estimate.under_blur(b, psf, periodic=case.boundary == "periodic", overall=False)
    return (sigma / b.std()).log2().nan_to_num(LOWEST).clamp(min=LOWEST)


def main():
    parser = parser_with_output(__doc__)
    parser.add_argument("files", type=Path, nargs="+")
    parser.add_argument("--steps", type=int, default=18000)
    parser.add_argument("--width", type=int, default=48)
    parser.add_argument("--members", type=int, default=4)
    parser.add_argument("--resume", action="store_true", help="go on from the present weights")
    parser.add_argument("--held-out", type=Path, metavar="FOLDER", help="of the same photographs")
    options = parser.parse_args()
    torch.set_num_threads(1)
    found = [each for path in options.files for each in records(path)]
    found = [each for each in found if all(np.isfinite(part).all() for part in each["evidence"])]
    apart = [each["seed"] % 13 == 0 for each in found]
    if options.held_out:
        apart = [any(kind.split()[0] in draws.HELD_OUT for kind in each["kinds"]) for each in found]
    cases, apart = as_cases(found), torch.tensor(apart)
    sizes = {"statistics": cases.bands.shape[2], "offered": OFFERED, "whole": cases.whole.shape[1]}
    settings = {
        "design": list(DESIGN),
        "methods": METHODS,
        "members": options.members,
        "lead": LEAD,
        **sizes,
        "width": options.width,
        "depth": 2,
    }
    network = NoisePredictor(**settings).requires_grad_(False)
    with ProcessPoolExecutor() as pool:
        fit_one = functools.partial(
            fit, cases.rows(~apart), settings, options.steps, options.resume
        )
        fitted = pool.map(fit_one, range(options.members))
        for member, weights in zip(network.members, fitted, strict=True):
            member.load_state_dict(weights)
    print(f"fitted on {int((~apart).sum())} cases")
    report(network, cases.rows(apart))
    if options.held_out:
        scenes.use_photographs(options.held_out)
        solved = cases.tried.sum(1) > 0
        checked = cases.rows(solved & apart)
        show(
            "the plain method's σ by a linear model",
            plain_regret(linear_levels(cases.rows(solved & ~apart), checked), checked),
        )
        levels = [layers_level(found[n]["seed"]) for n in (solved & apart).nonzero()[:, 0]]
        show(
            "the plain method's σ by the layer's estimate",
            plain_regret(torch.stack(levels), checked),
        )
        return
    weights = {name: values.half() for name, values in network.state_dict().items()}
    path = options.output / "predictor.pt"
    torch.save({"settings": settings, "weights": weights}, path)


if __name__ == "__main__":
    main()
