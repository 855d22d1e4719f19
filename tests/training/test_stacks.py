"""`torch-admm train` on stacks, and on many channels."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from scipy import ndimage

import torch_admm as ta
from torch_admm._training.sources import window_of
from torch_admm._training.stretching import for_bands

TRAIN = "train data --size 12 --batch-size 2 --depth 2"


def write(shape, axes, count=3):
    Path("data").mkdir(exist_ok=True)
    for number in range(count):
        smooth = ndimage.gaussian_filter(np.random.default_rng(number).normal(size=shape), 1.5)
        pixels = (100 + 900 * (smooth > 0)).astype("uint16")
        tifffile.imwrite(f"data/{axes}{number}.tif", pixels, imagej=True, metadata={"axes": axes})


def scores(out):
    return [float(word) for word in out.split()[2:6:3]]


def test_a_window_mirrors_what_is_too_small():
    pixels = torch.arange(3.0 * 20).view(1, 3, 20)
    window = window_of(pixels, (8, 5), np.random.default_rng(0))[0].numpy()
    mirrored = np.pad(pixels[0], ((5, 5), (0, 0)), "symmetric")
    views = np.lib.stride_tricks.sliding_window_view(mirrored, (8, 5))
    assert (views == window).all((2, 3)).any()


@pytest.mark.slow
@pytest.mark.parametrize("prior", ["tv", "network"])
def test_stacks_train_a_model_that_deblur_takes(command, prior):
    write((10, 64, 64), "ZYX")
    # Deeper than the stacks, and on the scale of a camera.
    np.save("psf.npy", 5000 * ta.psf.gaussian((15, 5, 5), (1.5, 1, 1)).numpy())
    status, out, errors = command(
        f"{TRAIN} --psf psf.npy --prior {prior} --steps 25 --depth 3 --sigma 0.03"
    )
    before, after = scores(out)
    assert (status, errors) == (0, "")
    assert 10 < before < after < 30
    assert command("deblur data/ZYX0.tif --psf psf.npy --model model.pt -o x.tif")[0] == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("axes", "shape", "dimensions"),
    [("CYX", (5, 24, 24), 2), ("ZYX", (5, 24, 24), 2), ("ZCYX", (6, 5, 16, 16), 3)],
)
def test_all_channels_go_together(command, axes, shape, dimensions):
    write(shape, axes)
    line = f"{TRAIN} --psf gaussian:0.8 --steps 2"
    assert command(f"{line} --prior network --channels all")[0] == 0
    network = ta.load("model.pt").prior
    assert (network.dimensions, network.channels) == (dimensions, 5)
    assert command(f"{line} --model model.pt -o tuned.pt")[0] == 0


def test_a_network_for_bands_starts_from_what_the_photo_model_knows(command):
    photo = ta.pretrained("photo").prior
    bands = for_bands(photo, 5)
    step = ta.Step(torch.ones(1).long(), *torch.ones(4, 1), *torch.rand(2, 1, 5, 8, 8), ())
    assert bands.update(step.Wx, step)[0].isfinite().all()
    old, new = (each.unet.head.weight.unflatten(1, (3, -1, 4)) for each in (photo, bands))
    assert (torch.equal(new[:, :, :3], old), new[:, :, 3:].any()) == (True, False)
    write((5, 24, 24), "CYX")
    assert command(f"{TRAIN} --psf disk:1 --start-from photo --channels all --steps 1")[0] == 0
    assert ta.load("model.pt").prior.channels == 5


def test_a_stack_gets_a_smaller_crop_unless_one_is_stated(command):
    write((6, 16, 16), "ZYX")
    assert command("train data --psf gaussian:1 --steps 1 --batch-size 1 --depth 1")[0] == 0
    assert torch.load("model.pt")["training"]["identity"]["size"] == 32


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--psf disk:2", "give a 3-D --psf"),
        ("--psf gaussian:1 --model photo", "the model restores 2-D data"),
        ("--psf disk:2 --channels all --prior network", "needs 4 channel(s), got 6"),
        ("--channels all --prior network --operators all", "leave out --channels all"),
    ],
)
def test_files_that_do_not_fit(command, flags, message):
    write((6, 16, 16), "ZYX")
    if "channel(s)" in message:
        write((4, 16, 16), "CYX")
    status, _, errors = command(f"{TRAIN} --steps 3 {flags}")
    assert status > 0
    assert message in errors
