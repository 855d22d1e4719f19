"""Every iterate, for deep supervision."""

import pytest
import torch
from problems import assert_gradients, blurred_photo, rand
from torch.testing import assert_close

import torch_admm as ta


@pytest.mark.parametrize("backend", ["torch", "numba"])
@pytest.mark.parametrize("boundary", ["periodic", "unknown"])
def test_they_are_the_results_of_shorter_solves(backend, boundary):
    _, blur, b = blurred_photo(96, 96)
    blur = ta.Blur(blur.psf, boundary)

    def solve(steps, **options):
        return ta.ADMM(blur, stop=ta.Fixed(steps), backend=backend)(b, sigma=0.01, **options)

    expected = torch.stack([solve(steps) for steps in (1, 2, 3, 4)])
    assert_close(solve(4, iterates=True), expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize("bounds", [None, (-0.5, 1.5)])
def test_a_stopped_sample_repeats_its_result(bounds, device):
    _, blur, b = blurred_photo(32, 32)
    b, sigma = torch.cat([b, 2 * b]).to(device), torch.tensor([0.04, 0.12]).to(device)
    layer = ta.ADMM(blur, rho1=None if bounds else 20, bounds=bounds)
    solution = layer.solve(b, sigma=sigma / 3, iterates=True)
    first, last = solution.iterations.min().item(), solution.iterations.max().item()
    assert 1 < first < last == len(solution.iterates)
    for sample, k in enumerate(solution.iterations.tolist()):
        assert (solution.iterates[k - 1 :, sample] == solution.x[sample]).all()
        assert not torch.equal(solution.iterates[k - 2, sample], solution.x[sample])
    assert_close(layer(b, sigma=sigma / 3, iterates=True), solution.iterates)
    assert layer.solve(b, sigma=sigma).iterates is None


@pytest.mark.parametrize("checkpoint", [False, True])
def test_each_has_its_gradient(checkpoint):
    def iterates(b, psf):
        layer = ta.ADMM(ta.Blur(psf), stop=ta.Fixed(5), checkpoint=checkpoint)
        return layer(b, sigma=0.05, iterates=True)

    assert_gradients(iterates, (rand(2, 1, 6, 7).requires_grad_(), rand(3, 2).requires_grad_()))


@pytest.mark.slow
def test_they_compile_to_one_graph():
    _, blur, b = blurred_photo(16, 16)
    layer = ta.ADMM(blur, stop=ta.Fixed(2), rho1=30, rho2=3)
    compiled = torch.compile(layer, backend="eager", fullgraph=True)
    assert_close(compiled(b, iterates=True), layer(b, iterates=True), atol=1e-4, rtol=0)
