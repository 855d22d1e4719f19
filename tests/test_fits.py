"""Each fitting script still runs, and makes a file of the form that the package ships."""

import hashlib
import importlib
import json
import re
import sys
from pathlib import Path

import pytest
import torch
from PIL import Image
from skimage import data
from torch.utils import _pytree as pytree

ROOT = Path(__file__).resolve().parents[1]
STORING = {
    "colour": ("photos --steps 2", "colour-schedule.json"),
    "defaults": ("--steps 1", "framelet-schedule.json"),
    "emission": ("--steps 1", "emission.json"),
    "scorer": ("photos --cases 2 --special 0 --steps 3", "scorer.pt"),
    "outliers": ("photos --cases 12 --steps 3", "outliers.pt"),
    "refiner": ("photos --steps 2", "refiner.pt"),
    "uncertainty": ("photos --cases 2 --steps 2", "uncertainty.pt"),
    "varying": ("photos --steps 1", "varying-schedule.json"),
    "widefield": ("--steps 2", "widefield.json"),
}
PRINTING = {
    "psf_error": ("photos --cases 1", r"convex, 1 \w+( +-?\d+\.\d\d){5}"),
    "search": ("photos --cases 1", r"by all: [01]\.\d\d"),
}


@pytest.fixture
def fit(tmp_path, monkeypatch, capsys):
    """Run a script in this process, beside a folder of photographs, and return what it prints."""
    (tmp_path / "photos").mkdir()
    for name in ("astronaut", "coffee", "chelsea", "rocket", "camera"):
        Image.fromarray(getattr(data, name)()).save(tmp_path / f"photos/{name}.bmp")
    monkeypatch.chdir(tmp_path)

    def run(script, arguments):
        monkeypatch.setattr(sys, "argv", [script, *arguments.split()])
        importlib.import_module(f"scripts.fits.{script}").main()
        return capsys.readouterr().out

    yield run
    torch.set_flush_denormal(False)


def contents(path):
    """Return each number, word or tensor of a file, by its place there."""
    stored = torch.load(path) if path.suffix == ".pt" else json.loads(path.read_text())
    leaves, _ = pytree.tree_flatten_with_path(stored)
    return {pytree.keystr(key): value for key, value in leaves}


def assert_replaces_the_shipped_file(path):
    made, shipped = contents(path), contents(ROOT / "torch_admm/weights" / path.name)
    assert made.keys() == shipped.keys()
    for key, value in made.items():
        if isinstance(value, str):
            assert value == shipped[key]
        else:
            assert torch.as_tensor(value).shape == torch.as_tensor(shipped[key]).shape, key
            assert torch.as_tensor(value).isfinite().all(), key


def test_no_script_is_left_out():
    scripts = {path.stem for path in (ROOT / "scripts/fits").glob("*.py")}
    assert scripts == {*STORING, *PRINTING, "error_curves", "predictor", "storing"}


@pytest.mark.slow
@pytest.mark.parametrize("script", STORING)
def test_a_fit_that_is_stored(script, fit):
    arguments, name = STORING[script]
    fit(script, f"{arguments} -o .")
    assert_replaces_the_shipped_file(Path(name))


@pytest.mark.slow
@pytest.mark.parametrize("script", PRINTING)
def test_a_fit_that_is_printed(script, fit):
    arguments, result = PRINTING[script]
    assert re.search(result, fit(script, arguments))


@pytest.mark.slow
def test_the_noise_and_method_network_is_fitted_to_error_curves(fit, run_script):
    fit("error_curves", "photos curves --seeds 11 15")
    # In a process of its own, for it forks.
    printed = run_script("scripts/fits/predictor.py", "curves", "--steps", "2", "-o", ".")
    assert "fitted on 3 cases" in printed
    assert_replaces_the_shipped_file(Path("predictor.pt"))


def test_the_list_of_training_photographs_is_whole(reference_data):
    lines = (ROOT / "scripts/fits/photographs.sha256").read_text().splitlines()
    listed = dict(line.split()[::-1] for line in lines if not line.startswith("#"))
    folder = reference_data / "training"
    assert listed == {
        path.relative_to(folder).as_posix(): hashlib.sha256(path.read_bytes()).hexdigest()
        for path in folder.rglob("*.png")
    }
