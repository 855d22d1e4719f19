"""What release 1.2.0 added, as programs that never change.

`python tests/stored/programs_1_2.py FOLDER`, with that release installed, stores what they give,
after what `programs.py` stores.
"""

import contextlib
import sys
import tempfile
from pathlib import Path

import programs
import programs_1_1
import programs_2
import torch
from programs import SHAPE, _mask, _pickled, _psf, _saved, rand, scene
from torch import nn

import torch_admm as ta

TRAINING = "train --size 32 --batch-size 4 --depth 3 --psf motion:7,20 --steps 4"


def _filled(network):
    for seed, (name, parameter) in enumerate(network.double().named_parameters()):
        if name != "schedule":
            parameter.data = (rand(*parameter.shape, seed=seed) - 0.5) / 5
    return network


def _small():
    return rand(3, 3, seed=6) / 4


OPERATORS = {
    "zero": lambda: ta.Blur(_psf(), "zero"),
    "lensless": lambda: ta.Blur(_psf(), "zero", extent=SHAPE[2:], sensor=(12, 14)),
    "varying": lambda: ta.VaryingBlur(rand(2, 2, 3, 3) / 4),
    "varying, unknown": lambda: ta.VaryingBlur(nn.Parameter(rand(2, 2, 3, 3) / 4), "unknown"),
    "enlarging": lambda: ta.Downsample(_small(), 2, "unknown"),
    "uneven enlarging": lambda: ta.Downsample(_psf(), 3, size=SHAPE[2:]),
    "k-space": lambda: ta.FourierSampling(_mask(), domain="real", centred=False),
    "frames": lambda: ta.Stack([ta.Blur(_psf()), ta.Identity()], [0.01, 0.03]),
    "real frames": lambda: ta.Stack([ta.Blur(_psf(), "unknown"), ta.Blur(_small(), "unknown")]),
    "sensors": lambda: ta.Stack(
        [ta.Mask(_mask()), ta.Downsample(_psf(), 2)], input_shape=SHAPE[1:]
    ),
    "mask": lambda: ta.Mask(_mask()),
}
PRIORS = {
    "tv": ta.TotalVariation,
    "framelet": ta.Framelet,
    "network": programs_2._network,
    "bands": lambda: _filled(ta.NetworkPrior(3, 4, channels=2)),
    "general": lambda: _filled(ta.GeneralPrior(3, 4)),
}
NAMES = [
    *((operator, "tv") for operator in OPERATORS if operator != "mask"),
    ("zero", "framelet"),
    ("enlarging", "network"),
    ("varying", "bands"),
    ("mask", "general"),
]


def build(operator, prior):
    return ta.ADMM(OPERATORS[operator](), PRIORS[prior](), stop=ta.Fixed(3), learn_rho=True)


def result(layer):
    b = layer.operator(scene()).detach()
    return layer(b + 0.05 * rand(*b.shape, seed=4), sigma=0.02).detach()


def _stored_layer(names):
    layer = build(*names)
    layer.log_rho.data = rand(3, 2, seed=2).float() - 0.5
    forms = {"pickle": _pickled(layer), "saved": _saved(layer), "state_dict": layer.state_dict()}
    return {**forms, "x": result(layer)}


def objects():
    """What else ends up in a user's pickle."""
    frames, losses = programs_1_1.picture(1).repeat(2, 1, 1), ta.losses
    options = {"prior": "tv", "sigma": 0.01, "frame_axis": 0, "full_output": True}
    return {
        "report": ta.deconvolve(frames, programs_1_1.PSF, **options)[1],
        "losses": [getattr(losses, name)() for name in losses.__all__],
    }


def _store_checkpoint(path):
    """The one after two of four steps."""
    from torch_admm._training import loop

    def write(_, layer, training):
        write_archive(path if training["step"] == 2 else "model.pt", layer, training=training)

    write_archive, loop.write_archive = loop.write_archive, write
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        programs_1_1.run(f"{TRAINING} --save-every 2")


def store(folder):
    programs.store(folder)
    layers = torch.load(folder / "layers.pt", weights_only=False)
    torch.save({name: layers[name] for name in list(layers)[1::3]}, folder / "layers.pt")
    added = {"layers": {names: _stored_layer(names) for names in NAMES}, **objects()}
    torch.save(added, folder / "added.pt")
    _store_checkpoint(folder / "checkpoint.pt")


if __name__ == "__main__":
    # By its importable name, which is what the pickles then hold.
    import programs_1_2

    programs_1_2.store(Path(sys.argv[1]).resolve())
