"""A camera with no lens, whose PSF is as large as its sensor. Five steps learn their ρ."""

import torch
from common import held_out, show, training_batches

import torch_admm as ta

torch.manual_seed(0)
spots = (torch.rand(1, 1, 96, 96) < 0.006).float()
psf = ta.Blur(ta.psf.gaussian(5, 0.7))(spots)[0, 0]
camera, sigma = ta.Blur(psf / psf.sum(), "zero", extent=(48, 48)), 5e-4

layer = ta.ADMM(camera, stop=ta.Fixed(5), learn_rho=True)
optimiser = torch.optim.Adam(layer.parameters(), lr=0.1)
for sharp, b in training_batches(120, camera, sigma, batch=2):
    optimiser.zero_grad()
    torch.nn.functional.mse_loss(layer(b, sigma=sigma), sharp).log().backward()
    optimiser.step()

sharp, b = held_out(camera, sigma, size=48)
results = {
    "5 steps": ta.ADMM(camera, stop=ta.Fixed(5))(b, sigma=sigma),
    "5 trained steps": layer(b, sigma=sigma),
    "by the paper's rule": ta.ADMM(camera)(b, sigma=sigma),
}
scores = show("lensless", results, sharp, beside={"sensor": b / b.max()})
