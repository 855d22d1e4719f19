"""What was written against a release, or stored by it, still works."""

import dataclasses
import io
import json
import pickle
from pathlib import Path

import programs
import programs_1_1
import programs_2
import pytest
import torch
from torch.testing import assert_close

import torch_admm as ta

HERE = Path(__file__).parent
RELEASES = ("1.0.0", "1.1.0")
LAYERS = {
    f"{release}: {name}": stored
    for release in RELEASES
    for name, stored in torch.load(HERE / release / "layers.pt", weights_only=False).items()
}
ADDED = torch.load(HERE / "1.1.0/added.pt", weights_only=False)


@pytest.fixture(params=RELEASES)
def release(request):
    return HERE / request.param


def recorded(release, name):
    return json.loads((release / f"{name}.json").read_text())


def parts(name):
    return name.split(": ")[1].split(", ")


def test_every_call_that_was_valid_still_is(release):
    today = programs.signatures()
    for name, parameters in recorded(release, "signatures").items():
        positional = [p for p in parameters if p[1].startswith("POSITIONAL")]
        assert today[name][: len(positional)] == positional, name
        assert all(p in today[name] for p in parameters), name
        added = [p for p in today[name] if p not in parameters]
        assert all(default is not None for _, _, default in added), name


def test_every_flag_still_means_the_same(release):
    today, released = programs.flags(), recorded(release, "flags")
    for name, flag in released.items():
        assert {**today[name], "choices": None} == {**flag, "choices": None}, name
        assert not today[name]["choices"] or set(flag["choices"]) <= set(today[name]["choices"])
    assert not any(flag["required"] for name, flag in today.items() if name not in released)


@pytest.mark.parametrize("name", LAYERS)
@pytest.mark.parametrize("form", ["pickle", "saved", "state_dict"])
def test_a_stored_layer_gives_its_numbers(name, form, tmp_path):
    stored, names = LAYERS[name], parts(name)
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


def test_deconvolve_with_explicit_settings_gives_its_numbers(release):
    expected = torch.load(release / "deconvolved.pt", weights_only=True)
    assert_close(programs.deconvolved(), expected, atol=1e-6, rtol=0)


def test_other_pickled_objects_open(release):
    stored = torch.load(release / "objects.pt", weights_only=False)
    layer, solution = stored["model"][1], stored["solution"]
    assert_close(layer(programs.scene(), sigma=0.02), solution.x, atol=1e-6, rtol=0)
    assert stored["model"](programs.scene()).shape == programs.SHAPE
    assert not torch.equal(layer(programs.scene(), start=solution.state), solution.x)
    assert_close(stored["progress"].energy, solution.history.energy[-1])
    assert (stored["picture"].white, stored["picture"].spacing) == (255, (2, 1, 1))
    assert all(value is getattr(ta, value.__name__) for value in stored["named"])


@pytest.mark.filterwarnings("ignore:the result does not explain")
def test_stated_methods_and_models_give_their_numbers():
    assert_close(programs_1_1.deconvolved(), ADDED["deconvolved"], atol=1e-6, rtol=0)


def test_the_command_with_stated_methods_and_models_gives_its_numbers():
    for flags, x in programs_1_1.commanded().items():
        in_float32 = "--linear" in flags
        assert_close(x, ADDED["commanded"][flags], atol=3e-5 if in_float32 else 1e-6, rtol=0)


@pytest.mark.parametrize("name", ADDED["layers"])
def test_pickled_noise_models_and_adaptive_priors_give_their_numbers(name):
    pickled, x = ADDED["layers"][name]
    layer = torch.load(io.BytesIO(pickled), weights_only=False)
    assert_close(programs_2.result(layer), x, atol=1e-6, rtol=0)


def test_a_pickled_report_and_state_open_whole():
    layer = torch.load(io.BytesIO(ADDED["layers"]["adaptive"][0]), weights_only=False)
    first = layer.solve(programs.scene(), sigma=0.02)
    ours, theirs = (
        layer(programs.scene(), sigma=0.02, start=each.state) for each in (first, ADDED["solution"])
    )
    assert_close(ours, theirs, atol=1e-6, rtol=0)
    assert dataclasses.replace(ADDED["report"]).method == ("tv",)
    assert ADDED["report"].sigma == pytest.approx((0.01,))


def test_a_checkpoint_resumes(command):
    Path("model.pt").write_bytes((HERE / "1.1.0/checkpoint.pt").read_bytes())
    assert torch.load("model.pt", weights_only=True)["training"]["step"] == 2
    line = "train --size 32 --batch-size 4 --depth 3 --psf motion:7,20 --steps 4 --resume"
    assert command(line)[0] == 0
    assert torch.load("model.pt", weights_only=True)["training"]["step"] == 4


@pytest.mark.parametrize("name", [name for name in LAYERS if name.startswith(RELEASES[0])])
def test_new_pickles_name_public_paths(name):
    layer = programs.build(*parts(name))
    solution = layer.requires_grad_(False).solve(LAYERS[name]["b"], sigma=0.02)
    assert b"torch_admm." not in pickle.dumps((layer, solution))


def test_every_export_has_its_public_path():
    names = set(ta.__all__) - {"psf", "losses"}
    assert {getattr(ta, name).__module__ for name in names} == {"torch_admm"}
    assert {getattr(ta.losses, n).__module__ for n in ta.losses.__all__} == {"torch_admm.losses"}
