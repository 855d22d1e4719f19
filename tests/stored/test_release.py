"""What was written against a release, or stored by it, still works."""

import io
import json
import pickle
from pathlib import Path

import programs
import pytest
import torch
from torch.testing import assert_close

import torch_admm as ta

RELEASE = Path(__file__).parent / "1.0.0"
LAYERS = torch.load(RELEASE / "layers.pt", weights_only=False)


def recorded(name):
    return json.loads((RELEASE / f"{name}.json").read_text())


def test_every_call_that_was_valid_still_is():
    today = programs.signatures()
    for name, parameters in recorded("signatures").items():
        positional = [p for p in parameters if p[1].startswith("POSITIONAL")]
        assert today[name][: len(positional)] == positional, name
        assert all(p in today[name] for p in parameters), name
        added = [p for p in today[name] if p not in parameters]
        assert all(default is not None for _, _, default in added), name


def test_every_flag_still_means_the_same():
    today, released = programs.flags(), recorded("flags")
    for name, flag in released.items():
        assert {**today[name], "choices": None} == {**flag, "choices": None}, name
        assert not today[name]["choices"] or set(flag["choices"]) <= set(today[name]["choices"])
    assert not any(flag["required"] for name, flag in today.items() if name not in released)


@pytest.mark.parametrize("name", LAYERS)
@pytest.mark.parametrize("form", ["pickle", "saved", "state_dict"])
def test_a_stored_layer_gives_its_numbers(name, form, tmp_path):
    stored, names = LAYERS[name], name.split(", ")
    if form == "pickle":
        layer = torch.load(io.BytesIO(stored["pickle"]), weights_only=False)
    elif form == "saved" and stored["saved"] is not None:
        (tmp_path / "layer.pt").write_bytes(stored["saved"])
        layer = ta.load(tmp_path / "layer.pt")
    else:
        layer = programs.build(*names)
        layer.load_state_dict(stored["state_dict"])
    assert_close(programs.outputs(layer, stored["b"], names[2]), stored["x"], atol=1e-6, rtol=0)
    assert_close(layer.state_dict(), stored["state_dict"], atol=0, rtol=0)
    assert repr(layer) == repr(programs.build(*names))


def test_deconvolve_with_explicit_settings_gives_its_numbers():
    expected = torch.load(RELEASE / "deconvolved.pt", weights_only=True)
    assert_close(programs.deconvolved(), expected, atol=1e-6, rtol=0)


def test_other_pickled_objects_open():
    stored = torch.load(RELEASE / "objects.pt", weights_only=False)
    layer, solution = stored["model"][1], stored["solution"]
    assert_close(layer(programs.scene(), sigma=0.02), solution.x, atol=1e-6, rtol=0)
    assert stored["model"](programs.scene()).shape == programs.SHAPE
    assert not torch.equal(layer(programs.scene(), start=solution.state), solution.x)
    assert_close(stored["progress"].energy, solution.history.energy[-1])
    assert (stored["picture"].white, stored["picture"].spacing) == (255, (2, 1, 1))
    assert all(value is getattr(ta, value.__name__) for value in stored["named"])


@pytest.mark.parametrize("name", LAYERS)
def test_new_pickles_name_public_paths(name):
    layer = programs.build(*name.split(", "))
    solution = layer.requires_grad_(False).solve(LAYERS[name]["b"], sigma=0.02)
    assert b"torch_admm." not in pickle.dumps((layer, solution))


def test_every_export_has_its_public_path():
    assert {getattr(ta, name).__module__ for name in ta.__all__ if name != "psf"} == {"torch_admm"}
