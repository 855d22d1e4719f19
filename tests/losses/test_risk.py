"""The estimators against the true risk, which they never see."""

import numpy as np
import pytest
import torch
from problems import rand
from torch.testing import assert_close

import torch_admm as ta
from torch_admm.losses import SURE, Recorrupted, _balance
from torch_admm.losses._experiment import Experiment

# Noisy copies of one scene, as one batch.
DRAWS, SIDE, SHARE = 3000, 10, 0.3
PSF = ta.psf.gaussian(3, 0.8)
OPERATORS = {
    "identity": lambda: ta.Identity(),
    "blur": lambda: ta.Blur(3 * PSF),
    "frame": lambda: ta.Blur(PSF, "unknown"),
    "mask": lambda: ta.Mask(rand(SIDE, SIDE) < 0.6),
    "decimation": lambda: ta.Downsample(PSF, 2),
    "k-space": lambda: ta.FourierSampling((rand(SIDE, SIDE) < 0.5) | torch.eye(SIDE).bool()),
}


def shrinker(b, operator, sigma=None, noise=None):
    """A model that is not linear, and that returns the whole scene."""
    norm = torch.as_tensor(operator.structure(b).norm).max()
    x = operator.adjoint(b - (getattr(noise, "offset", 0))) / norm**2
    x = 0.6 * x + 0.2 * (x.roll(1, 2) + x.roll(1, 3))
    return x * x.abs() / (0.1 + x.abs())


def scene(side=SIDE):
    return (0.3 + rand(1, 1, side, side)).expand(DRAWS, -1, -1, -1)


def risk(operator, x, b, noise=None):
    error = operator(shrinker(b, operator, noise=noise) - x).abs().square()
    seen = operator.structure(b).measured
    return error.flatten(1).mean(1) / (1 if seen is True else seen.double().mean())


def assert_same_mean(estimates, truths, bias=0.0):
    """Within four standard errors, which must be small enough to mean something."""
    error = (estimates.var() + truths.var()).div(DRAWS).sqrt()
    assert error < 0.03 * truths.mean()
    assert (estimates.mean() - truths.mean()).abs() < 4 * error + bias * truths.mean()


@pytest.mark.parametrize("name", OPERATORS)
@pytest.mark.parametrize("kind", [SURE, Recorrupted])
def test_under_gaussian_noise(kind, name):
    A, x, sigma = OPERATORS[name](), scene(), 0.3
    b = A(x) + sigma * torch.randn_like(A(x))
    loss = SURE(reduction="none") if kind is SURE else Recorrupted(SHARE, reduction="none")
    given = b if kind is SURE else A(x) + sigma / (1 - SHARE) ** 0.5 * torch.randn_like(b)
    assert_same_mean(loss(shrinker, b, A, sigma=sigma), risk(A, x, given))


def test_under_uneven_noise_with_holes():
    A, x, sigmas = ta.Blur(PSF), scene(), 0.1 + 0.4 * rand(SIDE, SIDE)
    mask = rand(SIDE, SIDE) < 0.8
    b = mask * (A(x) + sigmas * torch.randn_like(x))
    truths = A(shrinker(b, A) - x)[..., mask].square().mean((1, 2))
    noise = ta.GaussianNoise(sigmas, mask=mask)
    estimates = SURE(reduction="none")(shrinker, b.where(mask, torch.nan), A, noise=noise)
    assert_same_mean(estimates, truths)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "gain", "read_noise", "bias"),
    [(Recorrupted, 1.5, 0, 0), (Recorrupted, 0.1, 0.2, 0.02), (SURE, 0.1, 0.2, 0.02)],
)
def test_under_photon_noise(kind, gain, read_noise, bias):
    A, x, noise = ta.Blur(PSF), scene(36), ta.PoissonNoise(gain, 5.0, read_noise)

    def counted(kept):
        read = read_noise / kept**0.5 * torch.randn_like(x)
        return gain / kept * torch.poisson(A(x) * kept / gain) + 5 + read

    loss = SURE(reduction="none") if kind is SURE else Recorrupted(SHARE, reduction="none")
    truths = risk(A, x, counted(1 if kind is SURE else 1 - SHARE), noise)
    assert_same_mean(loss(shrinker, counted(1), A, noise=noise), truths, bias)


@pytest.mark.parametrize("kind", [SURE, Recorrupted])
def test_balanced_it_is_the_error_of_x_where_the_blur_passes_enough(kind):
    A, x, sigma = ta.Blur(3 * ta.psf.gaussian(3, 0.5)), scene(), 0.2
    b = A(x) + sigma * torch.randn_like(x)
    given = b if kind is SURE else A(x) + sigma / 0.8**0.5 * torch.randn_like(b)
    estimates = kind(balanced=True, reduction="none")(shrinker, b, A, sigma=sigma)
    assert_same_mean(estimates, (shrinker(given, A) - x).square().mean((1, 2, 3)), bias=0.15)


def test_the_weights_are_near_the_dense_inverse():
    A, basis = ta.Blur(2 * ta.psf.disk(2), "unknown"), torch.eye(36).double().view(36, 1, 6, 6)
    experiment = Experiment.of(shrinker, basis, A, 0.1, None)
    weights = _balance.balanced(basis, experiment, experiment.usable).flatten(1).numpy()
    gram = A(A.adjoint(basis)).flatten(1).numpy() + 0.01 * 4 * np.eye(36)
    np.testing.assert_allclose(weights, weights.T, atol=1e-9)
    np.testing.assert_allclose(np.linalg.eigvals(weights @ gram).real, 1, atol=0.15)


@pytest.mark.parametrize("balanced", [False, True])
def test_the_gradient_is_that_of_the_value(balanced):
    A, b = ta.Blur(PSF), rand(2, 1, 6, 6)

    def value(factor):
        torch.manual_seed(0)
        return SURE(balanced=balanced)(lambda b, *_, **__: (factor * b).sin(), b, A, sigma=0.1)

    assert torch.autograd.gradcheck(value, torch.tensor(1.3).double().requires_grad_())


@pytest.mark.parametrize("wrapped", [False, True])
@pytest.mark.usefixtures("short_first_guess")
def test_with_a_layer_on_real_frames(wrapped):
    """A model that gives only the frame is scored where the frame explains b."""
    A, x = ta.Blur(PSF, "unknown"), scene()[:1500]
    layer = ta.ADMM(A, stop=ta.Fixed(3), rho1=20, rho2=3, backend="torch")
    b = A(x) + 0.1 * torch.randn_like(A(x))
    model = (lambda *given, **told: layer(*given, **told)) if wrapped else layer
    error = A(layer.solve(b).scene - x)
    error = error[..., 1:-1, 1:-1] if wrapped else error
    estimate = SURE()(model, b, A, sigma=0.1)
    assert_close(estimate, error.square().mean(), atol=0, rtol=0.04)
