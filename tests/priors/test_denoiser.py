"""Denoisers of the form `module(x, sigma)`."""

import numpy as np
import pytest
import torch
from problems import blurred_photo, psnr
from torch import nn
from torch.testing import assert_close

import torch_admm as ta


class Shrinkage(nn.Module):
    """Hard thresholds on a framelet: a fair denoiser, which notes what it is told."""

    def __init__(self):
        super().__init__()
        self.frame, self.told = ta.Framelet(levels=2), []

    def forward(self, x, sigma):
        self.told.append(sigma.flatten())
        impulse = torch.zeros_like(x[:1, :1]).index_put_((torch.tensor(0),) * 4, x.new_ones(()))
        limits = 2 * sigma[:, None] * self.frame(impulse).square().sum((3, 4), keepdim=True).sqrt()
        bands = self.frame(x)
        kept = bands.abs() > limits
        return self.frame.adjoint(torch.cat([(bands * kept)[:, :-1], bands[:, -1:]], 1))


def test_it_plugs_in_and_beats_tv():
    sharp, blur, b = blurred_photo(96, 96)
    denoiser = Shrinkage()
    x = ta.ADMM(blur, denoiser, stop=ta.Fixed(8))(b, sigma=0.01)
    assert psnr(x, sharp.numpy()) > psnr(ta.ADMM(blur)(b, sigma=0.01), sharp.numpy())
    strengths = torch.cat(denoiser.told)
    assert_close(
        strengths[[0, -1]], torch.stack([0.8 * b.std(), torch.tensor(0.01)]), rtol=1e-3, atol=0
    )
    assert_close(strengths.log().diff(n=2), torch.zeros(5), atol=1e-4, rtol=0)


def test_an_explicit_rho_sets_the_strength():
    _, blur, b = blurred_photo()
    denoiser = Shrinkage()
    ta.ADMM(blur, denoiser, rho1=1e4, rho2=400, stop=ta.Fixed(3))(b)
    assert_close(torch.cat(denoiser.told), torch.full((2,), 0.05))


def test_deconvolve_gives_it_white_at_one():
    _, blur, b = blurred_photo()
    pixels, denoiser = (255 * b[0, 0]).round().clamp(0, 255).byte().numpy(), Shrinkage()
    x = ta.deconvolve(pixels, blur.psf, prior=denoiser)
    assert len(denoiser.told) == 7
    assert torch.cat(denoiser.told).max() < 1
    np.testing.assert_allclose(
        x / 255, ta.deconvolve(pixels / 255, blur.psf, prior=denoiser), atol=0.03
    )


@pytest.mark.filterwarnings("ignore")
def test_deepinverses_drunet_trains_through_it():
    models = pytest.importorskip("deepinv.models")
    _, blur, b = blurred_photo(32, 32)
    b = torch.cat([b, 2 * b]).double()
    network = models.DRUNet(1, 1, nc=(4, 4, 4, 4), nb=1, pretrained=None).double()
    layer = ta.ADMM(blur, network, stop=ta.Fixed(3))
    layer(b).square().mean().backward()
    assert all(0 < parameter.grad.norm() < torch.inf for parameter in network.parameters())

    weight, losses = next(network.parameters()), []
    direction = torch.randn_like(weight)
    with torch.no_grad():
        for step in (1e-6, -2e-6):
            weight += step * direction
            losses.append(layer(b).square().mean())
    assert_close((weight.grad * direction).sum(), (losses[0] - losses[1]) / 2e-6, rtol=1e-4, atol=0)
