"""A 3-D stack: `python volume.py STACK.tif PSF.tif`. With no files it simulates a hollow bead."""

import sys

import torch
from common import show

import torch_admm as ta

if len(sys.argv) == 3:
    stack, psf = torch.tensor(ta.read_image(sys.argv[1]).pixels).float(), ta.read_psf(sys.argv[2])
else:
    torch.manual_seed(0)
    radius = (torch.cartesian_prod(*[torch.arange(40.0)] * 3) - 20).norm(dim=1).view(40, 40, 40)
    bead, psf = 1000.0 * ((radius - 11).abs() < 1.5), ta.psf.gaussian((15, 9, 9), (3, 1.5, 1.5))
    stack = ta.Blur(psf)(bead[None, None])[0, 0] + 5 * torch.randn_like(bead)

# It sees that this is light on a dark ground, which fills in what the microscope misses.
restored = ta.deconvolve(stack, psf)

views, brightest = {}, stack.amax((1, 2)).argmax()
for name, volume in (("stack", stack), ("restored", restored)):
    volume = volume / volume.max()
    views[f"{name}, xy"] = volume[brightest]
    views[f"{name}, xz"] = volume[:, volume.shape[1] // 2]
show("volume", views)
