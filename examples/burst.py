"""Four noisy frames, each with a shake and a shift of its own, become one picture."""

import numpy as np
from common import photograph, show
from scipy import ndimage

import torch_admm as ta

rng, scene = np.random.default_rng(0), photograph("camera", 288)
psfs = [ta.psf.motion(15, angle).numpy() for angle in (10, 55, 100, 145)]
shifts = [(0, 0), *rng.uniform(-6, 6, (3, 2))]
moved = (ndimage.shift(scene[0, 0], shift, mode="mirror") for shift in shifts)
frames = np.array([ndimage.convolve(x, psf) for x, psf in zip(moved, psfs, strict=True)])
frames = frames[:, 16:-16, 16:-16] + 0.02 * rng.standard_normal((4, 256, 256))

merged, report = ta.deconvolve(frames, psfs, frame_axis=0, full_output=True)
print(f"the shifts are right to {np.abs(np.subtract(report.shifts, shifts)).max():.2f} pixels")
results = {
    "first frame": frames[0],
    "1 frame": ta.deconvolve(frames[0], psfs[0]),
    "4 frames": merged,
}
scores = show("burst", results, scene[..., 16:-16, 16:-16])
