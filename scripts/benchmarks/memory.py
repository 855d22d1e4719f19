"""Peak memory of inference, of deep unrolling and of a 24-megapixel photograph. Needs Linux."""

import contextlib
import io
import json
import multiprocessing
import os
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import torch
from skimage import data

import torch_admm as ta
from scripts.common import describe_machine, psnr, race, report
from torch_admm._cli import main as command

PSF = ta.psf.motion(35, 50)


def in_new_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def megabytes(field):
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) * 1024 / 1e6


def unrolled(steps, train, options):
    """A pass of `steps` steps on 8×256², as a function."""
    layer = ta.ADMM(ta.Blur(PSF, "periodic"), stop=ta.Fixed(steps), learn_rho=train, **options)
    b = torch.rand(8, 1, 256, 256)
    if train:
        return lambda: layer(b, sigma=0.01).square().mean().backward()
    return lambda: layer.solve(b, sigma=0.01)


def added_peak(steps, train, options):
    unrolled(2, train, options)()
    before = megabytes("VmRSS")
    Path("/proc/self/clear_refs").write_text("5")
    unrolled(steps, train, options)()
    return megabytes("VmHWM") - before


def solver_memory():
    # Freed arrays then go straight back to the system, so the peak is that of live tensors.
    os.environ["MALLOC_MMAP_THRESHOLD_"] = "65536"
    few, many = (in_new_process(added_peak, steps, False, {}) for steps in (20, 1000))
    report(f"inference memory at 1000 iterations / at 20 ({few:.0f} MB)", many / few, 1.1)
    variants = {
        "plain autograd": {"backend": "torch"},
        "plain, checkpoint=True": {"backend": "torch", "checkpoint": True},
        "fused": {},
        "fused, checkpoint=True": {"checkpoint": True},
    }
    peaks = {
        name: in_new_process(added_peak, 100, True, options) for name, options in variants.items()
    }
    del os.environ["MALLOC_MMAP_THRESHOLD_"]
    times = race(
        {name: unrolled(100, True, options) for name, options in variants.items()}, rounds=3
    )
    for name in list(variants)[1:]:
        limits = (0.25, 1.6) if "checkpoint" in name else (None, None)
        label = f"100 steps, {name} / plain autograd"
        report(
            f"{label}: peak ({peaks[name]:.0f} MB)",
            peaks[name] / peaks["plain autograd"],
            limits[0],
        )
        report(f"{label}: time", times[name] / times["plain autograd"], limits[1])


def photograph(height, width):
    """A mosaic of one photograph, and its blurred 8-bit version."""
    sharp = data.coffee()
    sharp = np.pad(
        sharp, [(0, height - len(sharp)), (0, width - sharp.shape[1]), (0, 0)], "symmetric"
    )
    blurred = ta.Blur(PSF)(torch.tensor(sharp).permute(2, 0, 1)[None].float())[0].permute(1, 2, 0)
    return sharp, (blurred + torch.randn(blurred.shape)).round().clamp(0, 255).byte().numpy()


def deblur_file(folder, name, *more):
    """Seconds for a file, once the kernels are loaded, and the process's peak in GB."""
    for source in ("warm", name):
        flags = ["--psf", "motion:35,50", "-o", f"{folder}/out.png", "--overwrite", "--json"]
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            command(["deblur", f"{folder}/{source}.png", *flags, *more])
    return json.loads(printed.getvalue())["seconds"], megabytes("VmHWM") / 1000


def large_photographs():
    sizes = {"warm": (400, 600), "small": (1265, 1897), "large": (4000, 6000)}
    with tempfile.TemporaryDirectory() as folder:
        for name, size in sizes.items():
            ta.write_image(
                f"{folder}/{name}.png", ta.Picture(photograph(*size)[1], "YXS", np.uint8, "rgb")
            )
        (small, _), (large, peak) = (
            in_new_process(deblur_file, folder, n) for n in ("small", "large")
        )
        hot = ta.read_image(f"{folder}/large.png")
        hot.pixels[np.random.default_rng(0).random(hot.pixels.shape, "f4") < 1e-4] = 255
        ta.write_image(f"{folder}/hot.png", hot)
        (seconds, model_peak), (hot_seconds, _) = (
            in_new_process(deblur_file, folder, name, "--model", "photo")
            for name in ("large", "hot")
        )
    report(
        f"24 megapixels, the model and hot pixels ({hot_seconds:.0f} s) / without",
        hot_seconds / seconds,
        1.5,
    )
    report(f"24 megapixels with the photo model ({seconds:.0f} s)", model_peak, 2.5, unit=" GB")
    report(f"24 megapixels of RGB ({large:.0f} s), whole process", peak, 2.5, unit=" GB")
    report("time per pixel at 24 / at 2.4 megapixels", large / small / 10, 1.3)
    sharp, blurred = photograph(*sizes["small"])
    whole, tiled = (
        psnr(ta.deconvolve(blurred, PSF, channel_axis=-1, tile=tile) / 255, sharp / 255)
        for tile in (2000, None)
    )
    report("PSNR lost to tiling", whole - tiled, 0.1, unit=" dB")


if __name__ == "__main__":
    torch.manual_seed(0)
    describe_machine()
    solver_memory()
    large_photographs()
