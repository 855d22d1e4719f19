"""The quicker ways that only a large frame takes, against the usual ones."""

import pytest
import torch
from problems import psnr
from skimage import data

import torch_admm as ta
from torch_admm._systems import border


def framed(sharp, psf, noise):
    """(C, H, W) as a camera sees it, and the part of the original that it shows."""
    b = ta.Blur(psf, "unknown")(sharp[None])[0]
    top, left = ((size - 1) // 2 for size in psf.shape)
    return b + noise * torch.randn_like(b), sharp[:, top:, left:][:, : b.shape[1], : b.shape[2]]


@pytest.mark.parametrize("psf", [ta.psf.motion(9, 30), ta.psf.motion(25, 45)])
def test_a_border_guessed_from_strips_is_as_good_as_one_from_the_whole(
    psf, monkeypatch, real_device
):
    # A diagonal line has zeros that carry an error at one edge across the whole frame.
    b, sharp = framed(torch.tensor(data.camera() / 255).float()[None], psf, 0.003)
    scores = []
    for share in (0.0, border._MOST_IN_STRIPS):
        monkeypatch.setattr(border, "_MOST_IN_STRIPS", share)
        scores.append(psnr(ta.deconvolve(b[0].to(real_device), psf).cpu(), sharp[0]))
    assert scores[1] != scores[0]
    assert scores[1] > scores[0] - 0.05
