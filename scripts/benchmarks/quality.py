"""Score `deconvolve`, with its defaults and no σ, on the reference data.

DATA holds:

- `images/`: standard images from Set12.
- `kernels/`, `captures/`: measured camera shake and 16 real photographs with their originals, from
  Levin, Weiss, Durand and Freeman, CVPR 2009; and a motion and a Gaussian PSF.
- `quality_cases.csv`: 7 images × 3 PSFs × σ of 0.001, 0.01 and 0.05, each with the best PSNR of
  classical TV over 12 weights (`image`, `kernel`, `sigma`, `seed`, `oracle_tv_psnr`).
- `cbsd68/`: the central 256² of the Berkeley test images. Image i at the j-th σ gets the PSF (i +
  3j) mod 10 of the eight shakes, a 9 × 9 box and the Gaussian. The blur is periodic, and the result
  is clipped.
- `mcmaster/` (Zhang, Wu, Buades and Li), `set5/` (Bevilacqua et al.), and `brain/test/` and
  `brain/training/` with the mask `brain/radial_20.png`, from the test set of ISTA-Net (Zhang and
  Ghanem).
- `astronomy/ngc7027.npz`, from the SGP test set; `volume/`, a real bead and its PSF from EPFL's
  Biomedical Imaging Group; and `photographs/`, with PSFs that published methods estimated.
"""

import argparse
import csv
import io
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from scipy import ndimage, signal

import torch_admm as ta
from scripts.cases import instruments
from scripts.cases.colour import SIGMAS, cbsd68
from scripts.common import batch, degrade, psnr, read_grey, report


def as_jpeg(image):
    file = io.BytesIO()
    Image.fromarray(np.rint(255 * image).clip(0, 255).astype(np.uint8)).save(
        file, "JPEG", quality=85
    )
    return np.asarray(Image.open(file)) / 255


def psnr_when_aligned(image, sharp):
    """A capture is offset from its original: try ±8 pixels, then quarters; skip the edge."""

    def score(moved):
        return psnr(moved[20:-20, 20:-20], sharp[20:-20, 20:-20])

    image = image.clip(0, 1)
    offsets = np.mgrid[-8:9, -8:9].reshape(2, -1).T
    image = np.roll(image, max(offsets, key=lambda o: score(np.roll(image, o, (0, 1)))), (0, 1))
    quarters = np.mgrid[-2:3, -2:3].reshape(2, -1).T / 4
    return max(score(ndimage.shift(image, quarter, mode="nearest")) for quarter in quarters)


def load_cases(folder):
    for row in csv.DictReader((folder / "quality_cases.csv").read_text().splitlines()):
        sharp = read_grey(folder / f"images/{row['image']}.png")
        psf, sigma = np.load(folder / f"kernels/{row['kernel']}.npy"), float(row["sigma"])
        b = degrade(sharp, psf, sigma, int(row["seed"]))[0]
        yield {**row, "sharp": sharp, "psf": psf, "sigma": sigma, "b": b, "seed": int(row["seed"])}


def gain(b, psf, sharp, gains, boundary="unknown", score=psnr, **options):
    """The result's score. What it gained over the input goes on the list `gains`."""
    result = score(ta.deconvolve(b, psf, boundary=boundary, **options), sharp)
    gains.append(result - score(b, sharp))
    return result


def synthetic(cases, gains):
    ours = np.array([gain(c["b"], c["psf"], c["sharp"], gains, "periodic") for c in cases])
    oracle = np.array([float(c["oracle_tv_psnr"]) for c in cases])
    report(f"{len(cases)} periodic cases, mean", ours.mean(), 28.8, at_least=True, unit=" dB")
    report("  TV with the weight tuned on the original", oracle.mean(), unit=" dB")
    report("  worst case, under that oracle by", (oracle - ours).max(), 1.5, unit=" dB")
    for stop in (ta.Discrepancy(), ta.GCV()):
        scores = [
            psnr(ta.ADMM(ta.Blur(c["psf"]), stop=stop)(batch(c["b"])), c["sharp"]) for c in cases
        ]
        report(f"  the layer: TV, automatic ρ, {type(stop).__name__}", np.mean(scores), unit=" dB")


def capture_scores(folder, gains, **options):
    scores = []
    for path in sorted(folder.glob("captures/*_shake_*.png")):
        scene, kernel = path.stem.split("_", 1)
        sharp, psf = (
            read_grey(path.with_name(f"{scene}_sharp.png")),
            np.load(folder / f"kernels/{kernel}.npy"),
        )
        scores.append(gain(read_grey(path), psf, sharp, gains, score=psnr_when_aligned, **options))
    return scores


def captures(folder, gains):
    scores = capture_scores(folder, gains)
    report(
        f"{len(scores)} real captures, aligned", np.mean(scores), 34.0, at_least=True, unit=" dB"
    )


def borders_and_jpeg(cases, gains):
    border, jpeg = [], []
    for case in cases:
        sharp, psf, b = case["sharp"], case["psf"], case["b"]
        reach = len(psf) // 2
        crop = sharp[reach:-reach, reach:-reach]
        wrapped = degrade(crop, psf, case["sigma"], case["seed"])[0]
        valid = (
            wrapped
            - ndimage.convolve(crop, psf, mode="wrap")
            + signal.convolve(sharp, psf, "valid")
        )
        border.append(gain(wrapped, psf, crop, gains, "periodic") - gain(valid, psf, crop, gains))
        jpeg.append(
            gain(b, psf, sharp, gains, "periodic") - gain(as_jpeg(b), psf, sharp, gains, "periodic")
        )
    report("shake, σ = 0.01: lost to an unknown boundary", np.mean(border), 1.0, unit=" dB")
    report("shake, σ = 0.01: lost to JPEG at quality 85", np.mean(jpeg), 1.5, unit=" dB")


def wrong_psf(cases):
    gains = []
    for case in cases:
        for length, angle in ((36, 53), (34, 47)):
            for boundary in ("periodic", "unknown"):
                gain(case["b"], ta.psf.motion(length, angle), case["sharp"], gains, boundary)
    report("motion PSF off by 3° and a pixel: least gain", min(gains), 0, at_least=True, unit=" dB")


def bounds(folder):
    text = (read_grey(folder / "images/cameraman.png") > 0.4).astype(float)
    psf = np.load(folder / "kernels/shake_1.npy")
    b = degrade(text, psf, 0.01)[0]
    clipped, bounded = (ta.deconvolve(b, psf, bounds=box).clip(0, 1) for box in (None, (0, 1)))
    report(
        "two-level image: bounds over clipping",
        psnr(bounded, text) - psnr(clipped, text),
        unit=" dB",
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="holds the folders that docs/results.md lists")
    parser.add_argument("--model", type=Path, help="also score a file from `torch-admm train`")
    parser.add_argument(
        "--quick", action="store_true", help="leave out colour, stacks and night scenes"
    )
    options = parser.parse_args()
    cases, gains = list(load_cases(options.data)), []
    shaken = [c for c in cases if c["kernel"].startswith("shake") and c["sigma"] == 0.01]
    synthetic(cases, gains)
    captures(options.data, gains)
    borders_and_jpeg(shaken, gains)
    report("least gain over the input in all of these", min(gains), 0, at_least=True, unit=" dB")
    wrong_psf([c for c in cases if c["kernel"] == "motion_35_50"])
    bounds(options.data)
    instruments.nebula(options.data)
    if not options.quick:
        for sigma, score, target in zip(
            SIGMAS, cbsd68(options.data), (30.5, 27, 25.6), strict=True
        ):
            report(f"CBSD68 at σ = {sigma}", score, target, at_least=True, unit=" dB")
        for part in (instruments.widefield, instruments.bead, instruments.night):
            part(options.data)
    if options.model:
        model = ta.load(options.model)
        with torch.no_grad():
            scores = [psnr(model(batch(c["b"]), ta.Blur(c["psf"])), c["sharp"]) for c in shaken]
        report(
            "shake, σ = 0.01: the trained model", np.mean(scores), 30.6, at_least=True, unit=" dB"
        )


if __name__ == "__main__":
    main()
