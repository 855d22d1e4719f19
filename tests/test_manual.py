"""The examples, the code in the manual, and the script that reproduces the paper."""

import re
import runpy
import sys

import pytest
import torch
from manual import ROOT, run_page

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
# The result, what it must beat, and by how many dB.
CLAIMS = {
    "admm_net": ("ADMM-Net", "untrained", 1.5),
    "bands": ("TV + LowRank", "TV", 3),
    "burst": ("4 frames", "1 frame", 2),
    "calibrate_psf": ("calibrated", "guess", 5),
    "depth_map": ("TGV", "TV", 2),
    "end_to_end": ("trained", "untrained", 1),
    "fine_tune": ("fine-tuned", "pretrained", 2),
    "inference": ("ADMM", "blurred", 10),
    "inpainting": ("ADMM", "measured", 15),
    "lensless": ("5 trained steps", "5 steps", 3),
    "learn_optics": ("learned", "perfect optics", 5),
    "learn_rho": ("learned", "untrained", 0.5),
    "learned_prior": ("learned prior", "TV", 0.1),
    "mri": ("ADMM", "zero filling", 10),
    "onnx_export": ("ONNX Runtime", "blurred", 3),
    "super_resolution": ("ADMM", "bicubic", 2),
    "tomography": ("ADMM", "filtered back-projection", 5),
    "varying_blur": ("grid of PSFs", "middle PSF", 4),
    "weight_map": ("predicted map", "best weight", 0.3),
    "without_sharp_images": ("fine-tuned", "pretrained", 1),
}


@pytest.fixture
def example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "examples")

    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        variables = runpy.run_path(str(ROOT / f"examples/{name}.py"))
        assert (tmp_path / f"results/{name}.png").is_file()
        return variables

    return run


def test_every_example_is_run():
    assert {path.stem for path in ROOT.glob("examples/*.py")} == {
        *CLAIMS,
        "any_operator",
        "clock",
        "error_bars",
        "volume",
        "common",
    }


@pytest.mark.slow
@pytest.mark.parametrize("name", CLAIMS)
def test_example(example, name):
    result, baseline, margin = CLAIMS[name]
    found = example(name)
    assert found["scores"][result] > found["scores"][baseline] + margin
    if name == "onnx_export":
        assert found["difference"] < 1e-4
    assert f"gallery/{name}.jpg" in (ROOT / "docs/gallery.md").read_text("utf-8")


@pytest.mark.slow
def test_one_model_serves_six_tasks(example):
    scores = example("any_operator")["scores"]
    assert len(scores) == 6
    assert all(after > max(before + 6, 24) for before, after in scores.values())


@pytest.mark.slow
def test_the_error_bars_cover_what_they_say(example):
    assert 0.85 < example("error_bars")["covered"] < 0.95


def test_the_clock_gets_its_edges_back(example):
    found = example("clock")
    before, after = (
        torch.tensor(found[name]).float().diff(dim=1)[140:160].abs().max()
        for name in ("photo", "restored")
    )
    assert after > 2 * before


def test_the_simulated_bead(example):
    found = example("volume")
    before, after = ((found[name] - found["bead"]).norm() for name in ("stack", "restored"))
    assert after < 0.6 * before


@pytest.mark.slow
def test_the_real_bead_is_hollow(example, reference_data):
    found = example(
        "volume", reference_data / "volume/bead.tif", reference_data / "volume/bead_psf.tif"
    )
    before, after = (found[name][found["brightest"]] for name in ("stack", "restored"))
    assert before[31, 32] > 0.85 * before.max()
    assert after[31, 32] < 0.7 * after.max()


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in p.read_text("utf-8")], ids=lambda p: p.name
)
def test_code_in_the_docs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_page(page)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_the_random_problems_of_a_page_hold_for_a_reader_too(seed):
    torch.manual_seed(seed)
    run_page(ROOT / "docs/operators.md")


def test_links_lead_somewhere_in_plain_markdown_too():
    links = [
        page.parent / link
        for page in PAGES
        for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8"))
    ]
    assert len(links) > 100
    assert [link for link in links if not link.exists()] == []


@pytest.mark.slow
def test_the_paper_script_without_the_standard_images(run_script, tmp_path):
    printed = run_script("scripts/paper.py")
    assert "scikit-image's camera stands in" in printed
    assert len(list(tmp_path.glob("results/paper/*"))) == 5
    errors = [float(value) for value in re.findall(r"relative error (\S+)", printed)]
    assert errors[0] > errors[1] > errors[2]
    rule, peak, end = map(float, re.findall(r"the \w+: k = \d+, (\S+) dB", printed))
    assert end < rule < peak
