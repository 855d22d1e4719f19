"""Saved models."""

import os
from pathlib import Path

import pytest
import torch
from problems import OPERATORS, PRIORS, SHAPE, Laplacian, rand
from torch import nn
from torch.testing import assert_close

import torch_admm as ta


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
    assert torch.load(tmp_path / "layer.pt", weights_only=True)["version"] == 1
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
        ({**contents, "version": 2}, "version 2, newer.*upgrade"),
        ({"weight": torch.ones(1)}, "not a torch_admm model"),
        (RunsCode(), "not a torch_admm model"),
    ):
        torch.save(other, path)
        with pytest.raises(ValueError, match=message):
            ta.load(path)
    assert not Path("ran").exists()
    with pytest.raises(TypeError, match=r"Laplacian.*state_dict"):
        ta.save(ta.ADMM(prior=Laplacian()), path)
