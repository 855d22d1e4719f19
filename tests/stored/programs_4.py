"""Layers with what format 4 added. `python tests/stored/programs_4.py FILE` stores them."""

import sys

import torch
from programs import OPERATORS, _pickled, _psf, _saved, rand, scene

import torch_admm as ta

SHAPE = (1, 2, 20, 24)


def build(name):
    operator = ta.Blur(_psf()) if name == "real frame" else OPERATORS["matrix"]()
    return ta.ADMM(operator, stop=ta.Fixed(3), learn_rho=True)


def result(name, layer):
    """The one has no stated boundary, and the other has no stated noise level."""
    if name == "real frame":
        ramp = torch.linspace(0, 3, SHAPE[-1])
        return layer(ta.Blur(_psf(), "unknown")(scene(SHAPE) + ramp), sigma=0.02).detach()
    return layer(layer.operator(scene()) + 0.3 * rand(2, 2, 10, 9)).detach()


def _stored_layer(name):
    layer = build(name)
    layer.log_rho.data = rand(3, 2, seed=2).float() - 0.5
    forms = {"pickle": _pickled(layer), "saved": _saved(layer), "state_dict": layer.state_dict()}
    return {**forms, "x": result(name, layer)}


if __name__ == "__main__":
    torch.save({name: _stored_layer(name) for name in ("real frame", "matrix")}, sys.argv[1])
