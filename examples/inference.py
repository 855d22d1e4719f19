"""Deblur by the paper's rule, and watch it with `tensorboard --logdir results/inference`."""

import torch
from common import RESULTS, photograph, show
from torch.utils.tensorboard import SummaryWriter

import torch_admm as ta

torch.manual_seed(0)
sharp, blur = photograph("camera", 256), ta.Blur(ta.psf.motion(35, 50))
b = blur(sharp) + 0.001 * torch.randn_like(sharp)

layer = ta.ADMM(blur, ta.TotalVariation(), rho1=1000, rho2=10)
with SummaryWriter(RESULTS / "inference") as writer:
    solution = layer.solve(b, sigma=0.001, callback=ta.TensorBoardLogger(writer, target=sharp))

print(f"stopped at k = {solution.iterations.item()}")
scores = show("inference", {"blurred": b, "ADMM": solution.x}, sharp)
