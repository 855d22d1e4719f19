"""Train briefly on scenes of other kinds: without sharp images, on volumes, and on many bands."""

import argparse
import contextlib
import functools
import io
import tempfile
import time
from pathlib import Path

import numpy as np
import tifffile
import torch

import torch_admm as ta
from scripts.cases import training as scenes
from scripts.common import describe_machine, report, warm_up
from torch_admm._cli import main

# The scene, its blur and its noise.
BLURRED = {"codes": (scenes.code, "disk:4", 0.04), "rings": (scenes.rings, "gaussian:1.6", 0.015)}
# Also the size and number of the files, the flags, and the lead over TV that is aimed for.
BANDS = "gaussian:1.5", 0.03, 128, 40, "--size 40 --batch-size 4 --depth 5 --learning-rate 0.12", 2
SHAPED = {
    "cells": (
        scenes.cells,
        "gaussian:2,1,1",
        0.02,
        48,
        12,
        "--size 20 --batch-size 2 --depth 4",
        1.5,
    ),
    "mixtures": (scenes.mixtures, *BANDS),
    "patches": (scenes.patches, *BANDS),
}


def psnr(x, sharp):
    return -10 * (x - sharp).square().flatten(1).mean(1).log10().mean().item()


def drawn(scene, size, count, seed):
    rng = np.random.default_rng(seed)
    return torch.tensor(np.stack([scene(rng, size) for _ in range(count)]), dtype=torch.float32)


def measured(sharp, blur, sigma):
    b = blur(sharp)
    return b + sigma * torch.randn_like(b)


def trained(files, flags):
    """By `torch-admm train`, with the minutes that it took."""
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        for number, pixels in enumerate(files.numpy()):
            axes = "ZYX" if pixels.ndim == 4 else "CYX" if len(pixels) > 1 else "YX"
            tifffile.imwrite(
                f"{number}.tif", pixels.squeeze(), imagej=True, metadata={"axes": axes}
            )
        start = time.perf_counter()
        with contextlib.redirect_stdout(io.StringIO()):
            assert main(f"train . {flags}".split()) == 0
        return ta.load("model.pt").requires_grad_(False), (time.perf_counter() - start) / 60


def scorer(sharp, blur, sigma):
    b = measured(sharp, blur, sigma)
    return lambda model: psnr(model(b, blur, sigma=sigma), blur.crop_to_frame(sharp, b))


def without_sharp_images(name, steps):
    scene, psf, sigma = BLURRED[name]
    blur, sharp = ta.Blur(ta.read_psf(psf).float(), "unknown"), drawn(scene, 256, 40, 0)
    score = scorer(drawn(scene, 128, 12, 1), blur, sigma)
    flags = f"--model photo --psf {psf} --size 48 --batch-size 4 --save-every 100 --steps {steps}"
    flags += " --learning-rate 0.1"
    report(f"{name}: the photo model", start := score(ta.pretrained("photo")), unit=" dB")
    gains = []
    for kind, files, flag in (
        ("sharp", sharp, f"--sigma {sigma}"),
        ("blurred", measured(sharp, blur, sigma), "--blurred"),
    ):
        model, minutes = trained(files, f"{flags} {flag}")
        gains.append(score(model) - start)
        report(f"{name}: from {kind} files, in {minutes:.1f} min", start + gains[-1], unit=" dB")
    report(f"{name}: share of the gain", 100 * gains[1] / gains[0], 70, at_least=True, unit="%")


def other_shapes(name, steps, start):
    scene, psf, sigma, size, count, flags, target = SHAPED[name]
    sharp, blur = drawn(scene, size, count, 0), ta.Blur(ta.read_psf(psf).float())
    unseen = functools.partial(scene, names=["chelsea"]) if name == "mixtures" else scene
    score = scorer(drawn(unseen, size, 4, 1), blur, sigma)
    flags += f" --psf {psf} --sigma {sigma} --channels all --save-every {steps}"
    network, minutes = trained(sharp, f"{flags} {start} --steps {steps}")
    report(f"{name}: {start}, in {minutes:.1f} min", score(network), unit=" dB")
    with tempfile.TemporaryDirectory() as scratch:
        prior = ta.TotalVariation(couple_channels=True)
        ta.save(ta.ADMM(prior=prior, stop=ta.Fixed(12), learn_rho=True), Path(scratch, "tv.pt"))
        tv = trained(
            sharp, f"{flags} --model {Path(scratch, 'tv.pt')} --steps 150 --learning-rate 0.05"
        )[0]
    report(f"{name}: 12 steps of coupled TV with learned ρ", score(tv), unit=" dB")
    report(f"{name}: lead", score(network) - score(tv), target, at_least=True, unit=" dB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=[*BLURRED, *SHAPED], help="default: all")
    parser.add_argument("--steps", type=int, default=400)
    parser.add_argument("--from-photo", action="store_true", help="for bands")
    options = parser.parse_args()
    describe_machine()
    warm_up()
    for name in options.cases:
        torch.manual_seed(0)
        if name in BLURRED:
            without_sharp_images(name, options.steps)
        else:
            start = "--start-from photo" if options.from_photo else "--prior network"
            other_shapes(name, options.steps, start)
