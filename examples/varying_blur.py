"""A camera that turned about its axis, so that the corners are streaked and the middle is sharp."""

import torch
from common import photograph, show

import torch_admm as ta

torch.manual_seed(0)
v, u = torch.meshgrid([torch.linspace(-1, 1, 9)] * 2, indexing="ij")
lengths, angles = 1 + 10 * torch.hypot(v, u), torch.atan2(u, v).rad2deg()
psfs = ta.psf.motion(lengths.flatten(), angles.flatten(), size=17).reshape(9, 9, 17, 17).float()

scene = photograph("astronaut", 272)
b = ta.VaryingBlur(psfs, "unknown")(scene)[0, 0]
b += 0.005 * torch.randn_like(b)
results = {
    "blurred": b,
    "middle PSF": ta.deconvolve(b, psfs[4, 4], sigma=0.005),
    "grid of PSFs": ta.deconvolve(b, ta.VaryingBlur(psfs)),
}
scores = show("varying_blur", results, scene[..., 8:-8, 8:-8])
