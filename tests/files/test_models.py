"""Saved models."""

import os
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch
from problems import OPERATORS, PRIORS, SHAPE, Laplacian, rand
from torch import nn
from torch.testing import assert_close
from torch.utils.serialization import config

import torch_admm as ta


@pytest.mark.slow
@pytest.mark.parametrize(
    "operator", [name for name in OPERATORS if name not in ("function", "fourier")]
)
@pytest.mark.parametrize("prior", ["anisotropic tv", "sparsity", "linear"])
def test_a_saved_layer_is_rebuilt_whole(tmp_path, operator, prior):
    options = {
        "weight": nn.Parameter(torch.tensor(0.1)),
        "bounds": (0.1, None),
        "stop": ta.Fixed(2),
    }
    layer = ta.ADMM(OPERATORS[operator](), PRIORS[prior](), learn_rho=True, **options)
    layer.log_rho.data, layer.stop = rand(2, 2), ta.Fixed(4)
    ta.save(layer, tmp_path / "layer.pt")
    loaded, b = ta.load(tmp_path / "layer.pt"), layer.operator(rand(*SHAPE))
    assert torch.load(tmp_path / "layer.pt", weights_only=True)["version"] == 6
    assert repr(loaded) == repr(layer)
    assert_close(dict(loaded.named_parameters()), dict(layer.named_parameters()))
    assert torch.equal(loaded(b), layer(b))


class RunsCode:
    def __reduce__(self):
        return os.mkdir, ("ran",)


def test_damaged_newer_and_foreign_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    path = Path("layer.pt")
    ta.save(ta.ADMM(ta.Blur(torch.ones(30, 30))), path)
    good, contents = path.read_bytes(), torch.load(path, weights_only=True)
    flipped = bytearray(good)
    flipped[good.index(b"\x00\x00\x80\x3f" * 9)] = 1
    for data in (b"", good[: len(good) // 2], flipped):
        path.write_bytes(data)
        with pytest.raises(ValueError, match=r"layer\.pt is damaged"):
            ta.load(path)
    for other, message in (
        ({**contents, "version": 7}, "version 7, newer.*upgrade"),
        ({"weight": torch.ones(1)}, "not a torch_admm model"),
        (RunsCode(), "not a torch_admm model"),
    ):
        torch.save(other, path)
        with pytest.raises(ValueError, match=message):
            ta.load(path)
    assert not Path("ran").exists()
    with pytest.raises(TypeError, match=r"Laplacian.*state_dict"):
        ta.save(ta.ADMM(prior=Laplacian()), path)


@pytest.mark.slow
def test_numpy_values_assigned_to_attributes(tmp_path):
    layer = ta.ADMM(ta.Blur(rand(3, 3)), ta.TotalVariation(), stop=ta.Fixed(np.int64(2)))
    layer.rho1, layer.rho2, layer.checkpoint = np.float64(30), np.float32(2), np.True_
    layer.prior.nu, layer.prior.spacing = np.float64(0.1), [np.float64(2), 1]
    layer.bounds, layer.operator.boundary = np.array([0.1, 0.6]), np.str_("unknown")
    ta.save(layer, tmp_path / "layer.pt")
    assert torch.load(tmp_path / "layer.pt", weights_only=True)["format"] == "torch_admm"
    assert torch.equal(ta.load(tmp_path / "layer.pt")(rand(*SHAPE)), layer(rand(*SHAPE)))


def test_what_could_not_be_loaded_is_not_saved(tmp_path):
    layer = ta.ADMM(rho1=3)
    layer.weight = 0.1
    with pytest.raises(ValueError, match="pass only one"):
        ta.save(layer, tmp_path / "layer.pt")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("setting", [("load.mmap", True), ("save.compute_crc32", False)])
def test_torchs_own_settings(tmp_path, setting):
    with config.patch(*setting):
        ta.save(ta.ADMM(rho1=3), tmp_path / "layer.pt")
        assert ta.load(tmp_path / "layer.pt").rho1 == 3
    assert zipfile.ZipFile(tmp_path / "layer.pt").testzip() is None


def test_files_that_the_first_release_wrote_but_could_not_open(tmp_path):
    ta.save(ta.ADMM(rho1=3), tmp_path / "layer.pt")
    contents = torch.load(tmp_path / "layer.pt", weights_only=True)
    contents["layer"]["arguments"]["rho1"] = np.float64(4)
    with config.patch("save.compute_crc32", False):
        torch.save(contents, tmp_path / "layer.pt")
    assert ta.load(tmp_path / "layer.pt").rho1 == 4
