"""What release 1.1.0 added, as programs that never change.

`python tests/stored/programs_1_1.py FOLDER`, with that release installed, stores what they give,
after what `programs.py` stores.
"""

import contextlib
import io
import sys
import tempfile
from pathlib import Path

import numpy as np
import programs
import programs_2
import torch
from programs import _pickled, rand, scene
from torch import nn

import torch_admm as ta
from torch_admm._cli import main

PSF = ta.psf.motion(5, 30)


class Fading(ta.AdaptivePrior):
    """A user's adaptive prior."""

    def update(self, v, step):
        share = (1 / (1 + step.k)).reshape(-1, 1, 1, 1).to(v)
        return v.lerp((v.roll(1, -1) + v.roll(1, -2)) / 2, share), ()


class Softener(nn.Module):
    """A user's denoiser."""

    def forward(self, x, sigma):
        share = (5 * sigma).reshape(-1, 1, 1, 1).clamp(max=0.7)
        return x.lerp((x.roll(1, -1) + x.roll(-1, -1) + x.roll(1, -2) + x.roll(-1, -2)) / 4, share)


def picture(channels=3):
    b = ta.Blur(PSF, "unknown")(scene((1, channels, 36, 48)))[0]
    return b + 0.03 * rand(*b.shape, seed=4)


def deconvolved():
    """`deconvolve` with its method and its noise level stated, or with a model."""
    rgb, grey, stated = picture(), picture(1)[0], {"sigma": 0.01}
    line, bell = picture(1)[0, :4].flatten(), ta.psf.gaussian([9], 1.2)
    stack, ball = picture(8)[:, :12, :16], ta.psf.gaussian([3] * 3, 0.7)
    mask = rand(*grey.shape, seed=5) > 0.1
    model = ta.pretrained("photo-1").double()
    return {
        "framelet": ta.deconvolve(grey, PSF, prior="framelet", **stated),
        "colour": ta.deconvolve(rgb, PSF, prior="colour", channel_axis=0, **stated),
        "tv": ta.deconvolve(stack, ball, prior="tv", **stated),
        "stop": ta.deconvolve(grey, PSF, prior="tv", stop=ta.Discrepancy(), sigma=0.02),
        "mask": ta.deconvolve(grey, PSF, prior="framelet", mask=mask, **stated),
        "saturation": ta.deconvolve(grey, PSF, prior="tv", saturation=0.85, **stated),
        "margins": ta.deconvolve(grey.tril(30), PSF, prior="tv", margins=0, **stated),
        "origin": ta.deconvolve(grey, PSF, prior="tv", psf_origin=(1, 1), **stated),
        "steps": ta.deconvolve(line, bell, prior="steps", **stated),
        "smooth": ta.deconvolve(line, bell, prior="smooth", **stated),
        "peaks": ta.deconvolve(line, bell, prior="peaks", **stated),
        "adaptive": ta.deconvolve(grey, PSF, prior=Fading(), stop=ta.Fixed(4), **stated),
        "denoiser": ta.deconvolve(grey, PSF, prior=ta.Denoiser(Softener(), 4), **stated),
        "photo": ta.deconvolve(grey, PSF, model=model, **stated),
        "photo, noise estimated": ta.deconvolve(grey, PSF, model=model),
        "photo, with a mask": ta.deconvolve(grey, PSF, model=model, mask=mask),
    }


def run(line):
    with contextlib.redirect_stdout(io.StringIO()):
        assert main(line.split()) == 0


def commanded():
    """The same through the command."""
    lines = [
        "--prior tv --sigma 0.01",
        "--prior haar --sigma 0.01 --stop 5",
        "--prior sparsity --sigma 0.01 --stop 5 --min 0.1",
        "--prior tv --sigma 1% --linear",
        "--model photo-1",
    ]
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        np.save("b.npy", picture(1)[0].numpy())
        results = {}
        for flags in lines:
            run(f"deblur b.npy --psf motion:5,30 -o x.npy --overwrite {flags}")
            results[flags] = torch.from_numpy(np.load("x.npy"))
        return results


def objects():
    layer = ta.ADMM(ta.Blur(PSF), Fading(), stop=ta.Fixed(3), noise=ta.GaussianNoise(outliers=True))
    layers = {name: make() for name, make in programs_2.LAYERS.items()}
    layers["adaptive"] = layer
    layers["denoiser"] = ta.ADMM(ta.Blur(PSF), ta.Denoiser(Softener(), 3), stop=ta.Fixed(3))
    return {
        "layers": {
            name: (_pickled(each), programs_2.result(each)) for name, each in layers.items()
        },
        "solution": layer.solve(scene(), sigma=0.02),
        "report": ta.deconvolve(picture(1)[0], PSF, prior="tv", sigma=0.01, full_output=True)[1],
    }


def store(folder):
    programs.store(folder)
    # These would repeat the first release's, but for the paths in the pickles.
    layers = torch.load(folder / "layers.pt", weights_only=False)
    torch.save({name: layers[name] for name in list(layers)[::3]}, folder / "layers.pt")
    results = {"deconvolved": deconvolved(), "commanded": commanded()}
    torch.save({**results, **objects()}, folder / "added.pt")


if __name__ == "__main__":
    # By its importable name, which is what the pickles then hold.
    import programs_1_1

    programs_1_1.store(Path(sys.argv[1]))
