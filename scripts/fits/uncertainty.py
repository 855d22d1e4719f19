"""Fit the network of `uncertainty` to the true errors of random models, and write its weights."""

import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np
import torch

from scripts.cases import error_bars as cases
from scripts.fits.storing import parser_with_output
from torch_admm._uncertainty.evidence import evidence_of
from torch_admm._uncertainty.network import ErrorNetwork, as_planes
from torch_admm._uncertainty.trial import run_trial

# The side of the pieces that are trained on, and how many make a batch.
PIECE, BATCH = 32, 32
# Against the linear method's error. Under this, an error is as good as none.
FLOOR = 0.01
# Exact values, such as a black background, would otherwise outweigh the rest.
TAIL = 1.5
# Noise on the facts, by which the network could otherwise recognise each case.
JITTER = 0.12
# The photographs are softer than many scenes, so the cases after so many are made crisp.
SOFT_CASES = 500
# Errors are hardest to learn where A misses most, so later cases are of k-space and then of masks.
MIXED_CASES, FOURIER_CASES = 1200, 200


@torch.no_grad()
def example(seed, photographs):
    """Return the planes of one case, with their facts and their errors."""
    rng = np.random.default_rng([seed, 7])
    family, kind = cases.chosen(cases.OPERATORS, rng), cases.chosen(cases.MODELS, rng)
    if seed >= MIXED_CASES:
        family = "fourier" if seed < MIXED_CASES + FOURIER_CASES else "mask"
    # A convex prior takes too long there.
    kind = "general" if family == "scrambled" or seed >= MIXED_CASES else kind
    # In a large image, a place can be far from the statistics of the whole.
    size, count = (128, 1) if rng.random() < 0.3 else (64, 3)
    size += 12 * (family == "frame")
    scanned = 0.45 if family == "fourier" and seed < MIXED_CASES else 0.08
    usual = "photograph" if seed < SOFT_CASES else "crisp"
    kinds = ["scan" if rng.random() < scanned else usual for _ in range(count)]
    scenes = torch.stack([cases.scene_of(each, photographs, size, rng) for each in kinds])
    case = cases.case_of(family, scenes, rng)
    model = cases.model_of(kind, case, rng)
    trial = run_trial(model, case.b, case.operator, case.told.get("sigma"), case.told.get("noise"))
    maps, facts, unit = evidence_of(trial)
    errors = (case.operator.crop_to_frame(trial.scene, case.b) - case.x).abs()
    errors = errors / unit.view(-1, *[1] * (errors.ndim - 1))
    if trial.A.support is not None:
        errors = errors.where(trial.A.support, torch.nan)
    planes, facts = as_planes(torch.cat([maps, errors[:, :, None]], 2), facts)
    kept = torch.randperm(len(planes))[: 8 if case.x.ndim == 5 else 4]
    return planes[kept].half(), facts[kept]


def examples(count, photographs, cache):
    """Solve the cases that `cache` does not hold yet."""
    found = []
    for seed in range(count):
        path = cache and cache / f"{seed}.pt"
        if path and path.exists():
            found.append(torch.load(path))
            continue
        with warnings.catch_warnings(action="ignore"):
            found.append(example(seed, photographs))
        if path:
            torch.save(found[-1], path)
    return found


def batches(found, rng):
    """Yield pieces of planes, turned at random. A batch is of signals or of images."""
    groups = defaultdict(list)
    for planes, facts in found:
        # A large plane has more to teach.
        times = 2 if planes.shape[2] > 2 * PIECE else 1
        groups[planes.shape[2] == 1] += times * list(zip(planes, facts, strict=True))
    while True:
        group = groups[True] if groups[True] and rng.random() < 0.06 else groups[False]
        planes, facts = zip(*(group[k] for k in rng.integers(len(group), size=BATCH)), strict=True)
        pieces = torch.stack([piece_of(plane, rng) for plane in planes]).float()
        yield pieces[:, :-1], torch.stack(facts), pieces[:, -1]


def piece_of(plane, rng):
    height, width = (1, 8 * PIECE) if plane.shape[1] == 1 else (PIECE, PIECE)
    # Places past the ends are clipped, so that the rim is seen often enough.
    top, left = (
        np.clip(rng.integers(-4, whole - part + 5), 0, whole - part)
        for whole, part in zip(plane.shape[1:], (height, width), strict=True)
    )
    piece = plane[:, top : top + height, left : left + width]
    piece = piece.flip([axis for axis in (1, 2) if rng.random() < 0.5])
    return piece.mT if height > 1 and rng.random() < 0.5 else piece


def standardised(logs, errors):
    known = errors.isfinite()
    return (errors[known] + FLOOR) * (-logs[known]).exp(), logs[known]


def fit(found, steps):
    """Maximise the likelihood of a law between Laplace's and Gauss's, then scale to the RMS."""
    torch.manual_seed(0)
    network, supply = ErrorNetwork(), batches(found, np.random.default_rng(0))
    optimiser = torch.optim.AdamW(network.parameters(), betas=(0.9, 0.98), weight_decay=0.1)
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimiser, 0.004, steps, pct_start=0.05, anneal_strategy="linear", cycle_momentum=False
    )
    for _, (planes, facts, errors) in zip(range(steps), supply, strict=False):
        logs = network(planes, facts + JITTER * torch.randn_like(facts))
        ratios, logs = standardised(logs, errors)
        optimiser.zero_grad()
        (logs + ratios**TAIL / TAIL).mean().backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        optimiser.step()
        schedule.step()
    network.requires_grad_(False)
    checks = [next(supply) for _ in range(min(steps, 100))]
    powers = [standardised(network(*each[:2]), each[2])[0].square().mean() for each in checks]
    network.level.bias += torch.stack(powers).median().log() / 2
    return network


def main():
    parser = parser_with_output(__doc__)
    parser.add_argument("folder", type=Path, help="sharp photographs")
    parser.add_argument("--cases", type=int, default=1520)
    parser.add_argument("--steps", type=int, default=5000)
    parser.add_argument("--cache", type=Path, help="a folder that keeps the solved cases")
    options = parser.parse_args()
    if options.cache:
        options.cache.mkdir(exist_ok=True)
    photographs = sorted(path for path in options.folder.rglob("*.*") if path.is_file())
    network = fit(examples(options.cases, photographs, options.cache), options.steps)
    torch.save({"settings": {}, "weights": network.state_dict()}, options.output / "uncertainty.pt")


if __name__ == "__main__":
    main()
