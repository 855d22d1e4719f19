"""Score the layer's defaults against TV with its best weight, where the model is a little wrong."""

import argparse
import collections
import warnings

import numpy as np
import torch

import torch_admm as ta
from scripts.cases.mismatch import draw
from scripts.common import describe_machine, report

# The weights that are tried lie this factor apart, and each is given so many steps.
SPACING, STEPS = 2.0, 100
# Ample for the score, except under a mask, and several times faster than exact x-updates.
BRIEF = ta.ConjugateGradient(tol=1e-3, max_iter=10, truncate=True)


def best_tv(case):
    """Climb to the best PSNR that any weight gives, starting from one that suits the noise."""
    white = torch.randn(case.truth.shape, dtype=case.truth.dtype)
    unit = 0.4 * case.noise * float(case.operator(white).norm() / white.norm())
    scores, cg = {}, None if isinstance(case.operator, ta.Mask) else BRIEF

    def score(rung):
        if rung not in scores:
            layer = ta.ADMM(weight=unit * SPACING**rung, stop=ta.Fixed(STEPS), cg=cg)
            scores[rung] = case.score(layer(case.b, case.operator)).item()
        return scores[rung]

    rung = 0
    while (best := max((rung, rung + 1, rung - 1), key=score)) != rung and abs(best) < 12:
        if score(best) < score(rung) + 0.02:
            break
        rung = best
    return max(scores.values())


def behind(case):
    """Return by how many dB the default is behind the best weight."""
    with warnings.catch_warnings(action="ignore", category=ta.ConvergenceWarning):
        x = ta.ADMM()(case.b, case.operator, sigma=case.sigma)
        return best_tv(case) - case.score(x).item()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=160)
    parser.add_argument("--side", type=int, default=64, help="of each image")
    parser.add_argument(
        "--first", type=int, default=1000, help="seed; those under 160 were tuned on"
    )
    options = parser.parse_args()
    describe_machine()
    torch.set_grad_enabled(False)
    gaps = collections.defaultdict(list)
    for seed in range(options.first, options.first + options.draws):
        case = draw(seed, options.side)
        gap = behind(case)
        print(f"{seed:6}  {case.name:32}{gap:6.2f} dB", flush=True)
        for group in (*case.name.split(", "), "all"):
            gaps[group].append(gap)
    print()
    for group, values in sorted(gaps.items()):
        report(f"{group}: behind the best weight, mean", np.mean(values), unit=" dB")
    report(
        "draws that are over 1.5 dB behind",
        100 * np.mean(np.array(gaps["all"]) > 1.5),
        10,
        unit=" %",
    )
    report("the furthest behind", max(gaps["all"]), 4, unit=" dB")
