"""Train the two networks of `estimate_psf` on a folder of sharp photographs.

Batches go from coarse to fine on the networks' own guesses, and each step is trained to lower the
error of a restoration with its PSF. Several batches take turns, so that the scales are mixed.
"""

import math
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F

from scripts.cases.blind import random_case
from scripts.fits.storing import parser_with_output
from torch_admm._blind import errors, latent, pyramid
from torch_admm._blind.refiner import Refiner, central_lags, gradients
from torch_admm._common import fourier
from torch_admm._files.folders import images_in
from torch_admm._noise.estimate import in_flat_regions
from torch_admm._training.sources import pixels_of

# (side, largest PSF, batch size, share of the batches)
SHAPES = ((128, 27, 6, 0.3), (176, 41, 4, 0.4), (240, 59, 3, 0.25), (352, 85, 2, 0.05))
# Parametric PSFs serve the regular blurs too, so shake gets most of the training.
KINDS = {"shake": 0.36, "walk": 0.36, "motion": 0.08, "disk": 0.07, "gaussian": 0.07, "none": 0.06}
SCENES = {"photograph": 0.9, "night": 0.05, "graphic": 0.05}
TURNS, RATE, FLOOR = 10, 1.5e-3, 0.002


def losses(refiner, images, rng):
    """The loss of the PSF and of the gradients, for each step of one batch."""
    side, limit, count, _ = SHAPES[rng.choice(len(SHAPES), p=[shape[3] for shape in SHAPES])]
    extents = 4 + (0.85 * limit - 4) * rng.random() ** 0.6 * rng.uniform(0.4, 1, count)
    cases = [
        random_case(images, side, extent, rng, kinds=KINDS, scenes=SCENES) for extent in extents
    ]
    b, sharp = (torch.stack([getattr(c, name) for c in cases])[:, None] for name in ("b", "sharp"))
    trusted = 1 - F.max_pool2d((b > 0.99).float(), 3, 1, 1)
    top = pyramid.finest(b, trusted, in_flat_regions(b).clamp(min=0.001), limit)
    unit = top.b.std((1, 2, 3), keepdim=True) / b.std((1, 2, 3), keepdim=True).clamp(min=1e-6)
    psf = None
    for steps in range(pyramid.depth(limit), -1, -1):
        level, truth = top.coarser(steps), top._replace(b=sharp * unit).coarser(steps).b
        psf = (
            pyramid.point(level.limit, b)
            if psf is None
            else pyramid.at_finer_scale(psf, level.limit)
        )
        whole, grid = latent.padded_frame(level, psf.shape[-1]), 2 * level.limit + 10
        true = torch.cat([errors.spectrum(c.psf[None, None], grid, level.scale) for c in cases])
        scene = level.sigma, slope_power(truth, grid)
        best = errors.wiener_error(true, true, *scene)[0]
        calls = 3 if steps else int(rng.integers(3, 6))
        for call in range(calls):
            shift = errors.wiener_error(errors.spectrum(psf, grid), true, *scene)[1]
            psf, (whole, _, _), bet = refiner(level, whole, psf, call / (calls - 1))
            error = errors.wiener_error(errors.spectrum(psf, grid), true, *scene)[0]
            yield ((error + FLOOR) / (best + FLOOR)).log().mean(), misread(bet, truth, shift), steps
            psf = pyramid.boxed(psf.detach())


def slope_power(truth, side):
    """The smoothed power spectrum of each scene's gradients, on a grid of that side."""
    slopes = F.pad(gradients(truth)[..., :-1, :-1], (0, side, 0, side))
    power = fourier.power(fourier.rfft(slopes)).sum(1, keepdim=True) / truth[0].numel()
    lags = central_lags(fourier.irfft(power + 0j, slopes.shape[2:]), side)
    taper = (-(pyramid.offsets(side, lags) / (side / 7)).square() / 2).exp()
    return fourier.transfer(lags * taper[:, None] * taper, [side] * 2).real.clamp(min=1e-5)


def misread(bet, truth, shift):
    down, across = fourier.frequencies(truth)
    turns = down * shift[:, 0, None, None, None] + across * shift[:, 1, None, None, None]
    true = gradients(fourier.multiply(truth, torch.exp(-2j * math.pi * turns)))
    margin = 1 + truth.shape[-1] // 12
    squares = (bet - true)[..., margin:-margin, margin:-margin].square()
    return (squares.mean((1, 2, 3)) + 0.002).log().mean()


def endless(refiner, images, rng):
    while True:
        yield from losses(refiner, images, rng)


def main():
    parser = parser_with_output(__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--steps", type=int, default=25000)
    parser.add_argument("--bfloat16", action="store_true", help="faster where the hardware has it")
    parser.add_argument("--checkpoint", type=Path, help="keep the state here, and go on from it")
    options = parser.parse_args()
    torch.manual_seed(0)
    # The faint parts of a PSF reach numbers so small that the processor slows on them.
    torch.set_flush_denormal(True)
    refiner = Refiner()
    refiner.precision = torch.bfloat16 if options.bfloat16 else None
    images = [pixels_of(path).mean(0) for path in images_in(options.folder)]
    named = dict(refiner.named_parameters())
    inner = [named.pop(name) for name in list(named) if "firsts" in name or "seconds" in name]
    optimisers = [
        torch.optim.Muon(inner, RATE, weight_decay=0.02, adjust_lr_fn="match_rms_adamw"),
        torch.optim.Adam(named.values(), RATE, betas=(0.9, 0.99), foreach=True),
    ]
    done, stateful = 0, (refiner, *optimisers)
    if options.checkpoint and options.checkpoint.exists():
        done, states = torch.load(options.checkpoint)
        for part, state in zip(stateful, states, strict=True):
            part.load_state_dict(state)
    rng = np.random.default_rng(done)
    batches, seen = [endless(refiner, images, rng) for _ in range(TURNS)], []
    for step in range(done + 1, options.steps + 1):
        loss, guide, scale = next(batches[step % TURNS])
        # The gradients are a far denser signal than the PSF, and teach the first layers sooner.
        (loss + 0.3 * guide).backward()
        seen += [loss.item()] * (scale == 0)
        if step % 2 == 0:
            if torch.nn.utils.clip_grad_norm_(refiner.parameters(), 0.5).isfinite():
                for optimiser in optimisers:
                    optimiser.param_groups[0]["lr"] = RATE * min(
                        step / 100, 1 - step / options.steps
                    )
                    optimiser.step()
            refiner.zero_grad()
        if step % 500 == 0 or step == options.steps:
            print(f"{step}: {4.343 * np.mean(seen):.2f} dB under the true PSF", flush=True)
            torch.save(refiner.state_dict(), options.output / "refiner.pt")
            if options.checkpoint:
                torch.save((step, [part.state_dict() for part in stateful]), options.checkpoint)
            seen.clear()


if __name__ == "__main__":
    main()
