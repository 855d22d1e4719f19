"""Fit the classifier of `torch_admm._noise.outliers` on generated faults, and write its weights."""

from pathlib import Path

import numpy as np
import torch

from scripts.cases.generated import draws, faults, scenes, sensors
from scripts.fits.storing import parser_with_output
from torch_admm._noise import levels
from torch_admm._noise.outlier_features import Design, OutlierFeatures
from torch_admm._noise.outliers import new_classifier

DESIGN = Design(caution=30.0, sigmas=5.5, rounds=5, taps=12)
WIDTH, MOST_SUSPECTS = 96, 120
# Losing a star costs more than keeping a hot pixel that looks like one.
FALSE_ALARM = 5.0
FIRST_SEED = 5 * 10**6


def examples(seed):
    """Yield the features of each suspect, whether it is a fault, and how much it counts."""
    rng = np.random.default_rng([seed, 2])
    case = draws.awkward(seed) if seed % 15 == 0 else draws.draw(seed)
    b, wrong = case.b, np.zeros(case.b.shape, bool)
    if rng.random() < 0.15 and case.psf.sum() > 0.5:
        whole = np.pad(case.truth, [(n // 2, n // 2) for n in case.psf.shape], "reflect")
        b = sensors.white(
            draws.blurred(faults.with_lights(whole, rng), case.psf)[1].clip(0, 1), rng
        )
        b = b[0].clip(max=rng.choice([1, 9]))
    clean = b
    if rng.random() < 0.6:
        b, wrong = faults.with_outliers(b, rng)
    if min(b.shape[-2:]) < 3:
        return
    # A fault that hardly changes its value is neither one thing nor the other.
    faint = wrong & (np.abs(b - clean) < 3 * (case.b - case.clean).std() + 0.005 * np.ptp(clean))
    b, psf, wrong, faint = (torch.tensor(v)[None, None] for v in (b, case.psf, wrong, faint))
    b, trusted = levels.near_one(b, None), torch.ones_like(wrong)
    features = OutlierFeatures(b, psf.float(), None, DESIGN)
    for _ in range(3):
        places, middle, told = features.suspects(b, trusted)
        is_fault, vague = (each[0, 0][places.unbind(1)] for each in (wrong, faint))
        for label in (False, True):
            rows = told[(is_fault == label) & ~vague]
            # The classifier errs on those that stand out most, so keep them before the rest.
            kept = rows[(rows[:, 7] + 2 * torch.randn(len(rows))).argsort()[:MOST_SUSPECTS]]
            yield (
                kept,
                torch.full((len(kept),), float(label)),
                torch.full((len(kept),), max(len(kept), 1) ** -0.5),
            )
        found = is_fault & (torch.rand(len(is_fault)) < 0.85)
        if not found.any():
            return
        index = places[found].unbind(1)
        trusted[0, 0][index], b[0, 0][index] = trusted.new_zeros(()), middle[found]
        b = features.mended(b, trusted)


def fit(told, is_fault, weights, steps):
    mean, spread = told.mean(0), told.std(0) + 0.01
    classifier = new_classifier(told.shape[1], WIDTH)
    optimiser = torch.optim.AdamW(classifier.parameters(), weight_decay=0.05)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 0.01, total_steps=steps)
    for rows in torch.multinomial(weights, 512 * steps, replacement=True).split(512):
        loss = torch.nn.functional.binary_cross_entropy_with_logits(
            classifier((told[rows] - mean) / spread), is_fault[rows]
        )
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()
    classifier.requires_grad_(False)
    classifier[0].weight /= spread
    classifier[0].bias -= classifier[0].weight @ mean
    classifier[-2].bias -= np.log(FALSE_ALARM)
    return classifier


def main():
    parser = parser_with_output(__doc__)
    parser.add_argument("folder", type=Path, help="sharp photographs")
    parser.add_argument("--cases", type=int, default=5000)
    parser.add_argument("--steps", type=int, default=10000)
    options = parser.parse_args()
    scenes.use_photographs(options.folder)
    seeds = range(FIRST_SEED, FIRST_SEED + options.cases)
    fitted, checked = (
        [
            torch.cat(part)
            for part in zip(*(e for seed in some for e in examples(seed)), strict=True)
        ]
        for some in (seeds[len(seeds) // 12 :], seeds[: len(seeds) // 12])
    )
    classifier = fit(*fitted, options.steps)
    told, is_fault, weights = checked
    for label, name in ((0, "sound suspects"), (1, "faults")):
        shares = weights * (is_fault == label)
        print(f"{shares @ (classifier(told) > 0).float() / shares.sum():.2%} of {name} are flagged")
    settings = {"design": list(DESIGN), "inputs": told.shape[1], "width": WIDTH}
    path = options.output / "outliers.pt"
    torch.save({"settings": settings, "weights": classifier.state_dict()}, path)


if __name__ == "__main__":
    main()
