"""Race `deconvolve` against Richardson-Lucy on widefield stacks of an ordinary size.

Each runs in a process of its own, so that its peak memory is its own.
"""

import argparse
import multiprocessing
import resource
import tempfile
import time
from pathlib import Path

import numpy as np
import torch
from scipy import fft, ndimage, signal

import torch_admm as ta
from scripts.common import describe_machine, report

DEPTH, GROUND, STEPS = 32, 10, 100
# How many planes the specimen goes on for, beyond each end of the stack.
SAMPLES = {"thin": 0, "thick": 24}


def capture(side, beyond):
    """Straight fibres and small cells, their counts, and the PSF."""
    optics = {"na": 1.4, "wavelength": 0.52, "immersion": 1.515, "sample": 1.47}
    psf = ta.psf.microscope((63, 127, 127), (0.25, 0.1, 0.1), **optics).numpy().astype("f4")
    rng, x = np.random.default_rng(0), np.zeros((DEPTH + 2 * beyond, side, side), "f4")
    for _ in range(x.size // 100_000):
        start, way = rng.random(3) * x.shape, rng.normal(size=3) * (8, 50, 50)
        path = np.linspace(start, start + way, 300).astype(int)
        x[tuple(path[((path >= 0) & (path < x.shape)).all(1)].T)] = 4000
        if rng.random() < 0.2:
            z, row, column = (rng.random(3) * x.shape).astype(int)
            x[z : z + 3, row : row + 8, column : column + 8] += 300
    x, inside = ndimage.gaussian_filter(x, 0.7), slice(beyond, beyond + DEPTH)
    blurred = signal.fftconvolve(x, psf, "same")[inside].clip(0)
    return x[inside], rng.poisson(blurred + GROUND).astype("f4"), psf


def richardson_lucy(b, psf):
    """It is told the ground's level."""
    grid = [fft.next_fast_len(n + k // 2, True) for n, k in zip(b.shape, psf.shape, strict=True)]
    placed = np.zeros(grid, "f4")
    placed[tuple(map(slice, psf.shape))] = psf
    H = torch.fft.rfftn(torch.tensor(placed).roll([-(k // 2) for k in psf.shape], (0, 1, 2)))
    b, turned = torch.tensor(b), H.conj().resolve_conj()

    def through(values, response):
        spectrum = torch.fft.rfftn(values, grid).mul_(response)
        return torch.fft.irfftn(spectrum, grid)[tuple(map(slice, b.shape))]

    x, seen = torch.full_like(b, b.mean()), through(torch.ones_like(b), turned)
    for _ in range(STEPS):
        x *= through(b / (through(x, H).clamp(min=0) + GROUND), turned) / seen
    return x.numpy()


def store(path, side, beyond):
    np.savez(path, *capture(side, beyond))


def measured(path, method):
    """The correlation with the truth, the seconds and the gigabytes."""
    x, b, psf = np.load(path).values()
    start = time.perf_counter()
    result = richardson_lucy(b, psf) if method == "lucy" else ta.deconvolve(b, psf, prior=method)
    seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return np.corrcoef(result.ravel(), x.ravel())[0, 1], seconds, peak / 1e6


def apart(function, *arguments):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=512)
    parser.add_argument("--samples", nargs="+", choices=SAMPLES, default=SAMPLES)
    parser.add_argument("--rival", default="lucy", help="or the name of one of our methods")
    options = parser.parse_args()
    describe_machine()
    for name in options.samples:
        with tempfile.TemporaryDirectory() as folder:
            apart(store, path := Path(folder, "a.npz"), options.side, SAMPLES[name])
            ours, theirs = (apart(measured, path, method) for method in (None, options.rival))
        print(f"{name}: correlation {ours[0]:.3f}, against {theirs[0]:.3f}")
        report(f"  time ({ours[1]:.0f} s) / the rival's", ours[1] / theirs[1], 0.33)
        report(f"  peak memory, against {theirs[2]:.1f}", ours[2], 2, unit=" GB")
