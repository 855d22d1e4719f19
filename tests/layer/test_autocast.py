"""A network prior follows the caller's autocast, and the x-update does not."""

import pytest
import torch
from problems import blurred_photo
from torch import nn
from torch.testing import assert_close

import torch_admm as ta


class Smoother(nn.Module):
    def __init__(self):
        super().__init__()
        self.filter, self.seen = nn.Conv2d(1, 1, 3, padding=1), []

    def forward(self, v):
        filtered = self.filter(v)
        self.seen.append((v.dtype, filtered.dtype))
        return v + filtered / 20


class WithSigma(Smoother):
    def forward(self, v, sigma):
        return super().forward(v)


class Adaptive(ta.AdaptivePrior):
    def __init__(self):
        super().__init__()
        self.inner = Smoother()
        self.seen = self.inner.seen

    def update(self, v, step):
        return self.inner(v), ()


@pytest.mark.parametrize("checkpoint", [False, True])
@pytest.mark.parametrize("kind", [Smoother, WithSigma, Adaptive])
def test_a_users_network_is_lowered_in_both_passes(kind, checkpoint):
    _, blur, b = blurred_photo(24, 24)
    network, b = kind(), b.float()
    layer = ta.ADMM(blur, network, stop=ta.Fixed(5), checkpoint=checkpoint)
    exact = layer(b, sigma=0.01)
    assert set(network.seen) == {(torch.float32, torch.float32)}
    expected = torch.autograd.grad(exact.square().sum(), list(network.parameters()))
    network.seen.clear()
    with torch.autocast("cpu", torch.bfloat16):
        x = layer(b, sigma=0.01)
    gradients = torch.autograd.grad(x.square().sum(), list(network.parameters()))
    assert set(network.seen) == {(torch.float32, torch.bfloat16)}
    # An x-update in bfloat16 would be off by more than this.
    assert_close(x, exact, atol=1e-3, rtol=0)
    assert_close(gradients, expected, atol=0.03 * expected[0].abs().max().item(), rtol=0)


@pytest.mark.parametrize("name", ["photo", "general"])
def test_the_packages_networks_are_lowered_only_while_they_train(name):
    _, blur, b = blurred_photo(24, 24)
    model, b = ta.pretrained(name), b.float()
    exact = model(b, blur, sigma=0.01)
    with torch.autocast("cpu", torch.bfloat16):
        frozen = model(b, blur, sigma=0.01)
        training = model.requires_grad_()(b, blur, sigma=0.01)
    assert torch.equal(frozen, exact)
    assert 1e-4 < (training - exact).abs().max() < 0.02
