"""Blur, PSFs and the transforms W, against SciPy and their definitions."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from problems import rand
from scipy import ndimage, signal
from torch.testing import assert_close

import torch_admm as ta

shapes = st.lists(st.integers(1, 9), min_size=1, max_size=3)


@given(shapes, st.data())
def test_blur_is_scipys_convolution(shape, data):
    size = [data.draw(st.integers(1, length)) for length in shape]
    x, psf = rand(1, 1, *shape), rand(*size, seed=1)
    periodic = ndimage.convolve(x[0, 0], psf, mode="wrap")
    np.testing.assert_allclose(ta.Blur(psf)(x)[0, 0], periodic, atol=1e-12)
    valid = signal.convolve(x[0, 0], psf, mode="valid")
    np.testing.assert_allclose(ta.Blur(psf, "unknown")(x)[0, 0], valid, atol=1e-12)
    assert ta.check_adjoint(ta.Blur(psf), x) < 1e-12
    if all(length - n + 1 >= 1 for length, n in zip(shape, size, strict=True)):
        assert ta.check_adjoint(ta.Blur(psf, "unknown"), x) < 1e-12


def test_a_psf_per_sample_and_channel():
    x, psf = rand(2, 3, 7, 8), rand(2, 3, 4, 3)
    blurred = ta.Blur(psf)(x)
    for index in np.ndindex(2, 3):
        np.testing.assert_allclose(
            blurred[index], ndimage.convolve(x[index], psf[index], mode="wrap")
        )


@pytest.mark.parametrize("shape", [(9,), (6, 9), (3, 6, 9)])
def test_downsample_blurs_then_decimates_and_has_an_exact_update(shape):
    x, psf = rand(1, 1, *shape), rand(*[2] * len(shape))
    operator = ta.Downsample(psf, 3)
    expected = ndimage.convolve(x[0, 0], psf, mode="wrap")[(slice(None, None, 3),) * len(shape)]
    np.testing.assert_allclose(operator(x)[0, 0], expected)
    by_cg = ta.LinearOperator(operator, operator.adjoint)
    layer = ta.ADMM(rho1=50, rho2=3, stop=ta.Fixed(3))
    assert_close(layer(operator(x), operator), layer(operator(x), by_cg))


@given(shapes, st.sampled_from(["haar", "linear"]), st.integers(1, 3))
def test_framelets_are_tight(shape, kind, levels):
    W, x = ta.Framelet(kind, levels), rand(2, 2, *shape)
    assert_close(W.adjoint(W(x)), x)
    assert ta.check_adjoint(W, x) < 1e-12


@given(shapes)
def test_tv_is_forward_differences_and_knows_its_symbol(shape):
    spacing = [1.0, 2.0, 3.5][: len(shape)]
    W, x = ta.TotalVariation(spacing=spacing), rand(1, 2, *shape)
    for axis, step in enumerate(spacing):
        np.testing.assert_allclose(W(x)[:, axis], (np.roll(x, -1, 2 + axis) - x.numpy()) / step)
    axes = tuple(range(2, x.ndim))
    assert_close(
        torch.fft.rfftn(W.adjoint(W(x)), dim=axes), W.symbol(x) * torch.fft.rfftn(x, dim=axes)
    )


def test_coupled_tv_shrinks_all_channels_as_one_vector():
    v = torch.tensor([[3.0, 0.0], [0.0, 4.0]]).reshape(1, 2, 2, 1, 1)
    rho = torch.ones(1, 1, 1, 1, 1)
    assert_close(ta.TotalVariation(couple_channels=True).prox(v, rho), v * 0.8)
    assert_close(ta.TotalVariation().prox(v, rho), (v - 1).clamp(min=0))


def test_band_weights_by_level_and_by_band():
    v, rho = torch.ones(1, 7, 1, 1, 1), torch.ones(1, 1, 1, 1, 1)
    for weights, expected in (
        ([0.5, 0.25], [0.5] * 3 + [0.75] * 3 + [1]),
        ([0.1, 0.2, 0.3, 0.4, 0.5, 0.6], [0.9, 0.8, 0.7, 0.6, 0.5, 0.4, 1]),
    ):
        shrunk = ta.Framelet("haar", 2, weights=weights).prox(v, rho)
        assert shrunk.flatten().tolist() == pytest.approx(expected)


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
