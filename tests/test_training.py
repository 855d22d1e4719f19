"""`torch-admm train`, and saved models."""

import os
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch
from PIL import Image
from problems import OPERATORS, PRIORS, SHAPE, Laplacian, photo, rand
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.testing import assert_close

import torch_admm as ta

TRAIN = "train --size 32 --batch-size 4 --depth 3 --psf motion:7,20"
STORED = Path(__file__).parent / "stored"


def test_training_on_a_folder_learns_and_logs(command):
    Path("sharp").mkdir()
    for turn in range(3):
        Image.fromarray((255 * photo()[0, 0].rot90(turn)).byte().numpy()).save(f"sharp/{turn}.png")
    status, out, _ = command(f"{TRAIN} sharp --steps 40 --save-every 20 --tensorboard log")
    before, after = (float(word) for word in out.split()[2:6:3])
    assert status == 0
    assert after > before + 0.5
    log = EventAccumulator("log").Reload()
    assert [event.step for event in log.Scalars("train/loss")] == list(range(1, 41))
    assert log.Scalars("held_out/psnr")[-1].value == pytest.approx(after, abs=0.01)
    assert {"train/psnr", "energy/k=03", "rho1/k=01", "rho2/k=03"} <= set(log.Tags()["scalars"])
    assert "held_out/restored" in log.Tags()["images"]
    assert ta.load("model.pt").log_rho.shape == (3, 2)


def test_a_killed_run_resumes_to_the_same_result(command):
    line = f"{TRAIN} --steps 120 --save-every 5"
    with subprocess.Popen(
        [sys.executable, "-m", "torch_admm", *line.split(), "-o", "killed.pt"]
    ) as process:
        deadline = time.monotonic() + 200
        while (
            not Path("killed.pt").exists()
            and process.poll() is None
            and time.monotonic() < deadline
        ):
            time.sleep(0.01)
        process.kill()
    assert torch.load("killed.pt", weights_only=True)["training"]["step"] < 120
    assert "--resume" in command(f"{line} -o killed.pt")[2]
    assert "other seed" in command(f"{line} -o killed.pt --resume --seed 1")[2]
    assert (
        command(f"{line} -o killed.pt --resume")[0]
        == command(f"{line} -o whole.pt --workers 1")[0]
        == 0
    )
    assert torch.equal(ta.load("killed.pt").log_rho, ta.load("whole.pt").log_rho)


def test_two_processes_train_like_one(command, two_ranks):
    command(f"{TRAIN} --steps 6 -o one.pt")
    result = two_ranks(f"{TRAIN} --steps 6 -o two.pt")
    assert result.returncode == 0, result.stderr
    assert ta.load("one.pt").log_rho.abs().max() > 0.1
    assert_close(ta.load("two.pt").log_rho, ta.load("one.pt").log_rho, atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    ("flags", "message"),
    [("missing", "not a folder"), (".", "holds 0 image"), ("--size 4", "no larger than --size")],
)
def test_training_errors(command, flags, message):
    status, _, err = command(f"{TRAIN} {flags}")
    assert (status, err.count("\n")) == (1, 1)
    assert message in err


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


def test_files_of_format_1_still_load_and_resume(command):
    stored = torch.load(STORED / "layer_v1.pt", weights_only=True)
    layer = ta.load(STORED / "layer_v1.pt")
    layer.load_state_dict(stored["state_dict"])
    assert_close(layer(stored["b"]), stored["x"], atol=1e-6, rtol=0)
    Path("model.pt").write_bytes((STORED / "checkpoint_v1.pt").read_bytes())
    assert command(f"{TRAIN} --steps 4 --resume")[0] == 0
    assert torch.load("model.pt", weights_only=True)["training"]["step"] == 4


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
