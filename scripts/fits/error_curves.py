"""What the predictor is fitted to: each method's true error against its σ, on generated cases.

It appends to a file, and goes on where that ends. Run one for each core, on seeds of its own.
"""

import argparse
import math
import pickle
import warnings
from pathlib import Path

import numpy as np
import torch
from scipy import ndimage

from scripts.cases.generated import draws, scenes
from torch_admm._common import fourier
from torch_admm._deconvolution import evidence
from torch_admm._deconvolution.frames import Frame
from torch_admm._deconvolution.inspection import Channel
from torch_admm._deconvolution.methods.base import Group
from torch_admm._deconvolution.methods.choice import CANDIDATES, method_for, suits
from torch_admm._deconvolution.options import Options
from torch_admm._deconvolution.prediction import NoisePrediction
from torch_admm._deconvolution.psfs import optics_of
from torch_admm._deconvolution.sigma import Stated
from torch_admm._noise import NOISE_FLOOR, levels

DESIGN = evidence.Design(
    strengths=[4.0**k for k in range(-9, 3)],
    octaves=[8 * 3.0**-k for k in range(7)],
    quantiles=[0.03, 0.15, 0.5, 0.85, 0.97],
    flattening=0.05,
    window=2**16,
    grid=8,
)
# Levels are base-2 logarithms of σ over the contrast.
LOWEST, HIGHEST = math.log2(NOISE_FLOOR), 5.0
# An error under this share of the scene's contrast is as good as none.
INVISIBLE = 0.001
# For seeds in turn. Solving is what takes the time, and a case with none still teaches the noise.
METHODS_TRIED = (len(CANDIDATES), 0, 1, 0, 0, 1, 0, 0)


def records(path):
    with path.open("rb") as file:
        while True:
            try:
                yield pickle.load(file)
            except (EOFError, pickle.UnpicklingError):
                return


def true_curve(case, trusted):
    """The noise, and how it depends on the level."""
    noise = float((case.b - case.clean)[trusted].std())
    dark = levels.darkest(levels.block_means(torch.tensor(case.b)[None, None]))
    if case.variance is not None and np.ptp(case.variance) > 0:
        gain = max(np.polyfit(case.clean.ravel(), case.variance.ravel(), 1)[0], 0)
        curve = levels.NoiseCurve(dark, np.quantile(case.variance, levels.FEW), gain)
        if curve.variance_at(case.clean.max()) > 1.5 * curve.dark_variance:
            return noise, levels.NoiseCurve(*map(float, curve))
    return noise, levels.NoiseCurve(dark, noise**2, 0.0)


def noise_in_bands(deviation, psf):
    weights = evidence.taper_of(deviation)
    power = fourier.power(evidence.tapered_spectrum(deviation, weights, DESIGN)).flatten()
    shares = evidence.filter_bank(weights, psf, DESIGN)[0].square()
    return evidence.as_level(shares @ power / shares.shape[1] / weights.square().sum())


def walk(error_at, starts, step, best):
    """From the better start to the least error and a step past it, unless far from `best`."""
    starts = starts if max(starts) - min(starts) > step / 2 else starts[:1]
    starts = (min(max(start, LOWEST + step), HIGHEST - step) for start in starts)
    error, start = min((error_at(start), start) for start in starts)
    found = {start: error}
    while min(found.values()) < best + 6:
        tried, least = sorted(found), min(found, key=found.get)
        if len(found) > 1:
            progress = sorted(found.values())[1] - found[least]
            if found[least] - 2 * progress > best + 0.5:
                break
        if least == tried[-1] and least < HIGHEST:
            level = least + step
        elif least == tried[0] and least > LOWEST:
            level = max(least - step, LOWEST)
        else:
            break
        found[level] = error_at(level)
    return found


def curves(case, group, options, guess, count):
    (channel,), spans = group.channels, [range(n) for n in case.b.shape]
    # Half a PSF from the edge, the error is mostly that of the unseen surroundings.
    rims = (min(k // 3, n // 8, 8) for k, n in zip(case.psf.shape, case.b.shape, strict=True))
    scored = np.zeros(case.b.shape, bool)
    scored[tuple(slice(rim, -rim or None) for rim in rims)] = True
    if case.lights:  # Their own outlines are lost, whatever the σ.
        scored &= ~ndimage.binary_dilation(case.truth > case.saturation, iterations=3)
    truth, found = case.truth.clip(max=case.saturation), {}
    # The plain method's best level is mostly a good start for the others, but not for photons.
    starts = [guess]
    suited = [kind for kind in CANDIDATES if suits(kind, group, options)]
    for kind in suited[:count]:

        def error_at(level, kind=kind):
            sigma = channel.prediction.contrast * 2**level
            prediction = channel.prediction._replace(sigmas={kind: sigma})
            method = method_for(
                kind, group._replace(channels=[channel._replace(prediction=prediction)]), options
            )
            x = method.solve_tile(spans, case.boundary)[0][0].numpy().clip(max=case.saturation)
            error = np.mean((x - truth)[scored] ** 2) / truth.var() + INVISIBLE**2
            return float(np.nan_to_num(10 * np.log10(error), nan=30, posinf=30))

        best = min((min(each.values()) for each in found.values()), default=math.inf)
        if kind == "signal":  # It finds its own strength.
            found[kind] = {starts[0]: error_at(starts[0])}
            continue
        step = 0.7 if kind in ("framelet", "tv") else 1.3
        found[kind] = walk(error_at, starts, step, best)
        if len(found) == 1:
            starts = [min(curve := found[kind], key=curve.get), guess]
            # The plain method is used most, and too low a σ costs most.
            if min(curve) > max(starts[0] - 1.5 * step, LOWEST + 2 * step):
                curve[min(curve) - 2 * step] = error_at(min(curve) - 2 * step)
    return found


def record(seed, noise_only=False):
    case = draws.numbered(seed)
    options = Options(boundary=case.boundary, psf_background=False, psf_origin="centre").settled()
    frame = Frame(case.b.astype(np.float32), None, None, False)
    optics = optics_of(case.psf, frame, options)
    trusted = case.b < (np.inf if case.saturation is None else case.saturation)
    if case.measured is not None:
        frame.leave_out(torch.tensor(~case.measured))
        trusted &= case.measured
    values = case.b[trusted]
    if len(values) < 10 or not (contrast := float(values.std())) > 0:
        return None
    b, deviation = (
        torch.tensor(np.where(trusted, v / contrast, 0)).float()[None, None]
        for v in (case.b - values.mean(), case.b - case.ideal)
    )
    holes = None if trusted.all() else torch.tensor(trusted)[None, None]
    shown = evidence.gather(b, holes, optics.kernel[None], case.boundary == "periodic", DESIGN)
    (noise, curve), in_bands = (
        true_curve(case, trusted),
        noise_in_bands(deviation, optics.kernel[None]),
    )
    powers = noise**2 / contrast**2, curve.dark_variance / contrast**2, curve.gain / contrast
    found = {
        "seed": seed,
        "kinds": case.kinds,
        "evidence": [part.numpy() for part in shown],
        "noise": evidence.as_level(torch.tensor(powers)).numpy(),
        "grows": curve.gain > 0,
        "in_bands": in_bands.numpy(),
        "curves": {},
    }
    if noise_only:
        return found
    count = METHODS_TRIED[seed % len(METHODS_TRIED)]
    # Where the plain method is seldom the best, or the best σ far from the noise, more are tried.
    if case.b.ndim != 2 or case.kinds[0] in ("glow", "echoes") or not optics.is_blur:
        count = max(
            count, (0, len(CANDIDATES), 0, 3 if optics.is_blur else len(CANDIDATES))[seed % 4]
        )
    if seed >= sorted(draws.MIXES)[1] and case.kinds[0] != "scan":
        count = max(count, 1) if case.kinds[0] in ("photograph", "night") else len(CANDIDATES)
    if count := max(count, case.kinds[1] == "slight" and seed % 3 == 0):
        prediction = NoisePrediction(contrast, float(np.median(values)), noise, curve, {}, {})
        faults, extremes = (
            (0, case.saturation, case.lights),
            map(float, (values.min(), case.b.max())),
        )
        channel = Channel(*faults, *extremes, prediction, curve if curve.gain else None)
        # The noise that counts is that of the bands where it rivals the scene.
        guess = float((-3 * (shown.bands[:, 0] - in_bands - 0.7).abs()).softmax(0) @ in_bands)
        group = Group(frame, optics, [channel], Stated())
        found["curves"] = curves(case, group, options, guess, count)
    return found


@torch.no_grad()
def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="sharp photographs")
    parser.add_argument("output", type=Path)
    parser.add_argument("--seeds", type=int, nargs=2, default=(0, 30000), metavar=("FROM", "TO"))
    parser.add_argument("--noise-only", action="store_true", help="solve none: ten times faster")
    options = parser.parse_args()
    scenes.use_photographs(options.folder)
    warnings.simplefilter("ignore")
    first, last = options.seeds
    options.output.touch()
    first = max((each["seed"] + 1 for each in records(options.output)), default=first)
    with options.output.open("ab") as file:
        for seed in range(first, last):
            if found := record(seed, options.noise_only):
                file.write(pickle.dumps(found))
                file.flush()


if __name__ == "__main__":
    main()
