"""Programs written against a release. They use its public names alone, and never change.

`python tests/stored/programs.py FOLDER`, with that release installed, stores what they give.
"""

import argparse
import dataclasses
import functools
import inspect
import io
import json
import sys
import tempfile
from pathlib import Path

import numpy as np
import torch
from torch import nn

import torch_admm as ta

SHAPE = (2, 2, 10, 12)


def rand(*shape, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).random(shape))


def scene(shape=SHAPE):
    """Blocks with a little texture."""
    coarse = rand(*shape[:-2], shape[-2] // 2, shape[-1] // 4, seed=9)
    return coarse.repeat_interleave(2, -2).repeat_interleave(4, -1) + 0.02 * rand(*shape, seed=8)


class Differences(ta.Prior):
    """A user's prior."""

    def forward(self, x):
        return torch.stack([x - x.roll(1, -1), x - x.roll(1, -2)], 1)

    def adjoint(self, y):
        return y[:, 0] - y[:, 0].roll(-1, -1) + y[:, 1] - y[:, 1].roll(-1, -2)

    def prox(self, v, rho):
        return v - v.clamp(-1 / rho, 1 / rho)


def smoother():
    """A user's module as the y-update."""
    network = nn.Conv2d(2, 2, 3, padding=1, groups=2).double()
    network.weight.data, network.bias.data = rand(2, 1, 3, 3) / 5, rand(2) / 10
    return network


def _psf():
    return rand(3, 4) / 6


def _mask():
    return rand(*SHAPE[2:], seed=1) > 0.2


OPERATORS = {
    "blur": lambda: ta.Blur(_psf()),
    "learned blur": lambda: ta.Blur(nn.Parameter(_psf())),
    "unknown boundary": lambda: ta.Blur(_psf(), "unknown"),
    "identity": lambda: ta.Identity(),
    "mask": lambda: ta.Mask(_mask()),
    "downsample": lambda: ta.Downsample(_psf(), 2),
    "matrix": lambda: ta.Matrix(rand(9, 12) - 0.3),
    "sparse matrix": lambda: ta.Matrix((rand(9, 12) * (rand(9, 12, seed=3) > 0.4)).to_sparse()),
    "masked blur": lambda: ta.Mask(_mask()) @ ta.Blur(_psf()),
    "function": lambda: ta.LinearOperator(nn.AvgPool2d(2), input_shape=SHAPE[1:]),
    "fourier": lambda: ta.LinearOperator(
        functools.partial(torch.fft.rfft2, norm="ortho"), input_shape=SHAPE[1:]
    ),
}
PRIORS = {
    "tv": lambda: ta.TotalVariation(),
    "anisotropic tv": lambda: ta.TotalVariation(False, couple_channels=True, spacing=(2, 1)),
    "sparsity": lambda: ta.Sparsity(0.01),
    "haar": lambda: ta.Framelet("haar", 2, weights=nn.Parameter(rand(2))),
    "linear": lambda: ta.Framelet(isotropic=True, couple_channels=True),
    "subclass": lambda: Differences(nu=0.01),
    "module": smoother,
}
SETTINGS = {
    "paper": lambda: {"rho1": 50, "rho2": 5},
    "discrepancy": lambda: {"stop": ta.Discrepancy(1.1, 200), "learn_rho": True},
    "gcv": lambda: {"stop": ta.GCV(100), "learn_rho": True},
    "tolerance": lambda: {"stop": ta.Tolerance(1e-2), "rho1": 200, "rho2": 10},
    "weight": lambda: {"weight": nn.Parameter(rand(1) / 20), "stop": ta.Fixed(6)},
    "bounds": lambda: {"bounds": (0.2, 0.8), "stop": ta.Fixed(5), "learn_rho": True},
    "checkpoint": lambda: {
        "checkpoint": True,
        "stop": ta.Fixed(5),
        "rho1": 50 * rand(2),
        "rho2": 4,
        "cg": ta.ConjugateGradient(1e-9, 300, False),
    },
    "learned": lambda: {"stop": ta.Fixed(4), "learn_rho": True},
}
# Each operator, each prior and each rule at least once.
LAYERS = [
    *((name, "tv", "learned") for name in OPERATORS),
    *(("blur", name, "learned") for name in PRIORS if name != "tv"),
    *(
        (operator, "tv", name)
        for operator in ("blur", "unknown boundary", "masked blur")
        for name in SETTINGS
        if name != "learned"
    ),
]


def build(operator, prior, settings):
    return ta.ADMM(OPERATORS[operator](), PRIORS[prior](), **SETTINGS[settings]())


def outputs(layer, b, settings):
    """With σ given, and with it estimated where the rule can do without."""
    levels = [0.02] if settings in ("paper", "discrepancy") else [0.02, None]
    return [layer(b, sigma=sigma).detach() for sigma in levels]


def deconvolved():
    """`deconvolve` with nothing left to its defaults."""
    psf = ta.psf.motion(5, 30)
    image = ta.Blur(psf, "unknown")(scene((1, 2, 24, 64)))[0]
    image = image + 0.02 * rand(*image.shape, seed=4)
    explicit = {"sigma": 0.01, "prior": ta.TotalVariation(), "stop": ta.Fixed(6), "channel_axis": 0}
    model = ta.ADMM(stop=ta.Fixed(4), learn_rho=True)
    model.log_rho.data = rand(4, 2)
    return {
        "unknown": ta.deconvolve(image, psf, **explicit),
        "periodic": ta.deconvolve(image, psf, boundary="periodic", **explicit),
        "bounds": ta.deconvolve(image, psf, bounds=(0.2, 0.8), **explicit),
        "tiles": ta.deconvolve(image, psf, tile=32, **explicit),
        "model": ta.deconvolve(image, psf, model=model, channel_axis=0),
    }


def signatures():
    """Each public callable's parameters, as [name, kind, default]."""
    found = {name: getattr(ta, name) for name in ta.__all__}
    for prefix, module in [item for item in found.items() if inspect.ismodule(item[1])]:
        del found[prefix]
        found.update({f"{prefix}.{name}": getattr(module, name) for name in module.__all__})
    del found["ConvergenceWarning"]
    for name, kind in list(found.items()):
        for method in ("forward", "adjoint", "solve", "prox", "symbol", "reset_parameters"):
            if inspect.isclass(kind) and hasattr(kind, method):
                found[f"{name}.{method}"] = getattr(kind, method)
    return {
        name: [
            [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
            for p in inspect.signature(function).parameters.values()
        ]
        for name, function in found.items()
    }


def flags():
    """Each command's flags, with the number of values, the choices and the default."""
    from torch_admm._cli.arguments import parser

    (commands,) = (a for a in parser()._actions if isinstance(a, argparse._SubParsersAction))
    return {
        f"{name} {flag}": {
            "values": action.nargs,
            "required": action.required,
            "choices": action.choices and list(action.choices),
            "default": repr(action.default),
        }
        for name, command in commands.choices.items()
        for action in command._actions
        for flag in action.option_strings or [action.dest]
    }


def _pickled(value):
    file = io.BytesIO()
    torch.save(value, file)
    return file.getvalue()


def _saved(layer):
    with tempfile.TemporaryDirectory() as folder:
        try:
            ta.save(layer, Path(folder, "layer.pt"))
        except TypeError:  # It holds a user's code.
            return None
        return Path(folder, "layer.pt").read_bytes()


def _stored_layer(names):
    layer = build(*names)
    if layer.log_rho is not None:
        layer.log_rho.data = rand(*layer.log_rho.shape, seed=2).float() - 0.5
    b = layer.operator(scene()).detach()
    b = b + 0.06 * (rand(*b.shape, seed=4) - 0.5)
    return {
        "pickle": _pickled(layer),
        "saved": _saved(layer),
        "state_dict": layer.state_dict(),
        "b": b,
        "x": outputs(layer, b, names[2]),
    }


def _other_objects():
    """What else ends up in a user's pickle."""
    layer, steps = build("blur", "tv", "learned"), []
    solution = layer.requires_grad_(False).solve(scene(), sigma=0.02, callback=steps.append)
    picture = ta.Picture(np.ones((2, 3), np.uint8), "YX", np.dtype(np.uint8))
    return {
        "model": nn.Sequential(smoother(), layer),
        "solution": solution,
        "progress": steps[-1],
        "picture": dataclasses.replace(picture, spacing=(2.0, 1.0, 1.0)),
        "named": [getattr(ta, name) for name in ta.__all__ if name not in ("psf", "losses")],
    }


def store(folder):
    folder.mkdir()
    interface = {"signatures": signatures(), "flags": flags()}
    for name, rows in interface.items():
        lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(row)}" for key, row in rows.items())
        (folder / f"{name}.json").write_text(f"{{\n{lines}\n}}\n")
    torch.save({", ".join(names): _stored_layer(names) for names in LAYERS}, folder / "layers.pt")
    torch.save(deconvolved(), folder / "deconvolved.pt")
    torch.save(_other_objects(), folder / "objects.pt")


if __name__ == "__main__":
    # By its importable name, which is what the pickles then hold.
    import programs

    programs.store(Path(sys.argv[1]))
