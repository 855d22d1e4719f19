"""Fit the judge of `estimate_psf` on generated captures, and validate it on photographs held out.

Each candidate PSF is tried with `deconvolve`, and its true gain is what the judge learns.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from blind_cases import KINDS, aligned_psnr, random_case

import torch_admm as ta
from torch_admm._blind import estimate, windows
from torch_admm._blind.judge import HARM, Judge
from torch_admm._blind.refiner import Refiner
from torch_admm._files.folders import images_in
from torch_admm._restoring.frames import Frame
from torch_admm._training.sources import pixels_of

WEIGHTS = Path("torch_admm/weights")
SIDES = {128: 0.32, 176: 0.35, 256: 0.3, 384: 0.03}
MIX = {**{kind: 0.82 * share for kind, share in KINDS.items()}, "varying": 0.12}
MIX["none"] += 0.06
FOLDS = 5


def case_of(images, seed):
    rng, fold = np.random.default_rng(seed), seed % FOLDS
    torch.manual_seed(seed)
    side = int(rng.choice(list(SIDES), p=list(SIDES.values())))
    extent = 4 + (0.22 * side - 4) * rng.random() ** 1.3
    return random_case(images[fold::FOLDS], side, extent, rng, kinds=MIX, hostile=True)


@torch.no_grad()
def trial(refiner, images, seed):
    """The evidence, each candidate's gain and the true PSF's, the kind, and the seed."""
    case = case_of(images, seed)
    views = windows.finest_levels(Frame(case.b, None, None), case.b, None)
    if not views:
        return None
    psfs, evidence = estimate.candidates(refiner, views[0])
    scores = [
        aligned_psnr(ta.deconvolve(case.b, psf, outliers=False, psf_origin="centre"), case.sharp)
        for psf in (*(psf[0, 0] for psf in psfs), case.psf)
    ]
    gains = torch.tensor(scores) - aligned_psnr(case.b, case.sharp)
    return evidence, gains, str(case.kind), seed


def fitted(trials):
    evidence = torch.cat([each[0] for each in trials])
    gain = torch.cat([each[1][:-1] for each in trials])
    sharp, varying = (
        torch.tensor([each[2] == kind for each in trials]).repeat_interleave(len(estimate.KINDS))
        for kind in ("none", "varying")
    )
    chances = torch.stack([gain < -HARM, sharp, varying], 1).float()
    torch.manual_seed(0)
    judge = Judge(evidence.shape[1])
    judge.mean, judge.scale = evidence.mean(0), evidence.std(0) + 1e-3
    optimiser = torch.optim.AdamW(judge.parameters(), 0.01, weight_decay=0.3)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 0.01, total_steps=1200)
    for _ in range(schedule.total_steps):
        rows = torch.randint(len(gain), (256,))
        said = judge(evidence[rows] + 0.2 * judge.scale * torch.randn(256, evidence.shape[1]))
        # Among ruinous candidates, which is the worst does not matter.
        target = gain[rows].clamp(min=-4).asinh().expand_as(said[..., 0])
        loss = F.smooth_l1_loss(said[..., 0], target, beta=0.3)
        loss += F.binary_cross_entropy_with_logits(
            said[..., 1:], chances[rows].expand_as(said[..., 1:])
        )
        loss.backward()
        optimiser.step()
        schedule.step()
        optimiser.zero_grad()
    return judge.requires_grad_(False)


def validate(trials):
    rows = []
    for fold in range(FOLDS):
        judge = fitted([each for each in trials if each[3] % FOLDS != fold])
        for evidence, gains, kind, _ in (each for each in trials if each[3] % FOLDS == fold):
            opinion = judge.opinion(evidence)
            best = opinion.choice()
            gain = 0.0 if best is None else float(gains[best])
            rows.append(
                (kind, gain, float(gains[:-1].max().clamp(min=0)), float(gains[-1]), best is None)
            )
    print("kind        cases  chosen    best    true  harmed  left as they are")
    for kind in MIX:
        gain, best, true, left = np.array([row[1:] for row in rows if row[0] == kind]).T
        figures = f"{gain.mean():8.2f}{best.mean():8.2f}{true.mean():8.2f}"
        print(f"{kind:<10}{len(gain):7}{figures}{(gain < -HARM).mean():8.1%}{left.mean():8.0%}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--cases", type=int, default=1500)
    parser.add_argument("--cache", type=Path, help="keep the trials here, and go on from it")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    refiner = Refiner()
    refiner.load_state_dict(torch.load(WEIGHTS / "refiner.pt"))
    images = [pixels_of(path).mean(0) for path in images_in(options.folder)]
    trials = torch.load(options.cache) if options.cache and options.cache.exists() else []
    for seed in range(len(trials), options.cases):
        trials.append(trial(refiner, images, seed))
        if options.cache and (len(trials) % 50 == 0 or len(trials) == options.cases):
            torch.save(trials, options.cache)
    trials = [each for each in trials if each is not None]
    validate(trials)
    torch.save(fitted(trials).state_dict(), WEIGHTS / "judge.pt")


if __name__ == "__main__":
    main()
