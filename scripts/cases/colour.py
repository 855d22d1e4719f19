"""The CBSD68 protocol of docs/results.md."""

import numpy as np
from PIL import Image
from scipy import ndimage

import torch_admm as ta
from scripts.common import psnr

SIGMAS = (2.55, 7.65, 12.75)


def cbsd68(folder, every=1, **options):
    """The mean PSNR at each noise level."""
    psfs = [np.load(folder / f"kernels/shake_{n}.npy") for n in range(1, 9)]
    psfs += [np.full((9, 9), 1 / 81), np.load(folder / "kernels/gaussian_25_1.6.npy")]
    scores = []
    for i, path in list(enumerate(sorted(folder.glob("cbsd68/*"))))[::every]:
        sharp = np.asarray(Image.open(path).convert("RGB")) / 255
        for j, sigma in enumerate(SIGMAS):
            psf = psfs[(i + 3 * j) % 10]
            b = ndimage.convolve(sharp, psf[..., None], mode="wrap")
            b += sigma / 255 * np.random.default_rng(i).standard_normal(b.shape)
            x = ta.deconvolve(
                b.astype(np.float32), psf, boundary="periodic", channel_axis=-1, **options
            )
            scores.append(psnr(x.clip(0, 1), sharp))
    return np.reshape(scores, (-1, len(SIGMAS))).mean(0)
