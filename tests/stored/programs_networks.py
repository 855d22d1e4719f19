"""Users' networks under operators other than a blur, as programs that never change.

`python tests/stored/programs_networks.py FILE` stores what they give.
"""

import sys

import torch
from programs import OPERATORS, _pickled, _saved, scene
from programs_1_1 import Softener
from programs_2 import _network

import torch_admm as ta

PRIORS = {"network": _network, "denoiser": lambda: ta.Denoiser(Softener(), 3)}
NAMES = [(operator, prior) for operator in ("mask", "downsample", "matrix") for prior in PRIORS]


def build(operator, prior):
    return ta.ADMM(OPERATORS[operator](), PRIORS[prior](), stop=ta.Fixed(3), learn_rho=True)


def result(layer):
    return layer(layer.operator(scene()), sigma=0.02).detach()


def store(path):
    stored = {}
    for names in NAMES:
        layer = build(*names)
        forms = {
            "pickle": _pickled(layer),
            "saved": _saved(layer),
            "state_dict": layer.state_dict(),
        }
        stored[names] = {**forms, "x": result(layer)}
    torch.save(stored, path)


if __name__ == "__main__":
    store(sys.argv[1])
