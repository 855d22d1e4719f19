"""Draw docs/measurements.jpg: each kind of fault, before and after. Also time them."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy import signal
from skimage import data

import torch_admm as ta
from scripts.cases import glowing_scenes
from scripts.common import race, report

SIDE = 256
rng = np.random.default_rng(0)
rows, columns = np.indices((SIDE, SIDE))
photo = data.astronaut()[20 : 20 + SIDE, 100 : 100 + SIDE].mean(-1) / 255
shake, seeing = ta.psf.motion(15, 30).numpy(), ta.psf.gaussian(17, 2).numpy()


def blurred(x, psf):
    return signal.fftconvolve(
        np.pad(x, [(n // 2,) * 2 for n in psf.shape], "reflect"), psf, "valid"
    )


def captured(x, psf=shake):
    return (blurred(x, psf) + 0.004 * rng.standard_normal(x.shape)).astype(np.float32)


def counted(x):
    return rng.poisson(blurred(x, seeing).clip(0)).astype(np.float32)


def faults():
    b, chance = captured(photo), rng.random(photo.shape)
    night = 0.4 * photo
    night[(rows % 90 // 3 == 12) & (columns % 70 // 3 == 9)] = 30
    tilted = (columns > 0.2 * rows) & (columns < 205 + 0.2 * rows)
    cells = sum(glowing_scenes.cells(photo.shape, rng) for _ in range(4))
    return {
        "Hot pixels, a dead column": (np.where(chance < 0.002, 1, b * (columns != 150)), shake),
        "NaN": (np.where((chance < 0.1) | (rows // 5 == 34), np.nan, b), shake),
        "Zero-filled margins": (b * tilted, shake),
        "Saturated lights": (captured(night).clip(0, 1), shake),
        "Photon counts: cells": (counted(40 * cells), seeing),
        "Photon counts: stars": (
            counted(100 * glowing_scenes.points(photo.shape, rng) ** 0.7 + 5),
            seeing,
        ),
    }


def main():
    cases, clean = faults(), captured(photo)
    figure, axes = plt.subplots(4, 4, figsize=(10, 10.6), layout="constrained")
    for (name, (b, psf)), (before, after) in zip(cases.items(), axes.reshape(-1, 2), strict=False):
        for panel, image, title in ((before, b, name), (after, ta.deconvolve(b, psf), "restored")):
            panel.imshow(
                image, cmap="gray", vmin=0, vmax=np.nanquantile(b, 0.98 if psf is shake else 0.999)
            )
            panel.set(title=title, xticks=[], yticks=[])
        times = race(
            {
                "faulty": lambda b=b, psf=psf: ta.deconvolve(b, psf),
                "clean": lambda psf=psf: ta.deconvolve(clean, psf, prior="framelet"),
            },
            3,
        )
        report(f"{name}: time, against a clean photograph", times["faulty"] / times["clean"], 5)

    t, response = np.arange(600), ta.psf.gaussian([65], 8).numpy()
    peaks = sum(
        h * np.exp(-(((t - at) / 5) ** 2) / 2) for h, at in ((1, 150), (0.6, 330), (0.8, 352))
    )
    signals = {"A spectrum": peaks, "Steps": np.repeat(rng.random(10), 60)}
    for (name, truth), pair in zip(signals.items(), axes[3].reshape(2, 2), strict=True):
        b = captured(truth, response)
        for panel, line, title in zip(
            pair, (b, ta.deconvolve(b, response)), (name, "restored"), strict=True
        ):
            panel.plot(truth, color="0.8", linewidth=3)
            panel.plot(line, color="black", linewidth=0.8)
            panel.set(title=title, xticks=[], yticks=[])
    figure.savefig(
        Path(__file__).parents[1] / "docs/measurements.jpg", dpi=100, pil_kwargs={"quality": 82}
    )


if __name__ == "__main__":
    main()
