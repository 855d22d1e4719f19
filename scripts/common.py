"""What the scripts share: data, scores, timing and the line that says where they ran."""

import platform
import statistics
import time
from importlib import metadata
from pathlib import Path

import numpy as np
import torch
from scipy import ndimage
from skimage import data

import torch_admm as ta
from torch_admm._kernels import waiting


def read_grey(path):
    return ta.read_image(path).pixels / 255


def degrade(sharp, psf, sigma, seed=0):
    """Periodic blur and noise, by SciPy, with the noise's norm δ."""
    noise = sigma * np.random.default_rng(seed).standard_normal(sharp.shape)
    return ndimage.convolve(sharp, np.asarray(psf), mode="wrap") + noise, np.linalg.norm(noise)


def batch(image):
    return torch.tensor(image, dtype=torch.float32)[None, None]


def psnr(x, sharp):
    return -10 * np.log10(np.mean((np.asarray(x, float).reshape(sharp.shape) - sharp) ** 2))


def camera_case(sigma=0.01):
    """The 512² case on which speed is measured."""
    sharp, psf = data.camera() / 255, ta.psf.motion(21, 30).numpy()
    return sharp, psf, degrade(sharp, psf, sigma)[0].astype(np.float32)


def race(contenders, rounds=7):
    """Median seconds of each function. They take turns, so that all meet the same conditions."""
    times = {name: [] for name in contenders}
    for _ in range(rounds + 1):
        for name, run in contenders.items():
            start = time.perf_counter()
            run()
            times[name].append(time.perf_counter() - start)
    return {name: statistics.median(values[1:]) for name, values in times.items()}


def warm_up():
    """glibc maps fresh pages for each large array until it has once freed a larger one.

    Those page faults would slow a bare FFT pair up to threefold, and flatter every ratio.
    """
    torch.empty(8_000_000)
    # Nor should a short race be run in plain torch, for want of compiled kernels.
    waiting.allow()


def report(name, value, target=None, *, at_least=False, unit="×"):
    line = f"{name:<64}{value:8.2f}{unit:<4}"
    if target is not None:
        met = value >= target if at_least else value <= target
        line += f"target {'≥' if at_least else '≤'} {target:<6g}{'met' if met else 'MISSED'}"
    print(line, flush=True)


def describe_machine(*packages):
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    versions = ", ".join(
        f"{name} {metadata.version(name)}" for name in ("torch", "numba", *packages)
    )
    print(f"{(names or [platform.machine()])[0]}, {torch.get_num_threads()} threads; {versions}\n")
