"""What format 2 added, as programs that never change: noise models, networks, a complex x.

`python tests/stored/programs_2.py FILE` stores what they give.
"""

import sys

import torch
from programs import OPERATORS, _pickled, _saved, rand, scene
from torch import nn

import torch_admm as ta


def _network():
    network = ta.NetworkPrior(2, 4).double()
    for seed, parameter in enumerate(network.unet.parameters()):
        parameter.data = (rand(*parameter.shape, seed=seed) - 0.5) / 5
    for parameter in (network.step_codes, *network.level_code.parameters()):
        parameter.data = rand(*parameter.shape) - 0.5
    return network


def _layer(operator="unknown boundary", prior=None, **options):
    return ta.ADMM(OPERATORS[operator](), prior, stop=ta.Fixed(3), learn_rho=True, **options)


LAYERS = {
    "gaussian": lambda: _layer(
        noise=ta.GaussianNoise(0.01 + rand(1, 2, 1, 1) / 20, mask=rand(8, 9) > 0.2, saturation=0.9)
    ),
    "outliers": lambda: _layer("blur", noise=ta.GaussianNoise(outliers=True)),
    "counts": lambda: _layer(noise=ta.PoissonNoise(nn.Parameter(rand(1) / 50), -0.1, 0.01)),
    "weighted counts": lambda: _layer("downsample", weight=2.0, noise=ta.PoissonNoise(0.01)),
    "network": lambda: _layer(prior=_network()),
    "complex": lambda: ta.ADMM(
        ta.Matrix(rand(9, 12) + 1j * rand(9, 12, seed=1), domain="complex"),
        stop=ta.Fixed(3),
        rho1=9,
        rho2=2,
    ),
}


def result(layer):
    x = scene()
    b = layer.operator(x + 0j if isinstance(layer.operator, ta.Matrix) else x)
    return layer(b + 0.05 * rand(*b.shape, seed=4)).detach()


def store(path):
    layers = {name: make() for name, make in LAYERS.items()}
    stored = {
        name: {
            "pickle": _pickled(layer),
            "saved": _saved(layer),
            "state_dict": layer.state_dict(),
            "x": result(layer),
        }
        for name, layer in layers.items()
    }
    torch.save({"layers": stored}, path)


if __name__ == "__main__":
    store(sys.argv[1])
