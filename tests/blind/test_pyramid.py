"""PSFs from scale to scale, and the cost of a wrong one, against NumPy and SciPy."""

import numpy as np
import pytest
import torch
from scipy import ndimage

import torch_admm as ta
from torch_admm._blind import errors, pyramid


def test_centring_moves_a_psf_and_keeps_its_shape():
    psf = torch.zeros(1, 1, 15, 15)
    psf[0, 0, 1, 2:9] = torch.arange(1.0, 8.0)
    centred = pyramid.on_centroid(psf / psf.sum())[0, 0]
    assert np.allclose(ndimage.center_of_mass(centred.numpy()), len(centred) // 2, atol=0.5)
    assert torch.allclose(centred[centred > 0], torch.arange(1.0, 8.0) / 28)
    assert pyramid.extent(centred[None, None]) == 7


def test_a_psf_grows_with_the_image():
    psf = pyramid.at_finer_scale(ta.psf.gaussian(21, 2.0)[None, None], 99)[0, 0]
    variance = (psf.sum(0) * pyramid.offsets(len(psf), psf).square()).sum()
    assert variance.sqrt() == pytest.approx(2 * pyramid.ZOOM, rel=0.03)


def test_the_spectrum_of_a_psf_is_its_fourier_transform():
    psf = torch.rand(1, 1, 5, 7, dtype=torch.float64)
    placed = np.roll(np.pad(psf[0, 0], [(0, 11), (0, 9)]), (-2, -3), (0, 1))
    assert np.allclose(errors.spectrum(psf, 16)[0, 0], np.fft.rfft2(placed))


def test_a_shift_is_no_error_and_a_turn_is():
    true, turned = (pyramid.squared_off(ta.psf.motion(11, a)[None, None], 21) for a in (30, 40))
    sigma, truth = torch.tensor([0.02]), errors.spectrum(true, 48)
    exact, moved, wrong = (
        errors.wiener_error(errors.spectrum(psf, 48), truth, sigma)
        for psf in (true, true.roll((2, -3), (2, 3)), turned)
    )
    assert moved[0] == pytest.approx(exact[0])
    assert moved[1].abs().tolist() == [[2, 3]]
    assert wrong[0] > 1.5 * exact[0]
