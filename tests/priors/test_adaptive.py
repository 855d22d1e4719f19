"""Priors that know the step, and remember."""

import pytest
import torch
from problems import OPERATORS, SHAPE, assert_gradients, blurred_photo, noise, rand
from torch.testing import assert_close

import torch_admm as ta


class Forgetful(ta.AdaptivePrior):
    """`Sparsity`, written the long way."""

    def update(self, v, step):
        threshold = 1 / step.rho[:, None, None, None]
        return v - v.clamp(-threshold, threshold), ()


class Remembering(ta.AdaptivePrior):
    """Depends on all that it is told, so that any mix-up changes the result."""

    def __init__(self):
        super().__init__()
        self.share = torch.nn.Parameter(torch.tensor(0.2, dtype=torch.float64))

    def update(self, v, step):
        level = step.sigma * step.sharpness / step.k + 0.01 * step.scale + 1e-3 / step.rho
        detail = v - (v.roll(1, -1) + v.roll(-1, -1) + v.roll(1, -2) + v.roll(-1, -2)) / 4
        level = level[:, None, None, None]
        (earlier,) = step.memory or (step.Wx - step.y,)
        change = self.share * earlier / 10 + level * (detail / level).tanh()
        return v - change, (change,)


def two_samples():
    sharp, blur, _ = blurred_photo(24, 24, dtype=torch.float64)
    sigma = torch.tensor([0.03, 0.004], dtype=torch.float64)
    return blur, blur(sharp) + sigma[:, None, None, None] * noise(sharp, 1.0), sigma


@pytest.mark.parametrize("operator", OPERATORS)
def test_it_is_the_same_iteration(operator):
    A = OPERATORS[operator]()
    b = A(rand(*SHAPE))
    ours, built_in = (
        ta.ADMM(A, prior, rho1=30, rho2=4, stop=ta.Fixed(4))(b, sigma=0.01)
        for prior in (Forgetful(nu=0.1), ta.Sparsity(nu=0.1))
    )
    assert_close(ours, built_in)


def test_what_it_is_told(device):
    steps = []

    class Listening(ta.AdaptivePrior):
        def update(self, v, step):
            steps.append(step)
            return v / 2, (v + step.k[:, None, None, None],)

    b = rand(*SHAPE).float().to(device)
    layer = ta.ADMM(ta.Blur(2 * torch.ones(2, 2) / 4), Listening(), rho2=3, stop=ta.Fixed(3))
    layer.solve(b, sigma=0.02)
    assert [step.k.tolist() for step in steps] == [[1, 1], [2, 2], [3, 3]]
    first, second, _ = steps
    assert (first.memory, first.rho.tolist()) == ((), [3, 3])
    assert first.sigma.tolist() == pytest.approx([0.01, 0.01])  # ‖A‖ = 2
    assert first.sharpness.tolist() == pytest.approx([0.25, 0.25])
    assert_close(first.scale, b.std((1, 2, 3), correction=0) / 2)
    assert_close((second.y, second.memory[0]), (first.Wx / 2, first.Wx + 1))


@pytest.mark.parametrize("stop", [ta.Discrepancy(1.3), ta.GCV(60)])
def test_each_sample_keeps_its_own_memory(stop):
    blur, b, sigma = two_samples()
    layer = ta.ADMM(blur, Remembering(), rho1=20, rho2=10, stop=stop)
    together = layer.solve(b, sigma=sigma)
    assert together.iterations[0] != together.iterations[1]
    for i, k in enumerate(together.iterations.tolist()):
        layer.stop = ta.Fixed(k)
        alone = layer.solve(b[i : i + 1], sigma=sigma[i])
        assert_close(together.x[i], alone.x[0])
        assert_close(together.state.memory[0][i], alone.state.memory[0][0])


def test_start_goes_on_exactly():
    blur, b, sigma = two_samples()

    def solve(steps, start=None):
        return ta.ADMM(blur, Remembering(), stop=ta.Fixed(steps)).solve(b, sigma=sigma, start=start)

    rest = solve(3, solve(2).state)
    assert_close(rest.x, solve(5).x)
    assert rest.state.steps.tolist() == [5, 5]


def test_gradients_with_and_without_checkpoints():
    blur, b, sigma = two_samples()
    inputs, gradients = (b.requires_grad_(), sigma.requires_grad_()), []
    for checkpoint in (False, True):
        layer = ta.ADMM(blur, Remembering(), stop=ta.Fixed(6), checkpoint=checkpoint)
        loss = layer(b, sigma=sigma).square().sum()
        gradients.append(torch.autograd.grad(loss, (*inputs, layer.prior.share)))
    assert_close(*gradients)
    assert_gradients(lambda b, sigma: layer(b, sigma=sigma), inputs, eps=1e-7)


@pytest.mark.parametrize(
    ("result", "message"),
    [
        (lambda v: v[:1], r"return \(y, memory\)"),
        (lambda v: (v[..., 1:], ()), r"of shape \(2, 1, 6, 8\)"),
        (lambda v: (v, (v[0, 0],)), "a row for each of 2"),
    ],
)
def test_a_wrong_result_is_named(result, message):
    class Wrong(ta.AdaptivePrior):
        def update(self, v, step):
            return result(v)

    with pytest.raises(ValueError, match=message):
        ta.ADMM(ta.Identity(), Wrong(), stop=ta.Fixed(2))(rand(*SHAPE))
