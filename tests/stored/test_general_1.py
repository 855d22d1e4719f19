"""`pretrained("general-1")` keeps its numbers. Run as a script, this file stored them."""

from pathlib import Path

import pytest
import torch
from skimage import data
from test_photo_1 import digest
from torch.testing import assert_close

import torch_admm as ta

STORED = Path(__file__).parent / "general_1.pt"
KEPT = (torch.arange(24 * 28).view(24, 28) ** 2 % 11) < 4
OPERATORS = {
    "blur": lambda: ta.Blur(ta.psf.motion(7, 30), "unknown"),
    "mask": lambda: ta.Mask(KEPT),
    "decimation": lambda: ta.Downsample(ta.psf.gaussian(5, 1), 2),
    "k-space": lambda: ta.FourierSampling(KEPT | (torch.arange(28) == 14)),
    "function": lambda: ta.LinearOperator(lambda x: KEPT * (x + x.roll(1, 3)) / 2),
}


def result(name):
    sharp = torch.tensor(data.astronaut()[90:114, 190:218] / 255).permute(2, 0, 1)[None]
    operator = OPERATORS[name]()
    b = operator(sharp[:, :1] if name == "k-space" else sharp)
    x = ta.pretrained("general-1").double()(b, operator, sigma=None if name == "blur" else 0.01)
    return x.to(torch.complex64 if x.is_complex() else torch.float32)


@pytest.mark.parametrize("name", OPERATORS)
def test_it_gives_its_numbers(name):
    assert_close(result(name), torch.load(STORED)[name], atol=1e-5, rtol=0)


def test_its_weights_are_unchanged():
    assert digest("general-1") == torch.load(STORED)["digest"]


if __name__ == "__main__":
    torch.save(
        {"digest": digest("general-1"), **{name: result(name) for name in OPERATORS}}, STORED
    )
