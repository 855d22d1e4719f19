"""Blur and decimation, against SciPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from problems import rand, shapes
from scipy import ndimage, signal
from torch.testing import assert_close

import torch_admm as ta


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
