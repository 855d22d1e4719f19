"""Score the photo model beside the convex default, and time it against DeepInverse's DRUNet."""

import argparse
import functools
from pathlib import Path

import numpy as np
import torch
from deepinv.models import DRUNet
from scipy import signal
from skimage import data, transform
from torch.utils.flop_counter import FlopCounterMode

import torch_admm as ta
from scripts.benchmarks import quality
from scripts.cases.colour import SIGMAS, cbsd68
from scripts.common import degrade, describe_machine, psnr, race, report, warm_up


def harder_cases(cases):
    """Lists of (sharp, b, psf, boundary), by name."""
    found = {"unknown boundary": [], "JPEG at quality 85": [], "PSF off by 3° and a pixel": []}
    for case in cases:
        sharp, psf, b = case["sharp"], case["psf"], case["b"]
        if case["kernel"] == "motion_35_50":
            found["PSF off by 3° and a pixel"].append((sharp, b, ta.psf.motion(36, 53), "periodic"))
        elif case["kernel"].startswith("shake") and case["sigma"] == 0.01:
            reach, valid = len(psf) // 2, signal.convolve(sharp, psf, "valid")
            valid += 0.01 * np.random.default_rng(0).standard_normal(valid.shape)
            found["unknown boundary"].append(
                (sharp[reach:-reach, reach:-reach], valid, psf, "unknown")
            )
            found["JPEG at quality 85"].append((sharp, quality.as_jpeg(b), psf, "periodic"))
    phantom = transform.resize(data.shepp_logan_phantom(), (256, 256), order=0)
    psfs = {case["kernel"]: case["psf"] for case in cases}.values()
    for name, sharp in (("text", 1.0 * (data.page()[:, 100:] > 140)), ("the phantom", phantom)):
        found[name] = [
            (sharp, degrade(sharp, psf, sigma)[0], psf, "periodic")
            for psf in psfs
            for sigma in (0.002, 0.01, 0.05)
        ]
    return found


def scores(folder, model):
    restore = functools.partial(ta.deconvolve, model=model)
    for sigma, score, target in zip(
        SIGMAS, cbsd68(folder, model=model), (31.8, 28.1, 26.6), strict=True
    ):
        report(f"CBSD68 at σ = {sigma}", score, target, at_least=True, unit=" dB")
    cases = list(quality.load_cases(folder))
    grey = [
        psnr(restore(c["b"].astype("f4"), c["psf"], boundary="periodic"), c["sharp"]) for c in cases
    ]
    report(f"{len(cases)} grey cases", np.mean(grey), 30.5, at_least=True, unit=" dB")
    report(
        "real captures",
        np.mean(quality.capture_scores(folder, [], model=model)),
        34.8,
        at_least=True,
        unit=" dB",
    )
    for name, some in harder_cases(cases).items():
        gains = [
            psnr(restore(b.astype("f4"), psf, boundary=boundary), sharp)
            - psnr(ta.deconvolve(b.astype("f4"), psf, boundary=boundary), sharp)
            for sharp, b, psf, boundary in some
        ]
        report(
            f"{name}: gain over the convex default", np.mean(gains), 0, at_least=True, unit=" dB"
        )
        report("  the least", min(gains), unit=" dB")


@torch.no_grad()
def speed(model):
    """On a megapixel of RGB."""
    warm_up()
    blur, drunet = (
        ta.Blur(ta.psf.motion(15, 30).float(), "periodic"),
        DRUNet(pretrained=None).eval(),
    )
    b = blur(
        torch.tensor(np.tile(data.astronaut(), (2, 2, 1)) / 300 + 0.05)
        .float()
        .permute(2, 0, 1)[None]
    )
    b += 0.01 * torch.randn_like(b)
    with FlopCounterMode(display=False) as counter:
        model(b, blur)
    operations = counter.get_flop_counts()["Global"][torch.ops.aten.convolution]
    matrix = torch.rand(4096, 4096)
    times = race(
        {
            "product": lambda: matrix @ matrix,
            "DRUNet": lambda: drunet(b, 0.05),
            "the layer": lambda: model(b, blur),
            "deconvolve": lambda: ta.deconvolve(b[0], blur.psf, model=model, channel_axis=0),
        },
        rounds=3,
    )
    eight_passes = 8 * times.pop("DRUNet")
    at_best = operations * times.pop("product") / (2 * len(matrix) ** 3)
    for (name, seconds), target in zip(times.items(), (1.25, 1.4), strict=True):
        report(
            f"{name} / its convolutions at the rate of a matrix product", seconds / at_best, target
        )
        report(
            f"8 passes of DRUNet / {name} ({seconds:.2f} s)",
            eight_passes / seconds,
            25,
            at_least=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, nargs="?", help="as for scripts/benchmarks/quality.py")
    parser.add_argument("--model", type=Path, help="score this file instead")
    options = parser.parse_args()
    describe_machine("deepinv")
    chosen = ta.load(options.model) if options.model else ta.pretrained("photo")
    speed(chosen)
    if options.data:
        scores(options.data, chosen)
