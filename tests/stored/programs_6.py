"""Layers with what format 6 added. `python tests/stored/programs_6.py FILE` stores them."""

import sys

import torch
from programs import _pickled, _saved, rand

import torch_admm as ta

OPERATORS = {
    "fan": lambda: ta.Radon([5, 50, 100, 200], (8, 9), detectors=12, centre=5.7, source=30),
    "points": lambda: ta.NonUniformFourier(
        torch.nn.Parameter(6 * rand(3, 20, 2) - 3), (8, 9), rand(2, 8, 9, seed=1) + 1j
    ),
    "frames": lambda: ta.FourierSampling(rand(8, 9) > 0.3, domain="real", dims=1),
}


def build(name):
    return ta.ADMM(OPERATORS[name](), stop=ta.Fixed(3), learn_rho=True)


def result(layer):
    return layer(layer.operator(rand(2, 1, 8, 9, seed=3)), sigma=0.05).detach()


def _stored_layer(name):
    layer = build(name)
    for learned in layer.parameters():
        learned.data += 0.2 * rand(*learned.shape, seed=2).float()
    forms = {"pickle": _pickled(layer), "saved": _saved(layer), "state_dict": layer.state_dict()}
    return {**forms, "x": result(layer)}


if __name__ == "__main__":
    torch.save({name: _stored_layer(name) for name in OPERATORS}, sys.argv[1])
