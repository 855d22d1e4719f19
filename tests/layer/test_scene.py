"""A solution's scene and residual, on which losses without a truth are built."""

import numpy as np
import pytest
import torch
from problems import alternating, assert_gradients, photo, rand
from scipy import signal
from torch.testing import assert_close

import torch_admm as ta

PSF = rand(4, 5) / 10
HOLES = rand(2, 1, 21, 24, seed=2) > torch.tensor([0.1, 0.6]).view(2, 1, 1, 1)
OPERATORS = {
    "periodic": lambda: ta.Blur(PSF),
    "unknown": lambda: ta.Blur(PSF, "unknown"),
    "decimated": lambda: ta.Downsample(PSF, 3, "unknown"),
    "holes": lambda: ta.Mask(HOLES) @ ta.Blur(PSF, "unknown"),
    "k-space": lambda: ta.FourierSampling(rand(24, 28) > 0.1),
}


def scenes():
    return photo(24, 28).double().repeat(2, 1, 1, 1)


@pytest.mark.slow
@pytest.mark.parametrize(("prior", "name"), alternating(["tv", "photo"], OPERATORS))
def test_the_residual_is_the_one_that_the_iteration_saw(name, prior):
    A, layer = OPERATORS[name](), ta.ADMM(stop=ta.Fixed(6))
    if prior == "photo":
        layer = ta.pretrained("general" if name == "k-space" else "photo").double()
    b = A(scenes())
    solution = layer.solve(b, A, sigma=0.003)
    assert_close(solution.residual, A(solution.scene) - b)
    assert solution.residual.abs().square().mean().sqrt() < 0.02
    if name in ("periodic", "k-space"):
        assert_close(solution.residual.flatten(1).norm(dim=1), solution.history.data_residual[-1])


def test_the_scene_surrounds_the_frame(device):
    b = ta.Blur(PSF, "unknown")(scenes()).float().to(device)
    solution = ta.ADMM(ta.Blur(PSF, "unknown"), bounds=(0.2, 0.6)).solve(b, sigma=0.2)
    scene, x, residual = (v.cpu() for v in (solution.scene, solution.x, solution.residual))
    assert torch.equal(scene[..., 1:-2, 2:-2], x)
    expected = signal.convolve(scene[0, 0], PSF, "valid") - b[0, 0].cpu().numpy()
    np.testing.assert_allclose(residual[0, 0], expected, atol=1e-5)


def test_the_residual_follows_the_noise_model():
    b = 100 + 50 * scenes()
    b[..., 3, 3], b[..., 9, 9] = torch.nan, 1e4
    noise = ta.PoissonNoise(offset=100, mask=~b.isnan(), saturation=130)
    solution = ta.ADMM(ta.Identity(), stop=ta.Fixed(8), noise=noise).solve(b)
    read, residual = solution.x + 100, solution.residual
    assert_close(residual[b < 130], (read - b)[b < 130])
    assert_close(residual[b >= 130], (read - 130).clamp(max=0)[b >= 130])
    assert (residual[..., 3, 3] == 0).all()


def test_both_have_gradients():
    def outputs(b, psf):
        solution = ta.ADMM(ta.Blur(psf, "unknown"), stop=ta.Fixed(2)).solve(b, sigma=0.05)
        return torch.cat([solution.scene.flatten(), solution.residual.flatten()])

    assert_gradients(outputs, (rand(1, 1, 6, 7).requires_grad_(), rand(3, 2).requires_grad_()))


def test_an_empty_batch():
    solution = ta.ADMM(ta.Blur(PSF, "unknown")).solve(torch.zeros(0, 1, 8, 8))
    assert (solution.scene.shape, solution.residual.shape) == ((0, 1, 11, 12), (0, 1, 8, 8))
