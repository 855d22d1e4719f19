"""The losses as a user calls them."""

import pickle

import pytest
import torch
from problems import alternating, photo, rand
from torch.testing import assert_close

import torch_admm as ta
from torch_admm.losses import SURE, Equivariance, Recorrupted, SelfSupervised, _equivariance

LOSSES = [SURE, Recorrupted, Equivariance, SelfSupervised]
PSF = ta.psf.gaussian(5, 1).float()


def learner(operator=None, **options):
    return ta.ADMM(operator, stop=ta.Fixed(3), learn_rho=True, **options)


@pytest.mark.slow
@pytest.mark.usefixtures("short_first_guess")
@pytest.mark.parametrize(
    ("kind", "case"), alternating(LOSSES, ["frame", "photons", "k-space", "volume", "wrapped"])
)
def test_each_gives_the_layer_a_gradient(kind, case, device):
    A, x, told = ta.Blur(PSF, "unknown"), photo(20, 24).float(), {"sigma": 0.02}
    if case == "k-space":
        A = ta.FourierSampling(torch.arange(24) % 3 < 2)
    if case == "volume":
        A, x = ta.Mask(rand(4, 6, 8) < 0.7), rand(2, 2, 4, 6, 8).float()
    b, layer = A(x), learner().to(device)
    if case == "photons":
        b, told = torch.poisson(20 * b), {"noise": ta.PoissonNoise(torch.ones(1, 1, 1, 1))}
    model = (lambda *given, **more: layer(*given, **more)) if case == "wrapped" else layer
    loss = pickle.loads(pickle.dumps(kind()))(model, b.to(device), A, **told)
    loss.backward()
    assert (loss.shape, loss.device) == ((), layer.log_rho.device)
    assert 0 < layer.log_rho.grad.abs().sum() < torch.inf


@pytest.mark.slow
@pytest.mark.parametrize("operator", ["blur", "mask", "photons"])
def test_training_on_measurements_lowers_the_true_error(operator):
    x = photo(64, 64).float()
    A = ta.Mask(rand(64, 64) < 0.5) if operator == "mask" else ta.Blur(PSF, "unknown")
    b, told = A(x) + 0.03 * torch.randn_like(A(x)), {"sigma": 0.03}
    if operator == "photons":
        b, told = torch.poisson(100 * A(x)) / 100, {"noise": ta.PoissonNoise(0.01)}

    def error(layer):
        return (layer(b, **told) - A.crop_to_frame(x, b)).square().mean().log()

    def gain(loss):
        layer = learner(A)
        with torch.no_grad():
            layer.log_rho[:, 0] = 3  # It trusts the data far too much.
        before, optimiser = error(layer).item(), torch.optim.Adam(layer.parameters(), 0.15)
        for _ in range(30):
            optimiser.zero_grad()
            loss(layer).backward()
            optimiser.step()
        return before - error(layer).item()

    assert gain(lambda layer: SelfSupervised()(layer, b, **told)) > 0.7 * gain(error) > 0.07


@pytest.mark.parametrize(("photons", "kind"), [(1, Recorrupted), (30, SURE)])
def test_the_default_follows_the_number_of_photons(photons, kind):
    b, values = torch.poisson(torch.full((1, 1, 16, 16), float(photons))), []
    for loss in (SelfSupervised(), kind(balanced=True)):
        torch.manual_seed(0)
        values.append(loss(learner(ta.Identity()), b, noise=ta.PoissonNoise()))
    assert_close(*values)


def test_the_layers_own_operator_and_an_estimated_sigma_are_the_defaults():
    A = ta.Blur(PSF)
    b = A(photo(128, 128).float()) + 0.05 * torch.randn(1, 1, 128, 128)
    assert_close(SURE()(learner(A), b), SURE()(learner(), b, A, sigma=0.05), atol=3e-4, rtol=0)


def test_equivariance_is_zero_only_for_a_model_that_fills_in_what_is_unseen():
    A, flat = ta.Mask(rand(8, 8) < 0.5), torch.ones(1, 1, 8, 8)
    knowing, plain = (lambda b, A, sigma: flat), (lambda b, A, sigma: b)
    assert Equivariance()(knowing, A(flat), A, sigma=1e-6) == 0
    assert Equivariance()(plain, A(flat), A, sigma=1e-6) > 0.1


@pytest.mark.parametrize("stride", [1, 1.4])
def test_a_window_shrinks_a_wave_by_its_stride(stride):
    # This cosine is its own mirror image.
    wave = (torch.pi * 10 / 100 * (torch.arange(100.0) + 0.5)).cos().expand(1, 1, -1)
    moved = _equivariance._window(wave, torch.tensor(stride))[0, 0]
    assert torch.fft.rfft(moved).abs().argmax() == 5 * stride
    assert moved.square().mean().item() == pytest.approx(0.5, abs=0.01)


def test_a_turn_keeps_circles_in_an_oblong_complex_scene():
    rows, columns = torch.arange(40.0)[:, None] - 19.5, torch.arange(64.0) - 31.5
    disc = (1 + 2j) * (-(rows.square() + columns.square()) / 50).exp().expand(3, 2, -1, -1)
    assert_close(_equivariance._turned(disc)[..., 16:48], disc[..., 16:48], atol=0.03, rtol=0)
    assert (_equivariance._turned(disc * columns) - disc * columns).abs().max() > 1


def test_recorrupting_tells_the_model_of_the_added_noise():
    told, noise = [], ta.PoissonNoise(torch.nn.Parameter(torch.tensor(2.0)), read_noise=3.0)

    def model(b, operator, sigma, noise=None):
        told.append(sigma if noise is None else (noise.gain, noise.read_noise))
        return b

    for level in ({"sigma": 0.5}, {"noise": noise}):
        Recorrupted(0.75)(model, rand(1, 1, 4, 4), ta.Identity(), **level)
    assert [value.item() for value in (told[0], *told[1], noise.gain)] == [1, 8, 6, 2]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda b, A: SURE()(b, b, A), "the loss calls it"),
        (lambda b, A: SURE()(learner(), b), "operator is missing"),
        (lambda b, A: SURE()(learner(), b + 0j, ta.FourierSampling(b)), "pass sigma"),
        (lambda b, A: SURE()(lambda b, *_, **__: b[0], b, A, sigma=1), "must return x"),
        (lambda b, A: SURE()(learner(), b, A, noise=ta.GaussianNoise(outliers=True)), "its mask"),
        (lambda b, A: SURE()(learner(), b, A, sigma=1, noise=ta.PoissonNoise()), "only one"),
        (lambda b, A: SURE()(lambda b, *_, **__: b, b[..., :4], A, sigma=1), "larger crops"),
        (lambda b, A: Equivariance(lambda x: x[0])(learner(), b, A, sigma=1), "keep the shape"),
        (lambda b, A: Recorrupted(1), "between 0 and 1"),
        (lambda b, A: SURE(reduction="sum"), "'mean', 'none'"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(rand(1, 1, 12, 12), ta.Blur(PSF, "unknown"))
