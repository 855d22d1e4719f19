"""The framelet that `deconvolve` builds for voxels and photographs. It has no public name."""

import pytest
import torch
from problems import rand
from torch.testing import assert_close

import torch_admm as ta
from torch_admm._deconvolution.layers import photo_framelet
from torch_admm._priors.scaled_framelet import ScaledFramelet


@pytest.mark.parametrize("kind", ["haar", "linear"])
@pytest.mark.parametrize("spacing", [(1, 2.5), (3, 1, 1.5)])
def test_a_framelet_with_a_spacing_is_consistent(kind, spacing):
    prior, x = ScaledFramelet(kind, spacing), rand(1, 1, *[8] * len(spacing))
    assert ta.check_adjoint(prior, x) < 1e-12
    axes = tuple(range(2, x.ndim))
    filtered = torch.fft.irfftn(prior.symbol(x) * torch.fft.rfftn(x, dim=axes), dim=axes)
    assert_close(filtered, prior.adjoint(prior(x)))


def test_the_kernel_and_plain_torch_agree_in_colour():
    b, blur = rand(2, 3, 20, 24), ta.Blur(ta.psf.motion(5, 30), "unknown")
    prior = photo_framelet(None, opponent=True)
    assert ta.check_adjoint(prior, b) < 1e-12
    assert_close(torch.fft.irfft2(prior.symbol(b) * torch.fft.rfft2(b)), prior.adjoint(prior(b)))
    layers = (
        ta.ADMM(blur, photo_framelet(None, opponent=True), stop=ta.Fixed(4), backend=k)
        for k in ("torch", "numba")
    )
    assert_close(*(layer(b, sigma=0.05) for layer in layers))
