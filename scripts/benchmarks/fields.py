"""Blur that varies over the frame, bursts of frames, and lensless cameras."""

import argparse
import resource
import subprocess
import sys
import time

import numpy as np
import torch
from scipy import ndimage

import torch_admm as ta
from scripts.cases import field as cases
from scripts.cases import lensless as lensless_cases
from scripts.common import batch, describe_machine, psnr, race, report, warm_up

SIZES = {"256²": (256, 256), "5 megapixels": (1944, 2592)}


def large_scene(shape):
    scene = cases.scenes()["astronaut"]
    return np.pad(scene, [(0, length - 256) for length in shape], "symmetric").astype(np.float32)


def quality():
    model = ta.pretrained("photo")
    print("dB at σ = 0.005: input, middle PSF, grid, as if uniform, grid with the photo model")
    for name, field in cases.FIELDS.items():
        rows = []
        for x in cases.scenes().values():
            b, psfs = cases.noisy(cases.captured(x, field), 0.005).astype("f"), cases.grid(field, 9)
            with cases.quietly():
                middle = ta.deconvolve(b, psfs[4, 4])
            ours, net = (ta.deconvolve(b, ta.VaryingBlur(psfs), model=m) for m in (None, model))
            squares = [(each - x) ** 2 for each in (b, middle, ours)]
            squares += [cases.as_if_uniform(x, field, 0.005), (net - x) ** 2]
            rows.append([cases.decibels(each) for each in squares])
        means, worst = np.mean(rows, 0), min(row[2] - row[3] for row in rows)
        print(f"{name:14}", *(f"{v:6.1f}" for v in means), f"  worst gap {worst:+.2f}", flush=True)
    image, psfs, places, fluxes = cases.star_field()
    for name, psf in (("middle PSF", psfs[4, 4]), ("grid", ta.VaryingBlur(psfs))):
        shares = cases.measured_fluxes(ta.deconvolve(image, psf), places) / fluxes
        print(f"Star fluxes with the {name}: {shares.min():.3f} to {shares.max():.3f}")


def frames_of(x, psfs, sigma, factor=1):
    shifts = [(0, 0), *np.random.default_rng(0).uniform(-5, 5, (len(psfs) - 1, 2))]
    moved = (ndimage.shift(x, shift, order=5, mode="mirror") for shift in shifts)
    blurred = (
        cases.blurred(each, psf)[::factor, ::factor] for each, psf in zip(moved, psfs, strict=True)
    )
    frames = [cases.noisy(each, sigma, seed) for seed, each in enumerate(blurred)]
    return np.array(frames, np.float32), np.divide(shifts, factor)


def shakes():
    generator = torch.Generator().manual_seed(0)
    return [ta.psf.random(21, generator=generator).numpy() for _ in range(4)]


def bursts():
    print("dB: one frame, the best of four; all four; the largest error of a shift, in pixels")
    fine = ta.psf.gaussian(7, 0.65).numpy()
    for name, psfs, sigma, factor in (
        ("shaken", shakes(), 0.02, 1),
        ("aliased", [fine] * 4, 0.005, 2),
    ):
        rows, options = [], {"factor": factor, "psf_origin": "centre"}
        for x in cases.scenes().values():
            frames, shifts = frames_of(x, psfs, sigma, factor)
            merged, found = ta.deconvolve(frames, psfs, frame_axis=0, full_output=True, **options)
            alone = [
                (
                    ta.deconvolve(frame, psf, **options)
                    - ndimage.shift(x, factor * at, order=5, mode="mirror")
                )
                ** 2
                for frame, psf, at in zip(frames, psfs, shifts, strict=True)
            ]
            best, together = max(map(cases.decibels, alone)), cases.decibels((merged - x) ** 2)
            rows.append((best, together, abs(found.shifts - shifts).max()))
        best, together, _ = np.mean(rows, 0)
        print(f"{name:14}{best:6.1f}{together:6.1f}{np.max(rows, 0)[2]:6.2f}", flush=True)


def lensless():
    print("dB, steps and seconds at 128²: the scene ends; the same by CG; an unknown boundary")
    x = batch(cases.scenes()["astronaut"][::2, ::2])
    for name, draw in lensless_cases.PSFS.items():
        psf = torch.tensor(draw(128, np.random.default_rng(1)), dtype=torch.float32)
        camera = ta.Blur(psf / psf.sum(), "zero")
        sigma = 0.005 * float(camera(x).std())
        b, line = batch(cases.noisy(camera(x)[0, 0].numpy(), sigma)), f"{name:14}"
        for operator in (
            camera,
            ta.LinearOperator(camera, camera.adjoint),
            ta.Blur(camera.psf, "unknown"),
        ):
            started = time.perf_counter()
            found = ta.ADMM(operator).solve(b, sigma=sigma)
            seconds = time.perf_counter() - started
            line += f"{psnr(found.x, x.numpy()):8.1f}{int(found.iterations):4}{seconds:6.2f}"
        print(line, flush=True)


def varying_image(shape, nodes):
    """One strip is repeated, so that making it sets no peak of memory."""
    psfs, scene = cases.grid(cases.FIELDS["defocus"], nodes)[:, :1], large_scene((shape[0], 256))
    strip = ta.VaryingBlur(psfs)(batch(scene))[0, 0].numpy()
    image, rng = np.tile(strip, -(-shape[1] // 256))[:, : shape[1]].copy(), np.random.default_rng(0)
    for row in image:
        row += 0.005 * rng.standard_normal(len(row), np.float32)
    return image, ta.VaryingBlur(np.repeat(psfs, nodes, 1))


def speed():
    for name, shape in SIZES.items():
        (image, blur), psfs = varying_image(shape, 9), shakes()
        psf, frames = blur.psfs[4, 4].numpy(), frames_of(large_scene(shape), psfs, 0.02)[0]
        uniform = cases.noisy(cases.blurred(large_scene(shape), psf), 0.005).astype(np.float32)
        centred = {"psf_origin": "centre"}
        times = race(
            {
                "grid": lambda b=image, A=blur: ta.deconvolve(b, A),
                "one PSF": lambda b=uniform, h=psf: ta.deconvolve(b, h),
                "four": lambda b=frames, h=psfs, o=centred: ta.deconvolve(b, h, frame_axis=0, **o),
                "one": lambda b=frames[0], h=psfs[0], o=centred: ta.deconvolve(b, h, **o),
            },
            rounds=5 if shape[0] < 1000 else 1,
        )
        report(f"A 9 × 9 grid over one PSF, {name}", times["grid"] / times["one PSF"], 10)
        report(f"Four frames over one, {name}", times["four"] / times["one"], 4)


def memory():
    for shape, nodes in (
        ((1024, 1024), 3),
        ((1024, 1024), 9),
        ((1024, 1024), 33),
        ((4000, 6000), 9),
    ):
        command = [sys.executable, __file__, "--peak", *map(str, (*shape, nodes))]
        peak = float(subprocess.run(command, capture_output=True, text=True, check=True).stdout)
        report(f"Peak memory, {shape[0]} × {shape[1]} with {nodes}² nodes", peak, 2.5, unit="GB")


PARTS = {part.__name__: part for part in (quality, bursts, lensless, speed, memory)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS), help=", ".join(PARTS))
    parser.add_argument("--peak", nargs=3, type=int, help=argparse.SUPPRESS)
    options = parser.parse_args()
    warm_up()
    if options.peak:
        ta.deconvolve(*varying_image(options.peak[:2], options.peak[2]))
        print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9)
    else:
        describe_machine()
        for name in options.parts:
            PARTS[name]()
