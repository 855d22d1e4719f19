"""The default under a scanner: how near it comes to the best weight, and with how few products."""

import numpy as np
import pytest
import torch
from problems import assert_gradients, noise, photo, psnr, rand
from skimage import data, transform
from torch.testing import assert_close

import torch_admm as ta

SIDE = 64
ANGLES = np.arange(30) * 6.0


def scene(side=SIDE):
    grid = torch.stack(torch.meshgrid(*[torch.linspace(-1, 1, side)] * 2, indexing="ij"))
    return photo(side, side) * (grid.norm(dim=0) < 0.9)


def sinogram(x, angles=ANGLES):
    """By scikit-image, and not by the operator that solves."""
    return torch.tensor(transform.radon(x[0, 0].numpy(), angles).T.copy())[None, None]


def spokes(count=20, coils=4, side=SIDE):
    turns = torch.exp(1j * torch.pi * torch.arange(count) / count)[:, None]
    ramp = torch.linspace(-1, 1, side)
    around = 1.3 * torch.exp(2j * torch.pi * torch.arange(coils) / coils)[:, None, None]
    maps = 1 / (ramp + 1j * ramp[:, None] - around)
    points = torch.view_as_real(turns * torch.linspace(-3.14, 3.14, 2 * side))
    return ta.NonUniformFourier(points, (side, side), maps / maps.norm(dim=0))


def scan(kind):
    x = scene()
    A = ta.Radon(ANGLES, SIDE) if kind == "rays" else spokes()
    b, sigma = (sinogram(x), 0.3) if kind == "rays" else (A(x), 0.03)
    return x, A, b + noise(b, sigma), sigma


def score(result, x):
    return psnr((result - x).abs(), 0)


def counted(A, calls, **options):
    def noted(function):
        return lambda values: calls.append(1) or function(values)

    domain = getattr(A, "domain", "real")
    return ta.LinearOperator(noted(A), noted(A.adjoint), domain=domain, **options)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["rays", "spokes"])
def test_it_is_near_the_best_weight_after_a_hundred_products(kind):
    x, A, b, sigma = scan(kind)
    gain = A(noise(x, 1.0)).norm().item() / SIDE
    layers = (ta.ADMM(A, weight=sigma * gain * 2**n, stop=ta.Fixed(80)) for n in range(-3, 1))
    best = max(score(layer(b), x) for layer in layers)
    for told in (sigma, None):
        calls = []
        found = ta.ADMM(counted(A, calls))(b, sigma=told)
        assert len(calls) <= 100
        assert score(found, x) > best - 1
        assert score(ta.ADMM(A)(b, sigma=told), x) > best - 1


@pytest.mark.slow
def test_clean_data_of_a_phantom_get_the_steps_that_its_edges_need():
    x = torch.tensor(transform.resize(data.shepp_logan_phantom(), (96, 96), order=0)).float()
    A = ta.Radon(np.arange(24) * 7.5, 96)
    solution = ta.ADMM(A).solve(A(x[None, None]))
    assert solution.converged.all()
    assert score(solution.x, x) > 39


@pytest.mark.parametrize("kind", ["rays", "spokes"])
def test_each_sample_stops_alone_at_any_scale(kind):
    _, A, b, sigma = scan(kind)
    wide = b.cdouble() if b.is_complex() else b.double()
    batch = torch.cat([wide, 1e6 * (wide + noise(wide, 5 * sigma, 1)), 0 * wide])
    together = ta.ADMM(A).solve(batch)
    assert together.iterations[0] != together.iterations[1]
    assert together.converged.all()
    assert not together.x[2].any()
    assert_close(together.x[:1], ta.ADMM(A)(wide), atol=1e-5, rtol=0)
    assert_close(together.x[1:2] / 1e6, ta.ADMM(A)(batch[1:2] / 1e6), atol=1e-5, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["rays", "spokes"])
@pytest.mark.parametrize(
    "make",
    [
        lambda: ta.ADMM(prior=ta.TGV()),
        lambda: ta.ADMM(prior=ta.Framelet()),
        lambda: ta.ADMM(prior=ta.TotalVariation() + ta.Framelet()),
        lambda: ta.ADMM(stop=ta.GCV()),
        lambda: ta.ADMM(stop=ta.Discrepancy(tau=1.05)),
        lambda: ta.ADMM(stop=ta.Fixed(15)),
        lambda: ta.ADMM(noise=ta.GaussianNoise(outliers=True)),
        lambda: ta.pretrained("general"),
    ],
)
def test_it_takes_any_layer(kind, make):
    x, A, b, sigma = scan(kind)
    assert score(make()(b, A, sigma=sigma), x) > score(ta.ADMM(A)(b, sigma=sigma), x) - 2


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["counts", "zingers", "dead cells", "saturation", "uneven"])
def test_a_noise_model_does_better_than_none(fault):
    x, A, b, _ = scan("rays")
    clean, kept = sinogram(x).clamp(min=0), rand(1, SIDE) > 0.1
    levels = 0.1 + 1.5 * (rand(30, 1).float() < 0.3)
    model, b, gain = {
        "counts": (ta.PoissonNoise(0.01), 0.01 * torch.poisson(clean / 0.01), -0.3),
        "zingers": (ta.GaussianNoise(0.3, outliers=True), b + 15 * (rand(*b.shape) < 0.02), 3),
        "dead cells": (ta.GaussianNoise(0.3, mask=kept), b * kept, 5),
        "saturation": (ta.GaussianNoise(0.3, saturation=28.0), b.clamp(max=28), 2),
        "uneven": (ta.GaussianNoise(levels), clean + levels * noise(b, 1.0), 1),
    }[fault]
    assert score(ta.ADMM(A, noise=model)(b), x) > score(ta.ADMM(A)(b), x) + gain


@pytest.mark.parametrize("loss", [ta.losses.SURE, ta.losses.SelfSupervised])
@pytest.mark.parametrize("kind", ["rays", "spokes"])
def test_it_takes_a_loss_without_truth(kind, loss):
    A = ta.Radon(ANGLES[::3], 16) if kind == "rays" else spokes(6, 2, 16)
    layer, b = ta.ADMM(stop=ta.Fixed(3), learn_rho=True), A(scene(16))
    loss()(layer, b + noise(b, 0.05), A, sigma=0.05).backward()
    assert layer.log_rho.grad.isfinite().all()
    assert layer.log_rho.grad.any()


@pytest.mark.slow
@pytest.mark.parametrize("checkpoint", [False, True])
def test_the_gradient_is_that_of_the_steps_taken(checkpoint):
    A, x = ta.Radon(ANGLES[::3], 24), scene(24).double()
    layer, b = ta.ADMM(A, checkpoint=checkpoint), A(x) + noise(A(x), 0.2)
    assert_close(layer(b.clone().requires_grad_(), sigma=0.2), layer(b, sigma=0.2))
    assert_gradients(lambda b: layer(b, sigma=0.2), (b.requires_grad_(),), eps=1e-8, rtol=1e-2)


def test_on_another_device_it_is_alike(device):
    A, x = ta.Radon(ANGLES[::3], 24), scene(24)
    b = A(x) + noise(A(x), 0.2)
    assert_close(ta.ADMM(A)(b.to(device)).cpu(), ta.ADMM(A)(b), atol=1e-3, rtol=0)


def test_a_users_normal_spares_products_and_keeps_the_iterates():
    x, A, b, sigma = scan("rays")
    exact, counts, results = ta.ADMM(rho1=0.1, rho2=5, stop=ta.Fixed(6)), [], []
    for normal in (None, lambda v: A.adjoint(A(v))):
        wrapped = counted(A, calls := [], normal=normal)
        results.append((exact(b.double(), wrapped), score(ta.ADMM(wrapped)(b, sigma=sigma), x)))
        counts.append(len(calls))
    assert_close(results[0][0], results[1][0], atol=1e-6, rtol=0)
    assert results[1][1] > results[0][1] - 0.2
    assert counts[1] < counts[0] / 3


def test_a_back_projector_that_only_nearly_matches_keeps_the_papers_path():
    _, A, b, sigma = scan("rays")
    unmatched = ta.LinearOperator(A, ta.Radon(ANGLES, SIDE, centre=SIDE // 2 + 0.1).adjoint)
    with pytest.warns(UserWarning, match="adjoint differs") as said:
        plan = ta.ADMM(unmatched).plan(b, sigma=sigma)
    assert len(said) == 1
    assert not plan.holds_lambda
    assert ta.ADMM(A).plan(b, sigma=sigma).holds_lambda


@pytest.mark.parametrize(
    ("normal", "message"), [(lambda v: v, "differs from adjoint"), (lambda v: v[..., 1:], "shape")]
)
def test_a_wrong_normal_is_refused(normal, message):
    _, A, b, _ = scan("rays")
    with pytest.raises(ValueError, match=f"normal must be AᵀA.*{message}"):
        ta.ADMM(ta.LinearOperator(A, A.adjoint, normal=normal))(b)
