"""Several operators on one scene."""

import dense
import numpy as np
import pytest
import torch
from problems import PRIORS, assert_gradients, covering, flat, matrix_of, noise, photo, psnr, rand

import torch_admm as ta

SHAPE = (1, 6, 8)
STACKS = {
    "blurs": lambda: (
        [ta.Blur(rand(3, 2) / 3), ta.Blur(rand(1, 4, seed=1) / 2), ta.Identity()],
        None,
    ),
    "blur and mask": lambda: ([ta.Blur(rand(3, 3) / 4), ta.Mask(rand(6, 8) > 0.5)], None),
    "unlike shapes": lambda: ([ta.Downsample(rand(3, 3) / 4, 2), ta.Matrix(rand(3, 8))], SHAPE),
}


def shaken(boundary):
    psfs = ta.psf.motion(11, 0), ta.psf.motion(9, 80), ta.psf.disk(2)
    return [ta.Blur(psf.float(), boundary) for psf in psfs]


@pytest.mark.slow
@pytest.mark.parametrize("prior", ["tv", "linear", "user"])
@pytest.mark.parametrize("name", STACKS)
def test_it_takes_the_papers_steps_with_each_part_over_its_noise(name, prior, backend):
    parts, shape = STACKS[name]()
    sigmas = [0.1, 0.4, 0.2][: len(parts)]
    stack = ta.Stack(parts, np.array(sigmas), input_shape=shape)
    measured = [part(rand(1, *SHAPE, seed=4)) for part in parts]
    layer = ta.ADMM(stack, PRIORS[prior](), rho1=30.0, rho2=2.0, stop=ta.Fixed(4), backend=backend)
    A = np.vstack([0.1 / s * matrix_of(part, SHAPE) for part, s in zip(parts, sigmas, strict=True)])
    b = np.concatenate([0.1 / s * flat(v) for v, s in zip(measured, sigmas, strict=True)])
    W = matrix_of(layer.prior, SHAPE)
    *_, (x, _) = dense.iterates(A, W, b, dense.GROUPS[prior], layer.prior.nu, 30, 2, 4)
    solution = layer.solve(stack.join(measured))
    np.testing.assert_allclose(flat(solution.x), x, atol=1e-7)
    assert solution.history.cg_iterations.any() == (name != "blurs" or prior == "user")
    torch.testing.assert_close(solution.residual, stack(solution.x) - stack.join(measured))


def test_psfs_of_different_sizes_see_the_same_frame(device):
    psfs, x = [rand(5, 2).float(), rand(2, 5, seed=1).float()], rand(2, 3, 12, 13).float()
    stack = ta.Stack([*(ta.Blur(psf, "unknown") for psf in psfs), ta.Identity()]).to(device)
    expected = [v[..., 2:-2, 2:-2] for v in (*(ta.Blur(psf)(x) for psf in psfs), x)]
    for found, wanted in zip(stack.split(stack(x.to(device))), expected, strict=True):
        torch.testing.assert_close(found.cpu(), wanted)
    ta.check_adjoint(stack, x.to(device))
    solution = ta.ADMM(stack, stop=ta.Fixed(30)).solve(stack(x.to(device)), sigma=1e-3)
    assert not solution.history.cg_iterations.any()
    assert psnr(solution.x, expected[-1].numpy()) > 30
    assert solution.scene.shape == x.shape


def test_an_unknown_boundary_has_the_minimiser_of_the_dense_problem():
    psfs = rand(3) / 2, rand(2, seed=1)
    stack, b = ta.Stack([ta.Blur(psf, "unknown") for psf in psfs]), rand(1, 2, 10)
    prior = ta.Sparsity(nu=0.1)
    x = dense.minimiser(
        *dense.matrices(stack, prior, (1, 12)), flat(b), [([0], 1.0)], 0.1, weight=0.05
    )
    found = ta.ADMM(stack, prior, weight=0.05, stop=ta.Tolerance(1e-9)).solve(b).scene
    np.testing.assert_allclose(flat(found), x, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "stated", "boundary"),
    covering(["tv", "photo", "general"], [True, False], ["periodic", "unknown"]),
)
def test_sixteen_copies_are_as_good_as_their_mean(name, stated, boundary):
    blur, scene = ta.Blur(ta.psf.motion(9, 30).float(), boundary), photo(96, 96)
    stack = ta.Stack([blur] * 16)
    b = stack(scene) + noise(stack(scene), 0.04)
    layer, sharp = (
        ta.ADMM() if name == "tv" else ta.pretrained(name),
        blur.crop_to_frame(scene, b).numpy(),
    )
    with torch.no_grad():
        found = layer(b, stack, sigma=0.04 if stated else None)
        expected = layer(b.mean(1, keepdim=True), blur, sigma=0.01)
    assert psnr(found, sharp) > psnr(expected, sharp) - 0.2


@pytest.mark.parametrize("boundary", ["periodic", "unknown"])
def test_a_noisy_part_counts_for_less(boundary):
    sigmas, scene = torch.tensor([0.005, 0.01, 0.08]), photo(80, 80)
    told, untold = ta.Stack(shaken(boundary), sigmas), ta.Stack(shaken(boundary))
    b = told(scene) + sigmas[:, None, None] * noise(told(scene), 1.0)
    sharp, clipped = told.crop_to_frame(scene, b).numpy(), ta.GaussianNoise(saturation=0.8)
    plain = psnr(ta.ADMM(untold)(b), sharp)
    assert psnr(ta.ADMM(told)(b), sharp) > plain + 2
    assert psnr(ta.ADMM(told, noise=clipped)(b.clamp(max=0.8)), sharp) > plain + 1


def test_each_sample_has_its_own_levels():
    sigmas, parts = torch.tensor([[0.01, 0.05, 0.02], [0.1, 0.03, 0.05]]), shaken("unknown")
    b = ta.Stack(parts)(photo(40, 40).expand(2, -1, -1, -1))
    b = b + sigmas[..., None, None] * noise(b, 1.0)
    both = ta.ADMM(ta.Stack(parts, sigmas))(b)
    for index in range(2):
        alone = ta.ADMM(ta.Stack(parts, sigmas[index]))(b[index, None])
        torch.testing.assert_close(both[index, None], alone, atol=1e-4, rtol=0)


@pytest.mark.parametrize("boundary", ["periodic", "unknown"])
def test_gradients_reach_the_psfs_the_levels_and_b(boundary):
    def solve(first, second, sigmas, b):
        stack = ta.Stack([ta.Blur(first, boundary), ta.Blur(second, boundary)], sigmas)
        return ta.ADMM(stack, stop=ta.Fixed(3))(b)

    inputs = rand(3, 3) / 4, rand(2, 3, seed=1) / 3, 0.05 + rand(2) / 10, rand(1, 2, 7, 8)
    assert_gradients(solve, [each.requires_grad_() for each in inputs])


def test_a_blur_beside_complex_measurements():
    scanner = ta.FourierSampling(rand(24, 24) > 0.5, domain="real")
    stack, x = ta.Stack([scanner, ta.Blur(ta.psf.gaussian(5, 1.0))]), photo(24, 24)
    assert psnr(ta.ADMM(stack)(stack(x), sigma=1e-3), x.numpy()) > 35


@pytest.mark.parametrize("name", STACKS)
def test_it_is_saved(name, tmp_path):
    parts, shape = STACKS[name]()
    stack = ta.Stack(parts, 0.1 + rand(len(parts)), input_shape=shape)
    layer, b = ta.ADMM(stack, stop=ta.Fixed(2)), stack(rand(1, *SHAPE))
    ta.save(layer, tmp_path / "layer.pt")
    assert torch.equal(ta.load(tmp_path / "layer.pt")(b), layer(b))


def test_mistakes_are_named():
    parts, b = STACKS["blurs"]()[0], rand(1, 3, 6, 8)
    with pytest.raises(TypeError, match="wrap a PSF in Blur"):
        ta.Stack([rand(3, 3)])
    with pytest.raises(ValueError, match="one level for each operator"):
        ta.Stack(parts, [0.1, 0.2])
    with pytest.raises(ValueError, match="greater than 0"):
        ta.Stack(parts, [0.1, 0.2, 0.0])
    with pytest.raises(ValueError, match=r"stack\.join"):
        ta.ADMM(ta.Stack(parts))(b[:, :2])
    with pytest.raises(ValueError, match="pass input_shape"):
        ta.Stack(STACKS["unlike shapes"]()[0])(b[:, :1])
    with pytest.raises(ValueError, match="pass only one"):
        ta.ADMM(ta.Stack(parts, [1, 2, 3]), noise=ta.PoissonNoise())(b)
    with pytest.raises(ValueError, match="a level for each channel"):
        ta.losses.SURE()(ta.ADMM(ta.Stack(parts, [1, 2, 3])), b)
