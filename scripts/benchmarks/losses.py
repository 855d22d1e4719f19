"""Fine-tune with each loss, and compare with the same run when it is told the sharp images."""

import argparse
import functools
import time
from pathlib import Path

import torch

import torch_admm as ta
from scripts.benchmarks.training import drawn, psnr
from scripts.cases import training as scenes
from scripts.common import describe_machine, read_grey, report, warm_up
from torch_admm._training.optimisers import Optimisers

GAIN = 0.02
# The scene, its operator and its noise.
CASES = {
    "codes": (scenes.code, lambda: ta.Blur(ta.psf.disk(4).float()), {"sigma": 0.04}),
    "rings": (scenes.rings, lambda: ta.Blur(ta.psf.gaussian(13, 1.6).float()), {"sigma": 0.015}),
    "glow": (scenes.glow, lambda: ta.Blur(ta.psf.gaussian(13, 1.6).float()), {"sigma": 0.015}),
    "holes": (scenes.code, lambda: ta.Mask(torch.rand(48, 48) < 0.3), {"sigma": 0.01}),
    "photons": (
        scenes.rings,
        lambda: ta.Blur(ta.psf.gaussian(9, 1).float()),
        {"noise": ta.PoissonNoise(GAIN)},
    ),
}
K_SPACE_NOISE, NO_NOISE = 0.02, 0.001


def measured(sharp, operator, sigma=None, noise=None):
    b = operator(sharp)
    return GAIN * torch.poisson(b / GAIN) if noise else b + sigma * torch.randn_like(b)


def fine_tuned(name, loss, steps, rate=0.1):
    """With the optimiser of `torch-admm train`. Returns the minutes too."""
    model, start = ta.pretrained(name).requires_grad_(), time.perf_counter()
    optimisers = Optimisers(model, rate, steps, fine_tuning=True)
    for _ in range(steps):
        loss(model).backward()
        optimisers.step()
    return model.requires_grad_(False), (time.perf_counter() - start) / 60


def compare(title, name, sharp, unseen, operator, told, batch, steps):
    """Both runs see the same measurements, whose noise is drawn once."""
    b, probes = (measured(x, operator, **told) for x in (sharp, unseen))

    def score(model):
        return psnr(torch.cat([model(b, operator, **told) for b in probes.split(batch)]), unseen)

    def with_truth(model):
        chosen = torch.randint(len(b), (batch,))
        error = model(b[chosen], operator, **told) - sharp[chosen]
        return error.square().flatten(1).mean(1).log10().mean()

    def without(model):
        chosen = torch.randint(len(b), (batch,))
        # On the scale of the other loss, for the optimiser limits a gradient's length.
        return 10 ** (start / 10) * ta.losses.SelfSupervised()(model, b[chosen], operator, **told)

    report(f"{title}: the {name} model", start := score(ta.pretrained(name)), unit=" dB")
    gains = []
    for kind, loss in (("pairs", with_truth), ("measurements", without)):
        model, minutes = fine_tuned(name, loss, steps)
        gains.append(score(model) - start)
        report(f"{title}: from {kind}, in {minutes:.1f} min", start + gains[-1], unit=" dB")
    report(f"{title}: share of the gain", 100 * gains[1] / gains[0], 70, at_least=True, unit="%")


def brains(data):
    def read(paths):
        return torch.stack([torch.tensor(read_grey(path)).float()[None] for path in sorted(paths)])

    folder = data / "brain"
    mask = read([folder / "radial_20.png"])[0, 0] > 0
    return read(folder.glob("training/*.png")), read(folder.glob("test/*.png")), mask


scanner = functools.partial(ta.FourierSampling, domain="real", centred=False)


def sharp_brains(data, steps):
    """On crops, under every other row and column of the mask, which keeps its density."""
    sharp, unseen, mask = brains(data)
    small, side = scanner(mask[::2, ::2]), len(mask) // 2
    crops = sharp.unfold(2, side, 3).unfold(3, side, 3)[:, 0]
    busyness = crops.diff().abs().mean((3, 4))

    def loss(model):
        chosen = torch.unravel_index(busyness.flatten().multinomial(2), busyness.shape)
        x = crops[chosen][:, None]
        x = x.flip(3) if torch.rand(()) < 0.5 else x
        error = model(small(x), small, sigma=NO_NOISE) - x
        return error[..., 3:-3, 3:-3].square().mean().log10()

    def score(model):
        whole = scanner(mask)
        results = [model(whole(x), whole, sigma=NO_NOISE) for x in unseen.split(1)]
        return psnr(torch.cat(results).clamp(0, 1), unseen)

    model, minutes = fine_tuned("general", loss, steps, 0.2)
    report(f"sharp brains, in {minutes:.1f} min", score(model), 39, at_least=True, unit=" dB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=[*CASES, "k-space", "sharp-brains"])
    parser.add_argument("--steps", type=int, required=True)
    parser.add_argument("--data", type=Path, help="the benchmark data, for the last two cases")
    options = parser.parse_args()
    describe_machine()
    warm_up()
    torch.manual_seed(0)
    if options.case in CASES:
        scene, operator, told = CASES[options.case]
        sharp, unseen = drawn(scene, 48, 1000, 0), drawn(scene, 48, 32, 1)
        compare(options.case, "photo", sharp, unseen, operator(), told, 4, options.steps)
    elif options.data is None:
        parser.error(f"{options.case} needs --data")
    elif options.case == "k-space":
        sharp, unseen, mask = brains(options.data)
        told = {"sigma": K_SPACE_NOISE}
        compare("k-space", "general", sharp, unseen, scanner(mask), told, 1, options.steps)
    else:
        sharp_brains(options.data, options.steps)
