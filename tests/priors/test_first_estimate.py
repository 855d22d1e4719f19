"""Where a network starts under operators other than a blur, and what it then achieves."""

import numpy as np
import pytest
import torch
from network_tasks import SIZE, TASKS, posed, scattered, scrambled
from problems import alternating, matrix_of, noise, photo, psnr, rand
from test_denoiser import Shrinkage
from torch import nn
from torch.testing import assert_close

import torch_admm as ta

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


class Watcher(nn.Module):
    def forward(self, x, sigma):
        return x


class Start(ta.Denoiser):
    """Notes the y that the first step begins with, and its levels."""

    def update(self, v, step):
        self.first = getattr(self, "first", step)
        return v, ()


def first_step(A, b, sigma):
    prior = Start(Watcher())
    ta.ADMM(A, prior, stop=ta.Fixed(2))(b, sigma=sigma)
    return prior.first


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["scattered", "hole", "decimation", "function"])
def test_it_is_the_smoothest_x_that_fits(kind, device):
    size, keep = 24, rand(24, 24) < 0.25
    if kind == "hole":
        keep = torch.ones(size, size).index_fill(0, torch.arange(6, 18), 0) > 0
    A = ta.Downsample([[1.0]], 3) if kind == "decimation" else ta.Mask(keep)
    x, matrix = photo(size, size, torch.float64), matrix_of(A, (1, size, size))
    across, down = (matrix_of(lambda v, a=a: v.diff(dim=a), (1, size, size)) for a in (2, 3))
    normal = matrix.T @ matrix
    expected = np.linalg.solve(
        normal + 1e-5 * (across.T @ across + down.T @ down), normal @ x.flatten().numpy()
    )
    A = A.to(device)
    A = ta.LinearOperator(A, A.adjoint) if kind == "function" else A
    y = first_step(A, A(x.float().to(device)), 0.0).y
    # Its few steps leave an error far under that of the exact solution itself.
    assert psnr(y.flatten(), expected) > psnr(x.flatten(), expected) + 8


@pytest.mark.slow
@pytest.mark.parametrize(("name", "network"), alternating(TASKS, ["photo", "denoiser"]))
def test_a_network_is_at_most_a_decibel_under_tv(name, network):
    x, A, b = posed(name)
    layer = (
        ta.pretrained("photo")
        if network == "photo"
        else ta.ADMM(None, Shrinkage(), stop=ta.Fixed(8))
    )
    assert psnr(layer(b, A, sigma=0.005), x) > psnr(ta.ADMM(A)(b, sigma=0.005), x) - 1


@pytest.mark.parametrize("name", ["mask", "k-space", "projections"])
def test_its_levels_are_in_the_units_of_x(name):
    x, A, b = posed(name)
    plain = first_step(A, b, 0.005)
    assert plain.scale.item() == pytest.approx(x.std().item(), rel=0.15)
    louder = ta.LinearOperator(lambda v: 300 * A(v), lambda v: 300 * A.adjoint(v), domain="real")
    shifted = first_step(louder, 300 * (b + A(torch.full_like(x, 50))), 300 * 0.005)
    assert_close(shifted.scale, plain.scale, rtol=0.03, atol=0)
    assert psnr(shifted.y - 50, plain.y) > 35


@pytest.mark.parametrize("model", ["photo", "general"])
def test_a_model_warns_far_from_what_it_knows(model):
    x, layer = photo(SIZE, SIZE), ta.pretrained(model)
    edges = ta.Blur([[0.0, -1, 0], [-1, 4.01, -1], [0, -1, 0]])
    faults = {"measures only": scattered(0.02), "coarse structure": ta.Identity() @ edges}
    if model == "photo":
        faults["scrambles"] = scrambled()
    layer.stop = ta.Fixed(1)
    for message, A in faults.items():
        with pytest.warns(UserWarning, match=f"{message} .* pretrained\\('{model}'\\)"):
            layer(A(x), A, sigma=0.02)
    layer.requires_grad_()(scattered(0.02)(x), scattered(0.02), sigma=0.02)


def test_the_photo_model_warns_of_more_steps_than_it_was_trained_for():
    layer = ta.pretrained("photo")
    layer.stop = ta.Fixed(9)
    with pytest.warns(UserWarning, match=r"trained for 8 steps.*Fixed\(8\)"):
        layer(photo(16, 16), ta.Identity(), sigma=0.1)


def test_a_chosen_rho_keeps_the_adjoint_as_the_start():
    _, A, b = posed("mask")
    prior = Start(Watcher())
    ta.ADMM(A, prior, rho1=100, rho2=10, stop=ta.Fixed(2))(b)
    assert_close(prior.first.y, A.adjoint(b))


@pytest.mark.parametrize(
    ("name", "sigma"),
    alternating(["mask", "mosaic", "masked blur", "k-space", "projections"], [0.05, 0.15]),
)
def test_sigma_is_estimated(name, sigma):
    _, A, b = posed(name, sigma)
    found = ta.ADMM(A, Watcher(), stop=ta.Fixed(1)).solve(b).sigma.item()
    assert 0.8 * sigma < found < 1.35 * sigma


@pytest.mark.parametrize("gain", [1e-3, 1e3])
def test_a_network_needs_no_sigma_at_any_gain(gain):
    x, A, b = posed("k-space", 0.02)
    A = ta.LinearOperator(lambda v, A=A: gain * A(v), input_shape=x.shape[1:], domain="real")
    layer = ta.pretrained("photo")
    assert psnr(layer(gain * b, A), x) > psnr(layer(gain * b, A, sigma=0.02 * gain), x) - 0.5


def test_it_says_when_sigma_cannot_be_told():
    A = scrambled()
    b = A(photo(SIZE, SIZE))
    with pytest.warns(UserWarning, match="cannot be told from the signal.*pass sigma"):
        ta.ADMM(A, Watcher(), stop=ta.Fixed(1))(b + noise(b, 0.002))

    class Own(ta.AdaptivePrior):
        def update(self, v, step):
            return v, ()

    with pytest.warns(UserWarning, match="cannot be told from the signal.*pass sigma"):
        ta.ADMM(A, Own(), stop=ta.Fixed(1))(b)
