"""Hold the verdict of `deconvolve`'s trials against the true error, on generated pictures.

Each picture for which a finding is proposed is solved with it and without it. The table gives the
mean loss in dB against the better of the two, for each lead that a trial might demand.
"""

import argparse
import warnings
from pathlib import Path
from unittest import mock

import numpy as np

import torch_admm as ta
from scripts.cases.generated import draws, faults, scenes, sensors
from scripts.cases.generated.chance import between, one_of, unit_range
from torch_admm._deconvolution import inspection, trials

LEADS = (-np.inf, 0, 0.01, 0.02, 0.03, 0.06, 0.1, np.inf)
FIRST_SEED = 6 * 10**6
OFF = {"outliers": False, "margins": False, "saturation": False}
PLAIN = {scenes.print_: 3, scenes.line_art: 2, scenes.cut_out: 3, scenes.blocks: 1, scenes.glow: 1}


def picture(finding, real, rng):
    """The truth, b, the PSF and where to score. If the fault is not `real`, it only looks so."""
    case = draws.draw(int(rng.integers(2**31)), rank=2, faults=False)
    if case.psf.sum() < 0.5:
        return picture(finding, real, rng)
    psf, shape = case.psf, [n + k - 1 for n, k in zip(case.b.shape, case.psf.shape, strict=True)]
    whole = (scenes.photograph if real and rng.random() < 0.7 else one_of(PLAIN, rng))(shape, rng)
    if not real and rng.random() < 0.5:
        # Paper that is exactly white.
        whole = unit_range(whole if np.median(whole) > whole.mean() else -whole)
    if finding == "saturation" and real:
        bright = whole * between(rng, 1.2, 3) / whole.max()
        whole = faults.with_lights(whole, rng) if rng.random() < 0.5 else bright
    truth, b = draws.blurred(whole, psf)
    kinds = {sensors.white: 3 * real, sensors.rounded: 2, sensors.clipped: 2, sensors.jpeg: 2}
    b, scored = one_of(kinds, rng)(b.clip(0, 1.1), rng)[0], np.ones(b.shape, bool)
    if finding == "saturation":
        truth, b = truth.clip(max=1), b.clip(max=1)
    elif finding == "outliers" and real:
        b = faults.with_outliers(b, rng)[0]
    elif finding == "margins" and real:
        depth = np.tensordot(rng.standard_normal(2) ** 3, np.indices(b.shape), 1)
        scored = depth < np.quantile(depth, rng.uniform(0.6, 0.97))
        b = np.where(scored, b, rng.integers(2))
    elif finding == "margins" and rng.random() < 0.5:
        # A sky that was subtracted and clipped.
        truth, b = ((v - np.median(b) - 0.02 * rng.random()).clip(0) for v in (truth, b))
    return truth, b.astype(np.float32), psf, scored


def judged(finding, truth, b, psf, scored):
    """The finding's saving by the trial, and its true gain in dB; or `None` with no trial."""
    errors, savings = [], []
    for verdict in (True, False):

        def decide(cost, than, verdict=verdict):
            savings.append(than - cost)
            # A second question, about lights, is left to the trial.
            return verdict if len(savings) == 1 or not verdict else trials.is_better(cost, than)

        with mock.patch.object(inspection, "is_better", decide):
            x = ta.deconvolve(b, psf, **{**OFF, finding: True})
        if not savings:
            return None
        x = x.clip(max=1) if finding == "saturation" else x
        errors.append(np.mean((x - truth)[scored] ** 2) + 1e-5)
    return np.nan_to_num(savings[0]), 10 * np.log10(errors[1] / errors[0])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="sharp photographs")
    parser.add_argument("--cases", type=int, default=200, help="for each finding")
    options = parser.parse_args()
    scenes.use_photographs(options.folder)
    warnings.simplefilter("ignore")
    print(f"{'dB lost at a lead of':<32}" + "".join(f"{lead:6}" for lead in LEADS))
    for finding in OFF:
        for real in (True, False):
            rngs = (np.random.default_rng(FIRST_SEED + n) for n in range(options.cases // 2))
            rows = [row for rng in rngs if (row := judged(finding, *picture(finding, real, rng)))]
            savings, gains = np.reshape(rows, (-1, 2)).T
            losses = (gains.clip(0) - gains * (savings >= lead) for lead in LEADS)
            label = f"{finding}, {len(rows)} {'real' if real else 'look-alike'}"
            print(f"{label:<32}" + "".join(f"{loss.mean():6.2f}" for loss in losses), flush=True)


if __name__ == "__main__":
    main()
