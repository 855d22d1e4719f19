"""The command and `deconvolve` give the same result for the same settings."""

import numpy as np
import pytest
import tifffile
from problems import photo, psnr
from scipy import ndimage

import torch_admm as ta

PSF = ta.psf.motion(7, 30).numpy()
SHARP = photo(64, 64)[0, 0].numpy().astype(float)


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        *((f"--prior {name}", {"prior": name}) for name in ("tv", "framelet", "haar")),
        ("--prior sparsity --stop 4", {"prior": "sparsity", "stop": ta.Fixed(4)}),
        ("--linear --min 0.1", {"linear": True, "bounds": (0.1, None)}),
    ],
)
def test_on_an_overexposed_picture(command, flags, options):
    noise = 0.004 * np.random.default_rng(0).standard_normal(SHARP.shape)
    np.save("b.npy", b := (ndimage.convolve(1.5 * SHARP, PSF) + noise).clip(0, 1))
    assert command(f"deblur b.npy --psf motion:7,30 -o x.npy {flags}")[0] == 0
    np.testing.assert_allclose(np.load("x.npy"), ta.deconvolve(b, PSF, **options), atol=1e-9)


def test_on_a_stack_with_tall_voxels(command):
    stack = np.random.default_rng(0).random((8, 12, 14), np.float32)
    metadata = {"axes": "ZYX", "spacing": 3.0}
    tifffile.imwrite("b.tif", stack, imagej=True, resolution=(1, 1), metadata=metadata)
    assert command("deblur b.tif --psf gaussian:0.5 --prior framelet --sigma 0.1 -o x.tif")[0] == 0
    psf, options = ta.psf.gaussian([5] * 3, 0.5), {"prior": "framelet", "sigma": 0.1}
    tall, cubic = (ta.deconvolve(stack, psf, spacing=s, **options) for s in ((3, 1, 1), None))
    assert psnr(tifffile.imread("x.tif"), tall) > 100 > 50 > psnr(tall, cubic)
