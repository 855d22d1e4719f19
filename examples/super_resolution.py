"""Double the resolution, against bicubic interpolation."""

import torch
import torch.nn.functional as F
from common import photograph, show

import torch_admm as ta

torch.manual_seed(0)
sharp, camera = photograph("astronaut", 256), ta.Downsample(ta.psf.gaussian(7, 1.0), 2)
b = camera(sharp) + 0.003 * torch.randn(1, 1, 128, 128)

x = ta.ADMM(camera)(b, sigma=0.003)
# Sample i lies on pixel 2i, and bicubic gets the same alignment.
wrapped = F.pad(b, (0, 1, 0, 1), "circular")
bicubic = F.interpolate(wrapped, size=257, mode="bicubic", align_corners=True)[..., :256, :256]
scores = show("super_resolution", {"bicubic": bicubic, "ADMM": x}, sharp)
