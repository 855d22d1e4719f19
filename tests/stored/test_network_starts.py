"""A stored network keeps the start that it was trained with."""

import io
from pathlib import Path

import programs_networks as programs
import pytest
import torch
from torch.testing import assert_close

import torch_admm as ta

HERE = Path(__file__).parent
STORED = {
    start: torch.load(HERE / file, weights_only=False)
    for start, file in (("adjoint", "1.1.0/networks.pt"), ("smooth", "format_3.pt"))
}


@pytest.mark.slow
@pytest.mark.parametrize("start", STORED)
@pytest.mark.parametrize("names", programs.NAMES, ids=str)
@pytest.mark.parametrize("form", ["pickle", "saved", "state_dict"])
def test_it_gives_its_numbers_and_passes_its_start_on(start, names, form, tmp_path):
    stored, other = (STORED[key][names] for key in sorted(STORED, key=lambda key: key != start))
    assert (stored["x"] - other["x"]).abs().max() > 1e-3
    if form == "pickle":
        layer = torch.load(io.BytesIO(stored["pickle"]), weights_only=False)
    elif form == "saved" and stored["saved"] is not None:
        (tmp_path / "layer.pt").write_bytes(stored["saved"])
        ta.save(ta.load(tmp_path / "layer.pt"), tmp_path / "again.pt")
        layer = ta.load(tmp_path / "again.pt")
    else:
        layer = programs.build(*names)
        layer.load_state_dict(other["state_dict"])
        layer.load_state_dict(stored["state_dict"])
    assert_close(programs.result(layer), stored["x"], atol=1e-6, rtol=0)
    assert_close(layer.state_dict(), stored["state_dict"], atol=0, rtol=0)


def test_loading_another_part_of_a_model_leaves_the_start():
    layer = programs.build("mask", "network")
    before = programs.result(layer)
    layer.load_state_dict({"log_rho": torch.zeros(3, 2)}, strict=False)
    assert torch.equal(programs.result(layer), before)
