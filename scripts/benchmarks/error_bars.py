"""Hold `uncertainty` against the true error, on scenes and operators that it was not fitted on.

Each row is one family of operators, drawn at random with its noise for each few scenes of 96².
The photographs are scikit-image's samples. The fit has seen neither those, nor any drawing,
projection or trajectory. "Covers" is the share within 1.645 deviations. "Ratio" is the predicted
over the true RMS error of an image. "Rank" is Spearman's correlation over the pixels of one draw.
"""

import argparse
import warnings

import numpy as np
import torch
from scipy.stats import spearmanr

import torch_admm as ta
from scripts.cases import error_bars as cases
from scripts.common import describe_machine, race, warm_up

SAMPLES = ["astronaut", "camera", "chelsea", "coffee", "coins", "rocket"]
ROWS = [
    *((family, "photograph") for family in ("blur", "frame", "denoise", "mask", "fourier")),
    *((family, "drawing") for family in ("blur", "denoise")),
    *((family, "scan") for family in ("projection", "trajectory")),
]


def measured(model, family, kind, seed):
    rng = np.random.default_rng([seed, 8])
    case = cases.case_of(
        family, torch.stack([cases.scene_of(kind, SAMPLES, 96, rng) for _ in range(2)]), rng
    )
    error = (model(case.b, case.operator, **case.told) - case.x).abs()
    deviation = ta.uncertainty(model, case.b, case.operator, **case.told)
    ratios = deviation.flatten(1).norm(dim=1) / error.flatten(1).norm(dim=1)
    rank = spearmanr(deviation.flatten(), error.flatten())[0]
    return (error <= 1.645 * deviation).float().mean().item(), ratios.tolist(), rank


def cost(model):
    """Time it in solves, on a blurred 256² photograph."""
    rng = np.random.default_rng(0)
    blur = ta.Blur(ta.psf.motion(15, 30).float(), "periodic")
    b = blur(cases.scene_of("photograph", SAMPLES, 256, rng)[None, :1])
    b = b + 0.01 * torch.randn_like(b)
    times = race(
        {
            "solve": lambda: model(b, blur, sigma=0.01),
            "bars": lambda: ta.uncertainty(model, b, blur, sigma=0.01),
        }
    )
    return times["bars"] / times["solve"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=["general", "tv"])
    parser.add_argument("--draws", type=int, default=4)
    options = parser.parse_args()
    describe_machine()
    warm_up()
    torch.set_grad_enabled(False)
    warnings.simplefilter("ignore", ta.ConvergenceWarning)
    for name in options.models:
        model = ta.ADMM() if name == "tv" else ta.pretrained(name)
        print(f"{name}: {cost(model):.1f} solves")
        for row in ROWS:
            draws = (measured(model, *row, seed) for seed in range(options.draws))
            covers, ratios, ranks = zip(*draws, strict=True)
            ratios = np.concatenate(ratios)
            print(
                f"{row[0]:12}{row[1]:12}covers {np.mean(covers):.2f}, ratio "
                f"{np.min(ratios):.2f} to {np.max(ratios):.2f}, rank {np.mean(ranks):.2f}",
                flush=True,
            )
