"""The gradient at the zeros of a mask, against solves that measure there with a small weight."""

import pytest
import torch
from problems import photo, rand
from torch.testing import assert_close

import torch_admm as ta

MAPS = torch.stack([rand(8, 8) + 1j, 1 - 1j * rand(8, 8, seed=1)])
KINDS = {
    "k-space": ta.FourierSampling,
    "real k-space": lambda mask: ta.FourierSampling(mask, domain="real"),
    "coils": lambda mask: ta.FourierSampling(mask, MAPS),
    "pixels": ta.Mask,
    "rays": lambda mask: ta.Mask(mask) @ ta.Radon(torch.arange(8) * 22.5, 8),
}


def binary(side=8):
    mask = (rand(side, side) > 0.5).double()
    mask[side // 2, side // 2] = 1
    return mask


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("prior", [ta.TotalVariation, ta.Framelet])
@pytest.mark.parametrize("simulated", [True, False], ids=["b from the mask", "all of b"])
def test_it_is_that_of_measuring_there(kind, prior, simulated):
    x, layer = photo(8, 8, torch.float64), ta.ADMM(prior=prior(), rho1=30, rho2=7, stop=ta.Fixed(3))

    def loss(mask, b=None):
        A = KINDS[kind](mask)
        return (layer(A(x) if b is None else b, A) - x).abs().square().sum()

    mask, step = binary().requires_grad_(), 1e-7 * (1 - binary()) * rand(8, 8, seed=3)
    value = loss(mask, None if simulated else KINDS[kind](torch.ones(8, 8))(x))
    assert_close(value, loss(binary()), atol=1e-9, rtol=0)
    slope = (torch.autograd.grad(value, mask)[0] * step).sum()
    assert slope != 0
    assert_close(slope, loss(binary() + step.sqrt()) - value, atol=0, rtol=5e-3)


@pytest.mark.parametrize(
    "model", [ta.ADMM, lambda: ta.pretrained("general")], ids=["tv", "general"]
)
@pytest.mark.parametrize("coils", [False, True])
def test_in_float32_the_zeros_have_gradients_of_a_usual_size(model, coils):
    x, mask = photo(24, 24), binary(24).float().requires_grad_()
    A = ta.FourierSampling(mask, torch.ones(2, 24, 24) if coils else None)
    b = A(x).masked_fill((mask == 0) & (rand(24, 24, seed=4) < 0.1), torch.nan)
    (model()(b, A, sigma=0.01) - x).abs().square().sum().backward()
    at_zeros, at_ones = (mask.grad[mask == value] for value in (0, 1))
    assert at_zeros.sum() < 0
    assert 0 < at_zeros.abs().mean() < 1e4 * at_ones.abs().mean()
