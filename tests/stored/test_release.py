"""What was written against a release, or stored by it, still works."""

import dataclasses
import inspect
import io
import json
import pickle
import re
from pathlib import Path

import programs
import programs_1_1
import programs_1_2
import programs_2
import programs_4
import programs_5
import programs_6
import pytest
import torch
from torch.testing import assert_close

import torch_admm as ta
from torch_admm._deconvolution.methods import photometry
from torch_admm._deconvolution.methods.base import Method

HERE = Path(__file__).parent
RELEASES = ("1.0.0", "1.1.0", "1.2.0")
LAYERS = {
    f"{release}: {name}": stored
    for release in RELEASES
    for name, stored in torch.load(HERE / release / "layers.pt", weights_only=False).items()
}
ADDED = torch.load(HERE / "1.1.0/added.pt", weights_only=False)
ADDED_1_2 = torch.load(HERE / "1.2.0/added.pt", weights_only=False)
# These names lead to today's methods, which `tests/deconvolution` scores against the truth.
IMPROVED = ("steps", "peaks", "smooth", "--prior haar --sigma 0.01 --stop 5")


@pytest.fixture(params=RELEASES)
def release(request):
    return HERE / request.param


@pytest.fixture
def without_the_residual(monkeypatch):
    """Named methods move light after the solve. What they give before that is pinned."""
    monkeypatch.setattr(Method, "_light_in", lambda *_: 0)
    monkeypatch.setattr(photometry, "not_negative", lambda x, widenings: x)


def recorded(release, name):
    return json.loads((release / f"{name}.json").read_text())


def parts(name):
    return name.split(": ")[1].split(", ")


def reopened(stored, form, build, folder):
    if form == "pickle":
        return torch.load(io.BytesIO(stored["pickle"]), weights_only=False)
    if form == "saved" and stored["saved"] is not None:
        (folder / "layer.pt").write_bytes(stored["saved"])
        return ta.load(folder / "layer.pt")
    layer = build()
    layer.load_state_dict(stored["state_dict"])
    return layer


def test_every_call_that_was_valid_still_is(release):
    today = programs.signatures()
    for name, parameters in recorded(release, "signatures").items():
        if name in ("Blur", "Downsample", "VaryingBlur"):
            # Leaving it out still simulates periodically, which `test_real_frames` checks.
            parameters = [[n, kind, "None" if n == "boundary" else d] for n, kind, d in parameters]
        if name == "deconvolve":  # A photograph is tried both ways, which `test_gamma` checks.
            parameters = [[n, kind, "None" if n == "linear" else d] for n, kind, d in parameters]
        positional = [p for p in parameters if p[1].startswith("POSITIONAL")]
        assert today[name][: len(positional)] == positional, name
        assert all(p in today[name] for p in parameters), name
        added = [p for p in today[name] if p not in parameters]
        assert all(default is not None for _, _, default in added), name


def test_every_flag_still_means_the_same(release):
    today, released = programs.flags(), recorded(release, "flags")
    released["deblur --linear"]["default"] = "None"
    for name, flag in released.items():
        assert {**today[name], "choices": None} == {**flag, "choices": None}, name
        assert not today[name]["choices"] or set(flag["choices"]) <= set(today[name]["choices"])
    assert not any(flag["required"] for name, flag in today.items() if name not in released)


@pytest.mark.slow
@pytest.mark.parametrize("name", LAYERS)
@pytest.mark.parametrize("form", ["pickle", "saved", "state_dict"])
def test_a_stored_layer_gives_its_numbers(name, form, tmp_path):
    stored, names = LAYERS[name], parts(name)
    layer = reopened(stored, form, lambda: programs.build(*names), tmp_path)
    assert_close(programs.outputs(layer, stored["b"], names[2]), stored["x"], atol=1e-6, rtol=0)
    assert_close(layer.state_dict(), stored["state_dict"], atol=0, rtol=0)
    # A stored boundary counts as stated.
    shown = {repr(each).replace("'periodic'", "None") for each in (layer, programs.build(*names))}
    assert len(shown) == 1


@pytest.mark.parametrize("names", ADDED_1_2["layers"], ids=", ".join)
@pytest.mark.parametrize("form", ["pickle", "saved", "state_dict"])
def test_the_operators_and_networks_of_1_2_give_their_numbers(names, form, tmp_path):
    stored = ADDED_1_2["layers"][names]
    layer = reopened(stored, form, lambda: programs_1_2.build(*names), tmp_path)
    assert_close(programs_1_2.result(layer), stored["x"], atol=1e-6, rtol=0)
    assert_close(layer.state_dict(), stored["state_dict"], atol=0, rtol=0)


@pytest.mark.parametrize("name", ["real frame", "matrix"])
@pytest.mark.parametrize("form", ["pickle", "saved", "state_dict"])
def test_the_layers_of_format_4_give_their_numbers(name, form, tmp_path):
    stored = torch.load(HERE / "format_4.pt", weights_only=False)[name]
    layer = reopened(stored, form, lambda: programs_4.build(name), tmp_path)
    assert_close(programs_4.result(name, layer), stored["x"], atol=1e-6, rtol=0)


@pytest.mark.parametrize("name", programs_5.LAYERS)
@pytest.mark.parametrize("form", ["pickle", "saved", "state_dict"])
def test_the_layers_of_format_5_give_their_numbers(name, form, tmp_path):
    stored = torch.load(HERE / "format_5.pt", weights_only=False)[name]
    layer = reopened(stored, form, programs_5.LAYERS[name], tmp_path)
    assert_close(programs_5.result(layer), stored["x"], atol=1e-6, rtol=0)
    assert layer.implicit == (name == "implicit map")


@pytest.mark.filterwarnings("ignore:k-space is strongest")
@pytest.mark.parametrize("name", programs_6.OPERATORS)
@pytest.mark.parametrize("form", ["pickle", "saved", "state_dict"])
def test_the_layers_of_format_6_give_their_numbers(name, form, tmp_path):
    stored = torch.load(HERE / "format_6.pt", weights_only=False)[name]
    layer = reopened(stored, form, lambda: programs_6.build(name), tmp_path)
    assert_close(programs_6.result(layer), stored["x"], atol=1e-6, rtol=0)


def test_the_losses_and_the_report_of_1_2_open_whole():
    assert len(dataclasses.replace(ADDED_1_2["report"]).shifts) == 2
    layer, b = programs.build("blur", "tv", "learned"), programs.scene()
    for loss in ADDED_1_2["losses"]:
        values = []
        for each in (loss, type(loss)()):
            torch.manual_seed(0)
            values.append(each(layer, b, layer.operator, sigma=0.02))
        assert_close(*values)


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


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the result does not explain")
def test_stated_methods_and_models_give_their_numbers(without_the_residual):
    for name, x in programs_1_1.deconvolved().items():
        if name in IMPROVED:
            assert x.shape == ADDED["deconvolved"][name].shape
            assert x.isfinite().all()
        else:
            assert_close(x, ADDED["deconvolved"][name], atol=1e-6, rtol=0)


def test_the_command_with_stated_methods_and_models_gives_its_numbers(without_the_residual):
    for flags, x in programs_1_1.commanded().items():
        in_float32 = "--linear" in flags
        if flags in IMPROVED:
            assert x.shape == ADDED["commanded"][flags].shape
            assert x.isfinite().all()
        else:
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


@pytest.mark.parametrize("release", RELEASES[1:])
def test_a_checkpoint_resumes(command, release):
    Path("model.pt").write_bytes((HERE / release / "checkpoint.pt").read_bytes())
    assert torch.load("model.pt", weights_only=True)["training"]["step"] == 2
    assert command(f"{programs_1_2.TRAINING} --resume")[0] == 0
    assert torch.load("model.pt", weights_only=True)["training"]["step"] == 4


EXPORTS = {
    name: getattr(module, name)
    for module in (ta, ta.losses)
    for name in module.__all__
    if name not in ("psf", "losses")
}


@pytest.mark.parametrize("name", EXPORTS)
def test_every_path_that_a_pickle_may_name_leads_to_the_export(name):
    """After a move, add the new path to the file, and the old one to `_common.migrations`."""
    modules = json.loads((HERE / "modules.json").read_text())[name]
    assert EXPORTS[name].__module__ in modules
    for module in modules:
        assert pickle.loads(f"c{module}\n{name}\n.".encode()) is EXPORTS[name]


@pytest.mark.parametrize("name", EXPORTS)
def test_the_source_of_an_export_can_be_read(name):
    assert re.search(rf"^(class|def) {name}\b", inspect.getsource(EXPORTS[name]), re.MULTILINE)


@pytest.mark.parametrize("release", RELEASES)
def test_an_old_pickle_opens_with_its_classes_allowed_by_name(release):
    pickled = next(v["pickle"] for name, v in LAYERS.items() if name.startswith(release))
    names = torch.serialization.get_unsafe_globals_in_checkpoint(io.BytesIO(pickled))
    with torch.serialization.safe_globals([(getattr(ta, n.split(".")[-1]), n) for n in names]):
        assert isinstance(torch.load(io.BytesIO(pickled), weights_only=True), ta.ADMM)
