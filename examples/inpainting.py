"""Fill in missing pixels and a scratch."""

import torch
from common import photograph, show

import torch_admm as ta

torch.manual_seed(0)
sharp = photograph("astronaut", 192)
measured = torch.rand(192, 192) > 0.5
measured[100:103] = False
b = torch.where(measured, sharp + 0.005 * torch.randn_like(sharp), torch.nan)

x = ta.ADMM(ta.Mask(measured))(b, sigma=0.005)
scores = show("inpainting", {"measured": b.nan_to_num(), "ADMM": x}, sharp)
