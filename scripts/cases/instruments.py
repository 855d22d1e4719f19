"""The part of the quality benchmark that is about photon counts, stacks and night scenes."""

from pathlib import Path

import numpy as np
import tifffile
from PIL import Image
from scipy import ndimage, signal
from skimage import restoration

import torch_admm as ta
from scripts.cases import glowing_scenes
from scripts.common import report


def nebula(folder):
    stored = np.load(folder / "astronomy/ngc7027.npz")
    x, truth = ta.deconvolve(stored["counts"], stored["psf"]), stored["truth"]
    error = np.linalg.norm(x - stored["background"] - truth) / np.linalg.norm(truth)
    report("NGC 7027: relative error", 100 * error, 14, unit=" %")


def widefield(folder):
    psf = tifffile.imread(folder / "volume/bead_psf.tif")
    # An odd size leaves no doubt about the centre, in SciPy or scikit-image.
    psf, rng = np.pad(psf / psf.sum(), (0, 1)), np.random.default_rng(5)
    scenes = {
        "filaments": glowing_scenes.filaments((64, 64, 64), rng),
        "beads": ndimage.binary_dilation(rng.random((64, 64, 64)) < 2e-4, iterations=2),
    }
    for name, truth in scenes.items():
        blurred = signal.fftconvolve(truth.astype(float), psf, "same").clip(0)
        b = rng.poisson(200 * blurred / blurred.max() + 2).astype(np.float32)
        ours, theirs = (
            np.corrcoef(x.ravel(), truth.ravel())[0, 1]
            for x in (ta.deconvolve(b, psf), restoration.richardson_lucy(b, psf, 100, clip=False))
        )
        label = f"widefield {name}: correlation, against Richardson-Lucy's"
        report(label, ours, round(theirs, 2), at_least=True, unit="")


def bead(folder):
    b = tifffile.imread(folder / "volume/bead.tif")
    x = ta.deconvolve(b, tifffile.imread(folder / "volume/bead_psf.tif"))
    z, y, middle = np.rint(ndimage.center_of_mass(b > 0.7 * b.max())).astype(int)
    line = ndimage.uniform_filter(x, 3)[z, y]
    wall = min(line[:middle].max(), line[middle:].max())
    report("the real bead: its middle over its wall", line[middle] / wall, 0.7)


def night(folder):
    """There is no original, so these are for looking at."""
    Path("results").mkdir(exist_ok=True)
    for path in sorted(folder.glob("photographs/night_*_psf.png")):
        b = np.asarray(Image.open(str(path).replace("_psf", "")).convert("RGB"))
        x = ta.deconvolve(b, ta.read_psf(path), channel_axis=-1)
        target = Path("results", path.name.replace("_psf", ""))
        Image.fromarray(np.concatenate([b, x.clip(0, 255).astype(np.uint8)], 1)).save(target)
        print(f"wrote {target}")
