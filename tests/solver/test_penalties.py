"""The automatic ρ."""

import numpy as np
import pytest
import torch
from problems import blurred_photo, noise
from torch.testing import assert_close

import torch_admm as ta


@pytest.mark.slow
@pytest.mark.parametrize(
    ("data", "gain"), [(65535, 1), (1e-6, 1), (1, 65535), (1, 1e-6), (1e-6, 1e-6)]
)
@pytest.mark.parametrize("stop", [ta.Discrepancy(), ta.GCV()])
@pytest.mark.parametrize("boundary", ["periodic", "unknown"])
def test_scaling_changes_only_the_scale(data, gain, stop, boundary):
    _, blur, b = blurred_photo()
    plain = ta.ADMM(ta.Blur(blur.psf, boundary), stop=stop).solve(b)
    scaled = ta.ADMM(ta.Blur(blur.psf * gain, boundary), stop=stop).solve(b * data)
    assert scaled.iterations == plain.iterations
    assert_close(scaled.sigma / data, plain.sigma, rtol=1e-3, atol=0)
    assert_close(scaled.x * gain / data, plain.x, atol=2e-3, rtol=0)


@pytest.mark.parametrize("known", [True, False])
def test_the_papers_1d_kernel_as_printed(known):
    offsets = (torch.arange(399) - 199) / 400
    blur = ta.Blur(0.01 / np.pi**0.5 * torch.exp(-(offsets**2) / (2 * 0.01**2)) / 400)
    spikes = torch.zeros(1, 1, 400)
    spikes[..., [60, 170, 300]] = torch.tensor([1.0, -0.7, 0.5])
    sigma = 0.001 * blur(spikes).max().item()
    x = ta.ADMM(blur, ta.Sparsity())(
        blur(spikes) + noise(spikes, sigma), sigma=1.1 * sigma if known else None
    )
    assert (x - spikes).norm() < 0.5 * spikes.norm()
    assert sorted(x.flatten().abs().topk(2).indices.tolist()) == [60, 170]
