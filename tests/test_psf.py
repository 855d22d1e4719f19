"""The PSF builders."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torch_admm as ta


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
