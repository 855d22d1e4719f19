"""`torch-admm train --blurred`."""

from pathlib import Path

import numpy as np
import pytest
import torch
from problems import photo
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.testing import assert_close

import torch_admm as ta
from torch_admm._training.frames import Frames
from torch_admm._training.sources import FileLayout

TRAIN = "train data --blurred --psf disk:2 --size 32 --batch-size 4 --depth 3"
BLUR = ta.Blur(ta.psf.disk(2).float(), "unknown")


def write(sigmas=(0.02, 0.03, 0.04)):
    Path("data").mkdir()
    for turn, sigma in enumerate(sigmas):
        b = BLUR(photo(160, 160).float().rot90(turn, (2, 3)))
        np.save(f"data/{turn}.npy", (b + sigma * torch.randn_like(b))[0, 0].numpy())


def untuned():
    """A layer that smooths far too little."""
    layer = ta.ADMM(stop=ta.Fixed(3), learn_rho=True)
    with torch.no_grad():
        layer.log_rho[:, 0] = 4
    ta.save(layer, "start.pt")
    return layer


@pytest.mark.slow
def test_it_learns_from_measurements_and_logs(command):
    write()
    start = untuned()
    status, out, errors = command(
        f"{TRAIN} --model start.pt --steps 30 --save-every 15 --learning-rate 0.2"
    )
    assert (status, errors) == (0, "")
    x = photo(160, 160).float().flip(3)
    b = BLUR(x) + 0.03 * torch.randn_like(BLUR(x))
    before, after = (
        (m(b, BLUR) - BLUR.crop_to_frame(x, b)).norm() for m in (start, ta.load("model.pt"))
    )
    assert after < 0.8 * before
    log = EventAccumulator("runs/model").Reload()
    least = min(event.value for event in log.Scalars("held_out/loss"))
    assert least == pytest.approx(float(out.split()[5]), abs=1e-3)
    assert {"held_out/blurred", "held_out/restored"} == set(log.Tags()["images"])


@pytest.mark.slow
def test_a_run_that_does_harm_saves_its_start_and_still_resumes_exactly(command, interrupted):
    write()
    line = f"{TRAIN} --steps 4 --save-every 2 --learning-rate 5"
    status, _, errors = command(f"{line} -o whole.pt")
    assert (status, "no checkpoint validated better" in errors) == (0, True)
    assert not ta.load("whole.pt").log_rho.any()

    assert interrupted(f"{line} -o halted.pt")[0] == 130
    assert command(f"{line} -o halted.pt --resume")[0] == 0
    whole, halted = (torch.load(name)["training"]["latest"] for name in ("whole.pt", "halted.pt"))
    assert whole["log_rho"].abs().max() > 1
    assert_close(halted, whole, atol=0, rtol=0)
    sharp = line.replace("--blurred", "")
    assert "other blurred" in command(f"{sharp} -o halted.pt --resume")[2]


@pytest.mark.slow
def test_two_processes_train_a_network(command, two_ranks):
    write()
    result = two_ranks(f"{TRAIN} --prior network --steps 10 --depth 2")
    assert result.returncode == 0, result.stderr
    before, after = (float(word) for word in result.stdout.split()[2:6:3])
    assert after < before


def test_each_file_gets_its_own_sigma_and_only_fair_flips(command):
    write()
    files = sorted(Path("data").iterdir())
    frames = Frames(files, 32, BLUR.psf, None, (0,), 4, FileLayout(2, None))
    assert [frame.sigma for frame in frames.frames] == pytest.approx([0.02, 0.03, 0.04], rel=0.04)
    assert len(frames.flips) == 4
    slanted = ta.psf.motion(7, 30).float()
    assert Frames(files, 32, slanted, 0.1, (0,), 4, FileLayout(2, None)).flips == [(), (-2, -1)]


@pytest.mark.slow
def test_grey_colour_and_small_files_mix(command):
    write()
    np.save("data/rgb.npy", np.random.default_rng(0).normal(0.5, 0.05, (24, 40, 3)))
    assert command(f"{TRAIN} --steps 8 --held-out 0.01")[0] == 0


@pytest.mark.slow
def test_stacks_are_taken_too(command):
    Path("data").mkdir()
    for number in range(2):
        np.save(f"data/{number}.npy", np.random.default_rng(number).normal(1, 0.1, (6, 12, 12)))
    line = "train data --blurred --psf gaussian:0.6 --prior network --depth 2 --batch-size 8"
    assert command(f"{line} --steps 1")[0] == 0
    assert ta.load("model.pt").prior.dimensions == 3


@pytest.mark.slow
def test_clipped_files_get_a_warning(command):
    write()
    np.save("data/0.npy", np.load("data/0.npy").clip(None, 0.6))
    assert "of its values are clipped" in command(f"{TRAIN} --steps 1")[2]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("train --blurred --psf disk:2", "needs a folder"),
        ("train . --blurred", "the --psf that blurred them"),
        (f"{TRAIN} --operators all", "leave out --operators"),
        (f"{TRAIN} --channels grey", "leave out --channels grey"),
        (f"{TRAIN} --sigma 0.01,0.02", "one level"),
    ],
)
def test_wrong_flags(command, line, message):
    status, _, errors = command(line)
    assert (status, message in errors) == (2, True)
