"""What was stored in format 2 still opens, and gives its numbers."""

import io
from pathlib import Path

import programs_2
import pytest
import torch
from torch.testing import assert_close

import torch_admm as ta

STORED = torch.load(Path(__file__).parent / "format_2.pt", weights_only=False)


@pytest.mark.parametrize("name", programs_2.LAYERS)
@pytest.mark.parametrize("form", ["pickle", "saved", "state_dict"])
def test_a_stored_layer_gives_its_numbers(name, form, tmp_path):
    stored = STORED["layers"][name]
    if form == "pickle":
        layer = torch.load(io.BytesIO(stored["pickle"]), weights_only=False)
    elif form == "saved":
        (tmp_path / "layer.pt").write_bytes(stored["saved"])
        layer = ta.load(tmp_path / "layer.pt")
    else:
        layer = programs_2.LAYERS[name]()
        layer.load_state_dict(stored["state_dict"])
    assert_close(programs_2.result(layer), stored["x"], atol=1e-6, rtol=0)
