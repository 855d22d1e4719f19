"""Learn the ten penalties of five steps, and save the layer."""

import torch
from common import RESULTS, held_out, show, training_batches

import torch_admm as ta

torch.manual_seed(0)
blur, sigma = ta.Blur(ta.psf.motion(9, 30)), 0.01
layer = ta.ADMM(blur, stop=ta.Fixed(5), learn_rho=True)
optimiser = torch.optim.Adam(layer.parameters(), lr=0.05)
for sharp, b in training_batches(100, blur, sigma):
    optimiser.zero_grad()
    torch.nn.functional.mse_loss(layer(b, sigma=sigma), sharp).log().backward()
    optimiser.step()
ta.save(layer, RESULTS / "learned_rho.pt")

sharp, b = held_out(blur, sigma)
untrained, learned = ta.ADMM(blur, stop=ta.Fixed(5)), ta.load(RESULTS / "learned_rho.pt")
scores = show("learn_rho", {"blurred": b, "untrained": untrained(b), "learned": learned(b)}, sharp)
