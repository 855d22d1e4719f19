"""Fit the emission prior's table on generated scenes, and store it."""

import math

import numpy as np
import torch
from scipy import ndimage, signal

import torch_admm as ta
from scripts.cases import glowing_scenes
from scripts.fits.storing import parser_with_output, write_table
from torch_admm._deconvolution.methods import emission_prior as emission
from torch_admm._noise.levels import NoiseCurve, block_means

# The frame, the PSF, the batch and the boundary. They take turns; periodic ones are the cheapest.
SIZES = (
    ((64, 64), (17, 17), 14, "periodic"),
    ((16, 22, 22), (15, 15, 15), 3, "unknown"),
    ((120, 120), (119, 119), 5, "periodic"),
    ((400,), (61,), 16, "unknown"),
    ((56, 56), (21, 21), 10, "unknown"),
    ((64, 64), (41, 41), 14, "periodic"),
    ((24, 36, 36), (23, 35, 35), 2, "periodic"),
    ((80, 80), (17, 17), 10, "periodic"),
)
# For each trait: its least and usual values, its logarithm's spread, and how many spreads count.
RANGES = (
    (0.1, 100.0, 3.0, 2.5),
    (5e-05, 0.01, 2.0, 2.5),
    (0.01, 0.2, 1.0, 2.5),
    (0.003, 0.1, 1.5, 2.5),
    (0.001, 0.05, 2.0, 2.5),
    (0.0001, 0.05, 3.0, 2.5),
    (1e-06, 0.001, 4.0, 2.5),
    (0.002, 0.05, 1.5, 2.5),
)
TRAITS, HIDDEN, STEPS, KNOTS = len(RANGES) + 1, 14, 24, 4
# In dB for each percent of the light that is gained, lost, or ends in the wrong place.
FLUX_PRICE = 0.02


def sample(frame, size, boundary, rng):
    psf = glowing_scenes.blur(size, rng)
    inside = tuple(slice(k // 2, k // 2 + n) for n, k in zip(frame, size, strict=True))
    margins = [(k // 2, k // 2) for k in size]
    if boundary == "periodic" or rng.random() < 0.5:
        # A wide blur is as often a matter of fine pixels as of a poor instrument.
        zoom = 1 + (size[-1] > 100) * rng.integers(3)
        x = glowing_scenes.scene([n // zoom for n in frame], rng)
        x = ndimage.zoom(x, zoom, order=1)
        x = np.pad(x, margins, "wrap" if boundary == "periodic" else "constant")
    else:
        x = glowing_scenes.scene([n + k - 1 for n, k in zip(frame, size, strict=True)], rng)
    blurred = signal.fftconvolve(x, psf, "valid").clip(0)
    if x[inside].max() < 0.1 * x.max() or not x.any():
        return sample(frame, size, boundary, rng)
    peak = 10 ** rng.uniform(1, 4.2)
    ground = peak * 10 ** rng.uniform(-3.5, -0.8) * (rng.random() < 0.75)
    x, blurred = (v * peak / blurred.max() + ground for v in (x[inside], blurred))
    kind = rng.random()
    gain, read = (
        (1, 0)
        if kind < 0.55
        else (1, 10 ** rng.uniform(0, 1))
        if kind < 0.75
        else (0, 0.3 * peak**0.5)
    )
    b = (rng.poisson(blurred) if gain else blurred) + read * rng.standard_normal(frame)
    x, b, psf = (torch.tensor(v, dtype=torch.float32)[None, None] for v in (x, b, psf))
    error = math.exp(0.15 * rng.standard_normal())
    curve = NoiseCurve(0.0, error * read**2, error * gain)
    traits = emission.traits([b], psf, curve, 0.0 if b.min() >= 0 else -math.inf)
    return (x - traits.floor) / traits.unit, (b - traits.floor) / traits.unit, psf, traits


def first_table():
    """Thresholds that follow the noise, and a ρ₁/ρ₂ that follows the blur and falls."""
    output = torch.zeros(4 + 5 * KNOTS, TRAITS + 1 + HIDDEN)
    knots = output[4:].view(5, KNOTS, -1)
    knots[0, :, TRAITS] = torch.linspace(4, 2.5, KNOTS)
    knots[0, :, 0], knots[0, :, 1] = 0.7, -1.2
    knots[2:, :, TRAITS], knots[2:, :, 0] = -2.5, -1
    output[0, TRAITS], output[1, TRAITS - 2] = -1.5, -0.7
    return {"hidden": 0.4 * torch.randn(HIDDEN, TRAITS + 1), "output": output}


def losses(table, batch, boundary):
    x, b, psf = (torch.cat(part) for part in list(zip(*batch, strict=True))[:3])
    _, _, gain, shift, _, features = map(
        torch.tensor, zip(*(each[3] for each in batch), strict=True)
    )
    tuned = emission.tuning(table, features)
    noise = emission.EmissionNoise(gain, shift, psf, tuned.knee)
    layer = ta.ADMM(prior=emission.EmissionPrior(tuned), stop=ta.Fixed(STEPS))
    error = layer(b, ta.Blur(psf, boundary), noise=noise).clamp(min=0) - x
    decibels = 10 * (error.square().flatten(1).mean(1) / x.flatten(1).var(1)).log10()
    light = x.clamp(min=0).flatten(1).mean(1)
    astray = block_means(block_means(error).abs()).flatten(1).mean(1) / light
    total = error.flatten(1).mean(1).abs() / light
    # Beyond 25 dB nobody sees a gain, and easy scenes would take the whole table.
    visible = 10 * torch.log10(10 ** (decibels / 10) + 0.003)
    return visible + 100 * FLUX_PRICE * (0.3 * astray + total), decibels, total


def main():
    parser = parser_with_output(__doc__)
    parser.add_argument("--steps", type=int, default=1600)
    options = parser.parse_args()
    steps = options.steps
    torch.manual_seed(0)
    rng = np.random.default_rng(0)
    table = {name: values.requires_grad_() for name, values in first_table().items()}
    optimiser = torch.optim.Adam(table.values(), 0.025, betas=(0.85, 0.98))
    annealing = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    table, scores = {"steps": torch.tensor(STEPS), "ranges": torch.tensor(RANGES), **table}, []
    for step in range(1, steps + 1):
        frame, size, count, boundary = SIZES[step % len(SIZES)]
        batch = [sample(frame, size, boundary, rng) for _ in range(count)]
        loss, decibels, flux = losses(table, batch, boundary)
        optimiser.zero_grad()
        loss.mean().backward()
        if torch.nn.utils.clip_grad_norm_(table.values(), 3.0).isfinite():
            optimiser.step()
        annealing.step()
        scores.append([decibels.mean().item(), flux.median().item()])
        if step % 80 == 0 or step == steps:
            print(
                step, "error {:.2f} dB, flux {:.2%}".format(*np.mean(scores[-80:], 0)), flush=True
            )
            write_table(options.output / "emission.json", table)


if __name__ == "__main__":
    main()
