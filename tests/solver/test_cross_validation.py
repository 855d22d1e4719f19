"""An untuned layer where σ is too low or missing, or the operator is a little wrong."""

import functools

import pytest
import torch
from problems import assert_gradients, blurred_photo, noise, photo, psnr, rand
from torch.testing import assert_close

import torch_admm as ta
from scripts.benchmarks.mismatch import best_tv
from scripts.cases.mismatch import INSTRUMENTS, draw

SIDE = 48
OPERATORS = {
    "blur": lambda: ta.Blur(ta.psf.motion(5, 30)),
    "identity": ta.Identity,
    "mask": lambda: ta.Mask(rand(SIDE, SIDE) < 0.7),
    "decimation": lambda: ta.Downsample(ta.psf.gaussian(7, 1.0), 2),
    "k-space": lambda: ta.FourierSampling(
        (rand(SIDE) < 0.5) | ((torch.arange(SIDE) - SIDE // 2).abs() < 4), domain="real"
    ),
    "matrix": lambda: ta.Matrix(torch.linalg.qr(rand(SIDE, SIDE))[0][:36]),
}


@functools.cache
def measured(name, sigma=0.04):
    A, x = OPERATORS[name](), photo(SIDE, SIDE)
    return A, x, A(x) + noise(A(x), sigma) * (A(x) != 0)


@functools.cache
def best_psnr(name):
    A, x, b = measured(name)
    layers = (ta.ADMM(A, weight=w, stop=ta.Fixed(40)) for w in (0.003, 0.007, 0.015, 0.03))
    return max(psnr(layer(b), x.numpy()) for layer in layers)


@pytest.mark.parametrize("sigma", [0.004, 0.02, 0.0, None])
@pytest.mark.parametrize("name", OPERATORS)
def test_a_low_or_missing_sigma_is_survived(name, sigma):
    A, x, b = measured(name)
    solution = ta.ADMM(A).solve(b, sigma=sigma)
    assert psnr(solution.x, x.numpy()) > best_psnr(name) - 1
    assert solution.converged.all()
    assert solution.iterations < 60
    assert 0.025 < solution.sigma < 0.06 if sigma is None else solution.sigma == sigma


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(200, 200 + len(INSTRUMENTS)))
def test_a_model_that_is_a_little_wrong(seed):
    case = draw(seed, 32)
    x = ta.ADMM()(case.b, case.operator, sigma=case.noise)
    assert case.score(x).item() > best_tv(case) - 2


def test_the_papers_rule_stays_literal_with_explicit_rho():
    A, _, b = measured("blur")
    layer = ta.ADMM(A, rho1=10, rho2=5, stop=ta.Discrepancy(max_iter=40))
    with pytest.warns(ta.ConvergenceWarning, match="max_iter=40"):
        assert layer.solve(b, sigma=0.004).iterations == 40


@pytest.mark.parametrize("sigma", [0.0005, 0.01])
def test_a_true_sigma_under_a_blur_gives_the_papers_iterate(sigma):
    class Unguarded(ta.Discrepancy):
        def reached(self, now):
            return super().reached(now)

    _, A, b = blurred_photo(sigma=sigma)
    assert torch.equal(
        *(ta.ADMM(A, stop=rule())(b, sigma=sigma) for rule in (ta.Discrepancy, Unguarded))
    )


def test_a_missing_sigma_costs_under_three_times_a_true_one():
    A, _, b = measured("matrix")
    calls, counts = [], []
    counted = ta.LinearOperator(lambda x: calls.append(1) or A(x), A.adjoint)
    for sigma in (0.04, None):
        calls.clear()
        ta.ADMM(counted)(b, sigma=sigma)
        counts.append(len(calls))
    assert counts[1] < 3 * counts[0] < 3000


@pytest.mark.parametrize("name", ["blur", "identity", "k-space"])
def test_each_sample_is_searched_as_it_would_be_alone(name, device):
    A, _, b = measured(name)
    b, sigma = torch.cat([b, b, 3 * b]).to(device), torch.tensor([0.045, 0.004, 0.1], device=device)
    layer, seen = ta.ADMM(A), []
    together = layer.solve(b, sigma=sigma, callback=seen.append)
    assert len(seen) == together.iterations.max()
    assert_close(seen[-1].x, together.x)
    assert_close(layer(b, sigma=sigma), together.x, atol=1e-4, rtol=0)
    if device.type == "cpu":
        for row in range(3):
            alone = layer.solve(b[row : row + 1], sigma=sigma[row])
            assert alone.iterations == together.iterations[row]
            assert_close(alone.x[0], together.x[row], atol=1e-4, rtol=0)
            assert_close(alone.state.mu[0], together.state.mu[row], atol=1e-3, rtol=0)


@pytest.mark.parametrize("checkpoint", [False, True])
def test_gradients_pass_through_the_chosen_steps(checkpoint):
    A, x = ta.FourierSampling(rand(12, 12) < 0.9, domain="real"), photo(12, 12, torch.float64)
    b = torch.view_as_real(A(x) + noise(A(x), 0.05)).clone().requires_grad_()
    layer = ta.ADMM(A, checkpoint=checkpoint)
    assert_gradients(lambda b: layer(torch.view_as_complex(b)), [b], eps=1e-8, rtol=1e-3)


def test_a_tensor_inside_a_function_gets_its_gradient():
    A, _, b = measured("matrix")
    gain = torch.ones((), requires_grad=True)
    ta.ADMM()(
        b, ta.LinearOperator(lambda x: gain * A(x), lambda y: gain * A.adjoint(y))
    ).sum().backward()
    assert gain.grad < 0


def test_the_plan_tells_of_the_search():
    A, _, b = measured("identity")
    plan = ta.ADMM(A).plan(b.expand(2, -1, -1, -1), sigma=torch.tensor([0.05, 0.004]))
    assert "cross-validation, for samples [1] and any" in repr(plan)


def test_a_derivative_keeps_its_step():
    places = (torch.arange(120.0) + 0.5) / 120
    x, A = (
        (places > 0.4).double().expand(16, 1, -1),
        ta.Matrix(torch.ones(120, 120).tril().double() / 120),
    )
    found = ta.ADMM(A)(A(x) + noise(x, 0.02), sigma=0.02)
    assert psnr(found, x.numpy()) > 17
    assert (found - x)[..., -1].abs().mean() < 0.15


@pytest.mark.parametrize("sigma", [0.02, 0.15])
def test_fixed_estimates_sigma_under_any_operator(sigma):
    A, x, b = measured("k-space", sigma)
    layer = ta.ADMM(A, stop=ta.Fixed(15))
    assert psnr(layer(b), x.numpy()) > psnr(layer(b, sigma=sigma), x.numpy()) - 1
    assert 0.7 * sigma < layer.plan(b).sigma < sigma + 0.02


def test_signal_that_passes_for_noise_is_not_smoothed_away():
    x, A = 5.0 * (rand(1, 1, 300) < 0.03), ta.Matrix(noise(torch.empty(120, 300), 1.0))
    assert (ta.ADMM(A, ta.Sparsity(), stop=ta.Fixed(60))(A(x)) - x).norm() < 0.05 * x.norm()
    assert (ta.ADMM(A, ta.Sparsity())(A(x)) - x).norm() < 0.05 * x.norm()
    noisy = A(x) + noise(A(x), 1.0)
    for sigma in (1.0, 0.1, None):
        assert (ta.ADMM(A, ta.Sparsity())(noisy, sigma=sigma) - x).norm() < 0.08 * x.norm()
    with pytest.warns(UserWarning, match=r"cannot be told from the signal.*pass sigma"):
        ta.ADMM(A, ta.Sparsity(), rho1=1, rho2=1)(A(x))


def test_a_layer_of_an_earlier_release_keeps_its_stand_in_when_stored_again(tmp_path):
    A, _, b = measured("k-space", 0.15)
    new, old, again = (ta.ADMM(A, stop=ta.Fixed(3), learn_rho=True) for _ in range(3))
    stored = new.state_dict()
    stored._metadata[""]["version"] = 1
    old.load_state_dict(stored)
    again.load_state_dict(old.state_dict())
    for name, layer in (("old", old), ("new", new)):
        ta.save(layer, tmp_path / name)
        assert torch.equal(ta.load(tmp_path / name)(b), layer(b))
    assert old.plan(b).sigma.isnan()
    assert torch.equal(again(b), old(b))
    assert not torch.allclose(new(b), old(b), atol=0.01)
