"""Real photographs, whose PSFs were estimated. With no original, plain parts must stay plain."""

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage

import torch_admm as ta


def restored(folder, name):
    b = np.asarray(Image.open(folder / f"photographs/{name}.png").convert("RGB"))
    return ta.deconvolve(b, ta.read_psf(folder / f"photographs/{name}_psf.png"), channel_axis=-1)


@pytest.mark.slow
def test_lights_leave_the_night_sky_calm(reference_data):
    sky = restored(reference_data, "night_street")[:110, :350, 2]
    assert (sky - ndimage.gaussian_filter(sky, 25)).std() < 6


@pytest.mark.slow
def test_a_rough_psf_raises_no_grain(reference_data):
    grey = restored(reference_data, "fountain").mean(-1)
    assert np.median(np.abs(ndimage.laplace(grey))) < 9
