"""`pretrained("photo-1")` keeps its numbers. Run as a script, this file stored them."""

import hashlib
from pathlib import Path

import pytest
import torch
from skimage import data
from torch.testing import assert_close

import torch_admm as ta

STORED = Path(__file__).parent / "photo_1.pt"
CASES = [(1, "periodic", 0.02), (3, "unknown", None)]


def result(channels, boundary, sigma):
    sharp = torch.tensor(data.astronaut()[80:120, 180:230, :channels] / 255).permute(2, 0, 1)
    blur = ta.Blur(ta.psf.motion(7, 30), boundary)
    b = (32 * blur(sharp[None])).round() / 32
    return ta.pretrained("photo-1").double()(b, blur, sigma=sigma).float()


def digest(name="photo-1"):
    values = ta.pretrained(name).state_dict().values()
    return hashlib.sha256(b"".join(v.contiguous().numpy().tobytes() for v in values)).hexdigest()


@pytest.mark.parametrize("case", CASES, ids=str)
def test_it_gives_its_numbers(case):
    assert_close(result(*case), torch.load(STORED)[str(case)], atol=1e-5, rtol=0)


def test_its_weights_are_unchanged():
    assert digest() == torch.load(STORED)["digest"]


if __name__ == "__main__":
    torch.save({"digest": digest(), **{str(case): result(*case) for case in CASES}}, STORED)
