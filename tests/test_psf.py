"""The PSF builders."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torch_admm as ta
from torch_admm._deconvolution.crops import without_background


def test_psfs_equal_the_reference_kernels(reference_data):
    for name, psf in (
        ("motion_35_50", ta.psf.motion(35, 50)),
        ("gaussian_25_1.6", ta.psf.gaussian(25, 1.6)),
    ):
        np.testing.assert_allclose(psf, np.load(reference_data / f"kernels/{name}.npy"), atol=1e-15)


def test_motion_along_the_axes_and_its_direction():
    assert_close(ta.psf.motion(9, 0), torch.full((1, 9), 1 / 9, dtype=torch.float64))
    assert ta.psf.motion(4, 90).flatten().tolist() == pytest.approx(
        [1 / 8, 1 / 4, 1 / 4, 1 / 4, 1 / 8]
    )
    rising = ta.psf.motion(9, 45)
    assert rising[0, -1] > 0 == rising[0, 0]
    assert_close(ta.psf.motion(9, 135), rising.flip(0))
    assert_close(ta.psf.motion(9, -135), rising)
    assert ta.psf.motion(1, 30).tolist() == [[1.0]]


@pytest.mark.parametrize("radius", [0.4, 1, 2.3, 5])
def test_disk_holds_the_covered_area(radius):
    psf = ta.psf.disk(radius).numpy()
    fine = (np.arange(len(psf) * 200) + 0.5) / 200 - len(psf) / 2
    area = (np.hypot(fine[:, None], fine) <= radius).reshape(len(psf), 200, -1, 200).mean((1, 3))
    np.testing.assert_allclose(psf, area / (np.pi * radius**2), atol=2e-3 * psf.max())


def test_gaussian_of_even_size_and_any_rank():
    assert_close(ta.psf.gaussian(20, 3), ta.psf.gaussian(20, 3).flip(0, 1))
    volume = ta.psf.gaussian((5, 7, 3), (1, 2, 0.5), dtype=torch.float32)
    assert (volume.shape, volume.dtype) == ((5, 7, 3), torch.float32)
    assert volume[2, 4, 1] / volume[2, 3, 1] == pytest.approx(np.exp(-1 / 8))


BUILDERS = {
    "gaussian": (lambda width: ta.psf.gaussian(9, width), [1.3]),
    "two widths": (lambda down, across: ta.psf.gaussian(9, (down, across)), [1.3, 0.8]),
    "motion": (lambda length, angle: ta.psf.motion(length, angle, size=13), [7.3, 31.0]),
    "disk": (lambda radius: ta.psf.disk(radius, size=9), [2.3]),
}


@pytest.mark.parametrize("name", BUILDERS)
def test_gradients_match_finite_differences(name):
    build, values = BUILDERS[name]
    parameters = [torch.tensor(value, dtype=torch.float64, requires_grad=True) for value in values]
    assert torch.autograd.gradcheck(build, parameters)


@pytest.mark.parametrize("whole", [1.0, 2.0, 2.5, 5.0])
@pytest.mark.parametrize("angle", [0.0, 45.0, 90.0])
def test_gradients_are_finite_at_round_numbers(whole, angle):
    width, turn = (torch.tensor(value, requires_grad=True) for value in (whole, angle))
    (ta.psf.motion(width, turn).square().sum() + ta.psf.disk(width).square().sum()).backward()
    assert (width.grad < 0, turn.grad.isfinite()) == (True, True)


@pytest.mark.slow
def test_a_radius_is_learned_from_its_blur(device):
    radius = torch.nn.Parameter(torch.tensor(1.5, device=device))
    optimiser, truth = torch.optim.SGD([radius], 20), ta.psf.disk(2.7, size=9).float().to(device)
    for _ in range(60):
        optimiser.zero_grad()
        (ta.psf.disk(radius, size=9, dtype=torch.float32) - truth).square().sum().backward()
        optimiser.step()
    assert radius.item() == pytest.approx(2.7, abs=0.01)


@pytest.mark.parametrize("count", [1, 2, 3])
def test_a_batch_is_its_kernels_one_by_one(count):
    widths, angles = torch.tensor([3.0, 1.2, 4.4])[:count], torch.tensor([0.0, 60, 130])[:count]
    for batch, each in (
        (ta.psf.gaussian(9, widths[:, None]), [ta.psf.gaussian(9, w) for w in widths]),
        (ta.psf.disk(widths, size=9), [ta.psf.disk(w.item(), size=9) for w in widths]),
        (ta.psf.motion(7, angles, size=9), [ta.psf.motion(7, a.item(), size=9) for a in angles]),
    ):
        assert_close(batch, torch.stack(each)[:, None])
    assert ta.psf.disk(widths).shape[2:] == ta.psf.disk(widths.max()).shape


@pytest.mark.parametrize("size", [11, 12, (9, 14)])
def test_a_size_pads_without_moving_the_blur(size):
    x = torch.rand(1, 1, 16, 16, dtype=torch.float64)
    for build in (lambda **s: ta.psf.motion(7, 30, **s), lambda **s: ta.psf.disk(2.2, **s)):
        assert build(size=size).shape == ((size, size) if isinstance(size, int) else size)
        assert_close(ta.Blur(build(size=size))(x), ta.Blur(build())(x))


@pytest.mark.parametrize("name", BUILDERS)
def test_they_compile_to_one_graph(name):
    build, values = BUILDERS[name]
    compiled = torch.compile(build, backend="eager", fullgraph=True)
    assert_close(compiled(*torch.tensor(values, dtype=torch.float64)), build(*values))


def test_a_learned_width_may_step_past_zero():
    assert_close(ta.psf.gaussian(7, torch.nn.Parameter(torch.tensor(-1.0))), ta.psf.gaussian(7, 1))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ta.psf.gaussian(9, torch.ones(4)), r"shape \(4,\).*sigma\[:, None\]"),
        (lambda: ta.psf.disk(3, size=5), r"at least \(7, 7\), got 5"),
        (lambda: ta.psf.disk(torch.tensor([1.0, -2])), "radius must be finite and greater than 0"),
        (lambda: ta.psf.disk(torch.ones(2, 2)), r"radius must be a number or have shape \(B,\)"),
        (lambda: ta.psf.motion(torch.ones(2), torch.ones(3)), "of one batch, got 2 and 3"),
    ],
)
def test_bad_parameters(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("size", [9, 10, 25, 40])
def test_random_psfs_are_centred_blurs_that_fit_their_frame(size):
    kernels = torch.stack([ta.psf.random(size) for _ in range(60)])
    assert (kernels.shape[1:], kernels.min() >= 0) == ((size, size), True)
    assert kernels.sum((1, 2)).tolist() == pytest.approx([1] * 60)
    assert kernels[:, 1:-1, 1:-1].sum((1, 2)).min() > (0.95 if size > 20 else 0.7)
    centroids = (kernels.sum(2) * torch.arange(size)).sum(1)
    assert centroids.median().item() == pytest.approx(size // 2, abs=0.05)
    assert len(kernels.unique(dim=0)) > 50


def test_a_generator_decides_a_random_psf_and_leaves_the_global_one_alone():
    state = torch.get_rng_state()
    first, again = (
        torch.stack([ta.psf.random(generator=seeded) for _ in range(8)])
        for seeded in (torch.Generator().manual_seed(1) for _ in range(2))
    )
    assert torch.equal(first, again)
    assert torch.equal(torch.get_rng_state(), state)
    with pytest.raises(TypeError, match="manual_seed"):
        ta.psf.random(generator=1)
    with pytest.raises(ValueError, match="at least 9"):
        ta.psf.random(5)


@pytest.mark.parametrize("angle", [0, 90])
def test_a_whole_length_along_an_axis_has_the_gradient_of_a_shorter_one(angle):
    length = torch.tensor(5.0, dtype=torch.float64, requires_grad=True)
    moment = torch.arange(-4.0, 5).square()
    moment = moment[:, None] + moment
    gradient = torch.autograd.grad((ta.psf.motion(length, angle, size=9) * moment).sum(), length)
    slope = (
        (ta.psf.motion(5, angle, size=9) - ta.psf.motion(5 - 1e-6, angle, size=9)) * moment
    ).sum()
    assert gradient[0].item() == pytest.approx(1e6 * slope.item(), rel=1e-3)


def test_no_straight_motion_is_taken_for_a_background():
    for kernel in (ta.psf.motion(n / 2, angle)[None] for n in range(10, 120) for angle in (0, 90)):
        assert torch.equal(without_background(kernel, True), kernel)
