"""An ADMM-Net for MRI: six steps with a small network as the prior, trained from nothing."""

import torch
from common import photograph, show, training_batches

import torch_admm as ta

torch.manual_seed(0)


def scanner(size):
    """About a quarter of k-space, and more of it near the middle."""
    frequency = torch.linspace(-1, 1, size)
    chance = 0.12 / torch.hypot(frequency[:, None], frequency).clamp(min=0.1) ** 1.3
    return ta.FourierSampling(torch.rand(size, size) < chance, domain="real")


net = ta.ADMM(prior=ta.NetworkPrior(steps=6, width=16), stop=ta.Fixed(6))
sharp, whole = photograph("camera", 128), scanner(128)
k_space = whole(sharp)
views = {"zero filling": whole.adjoint(k_space), "untrained": net(k_space, whole, sigma=0.005)}

optimiser = torch.optim.Adam(net.parameters(), lr=4e-3)
decay = torch.optim.lr_scheduler.LinearLR(optimiser, 1, 0, total_iters=100)
for target, _ in training_batches(100, ta.Identity(), 0, size=32):
    small = scanner(32)  # The operator comes with each call, so the mask and the size may change.
    # Every step is scored, which trains the early ones faster.
    steps = net(small(target), small, sigma=0.005, iterates=True)
    optimiser.zero_grad()
    (steps[1:] - target).square().flatten(1).mean(1).log().mean().backward()
    optimiser.step()
    decay.step()

views["ADMM-Net"] = net(k_space, whole, sigma=0.005)
scores = show("admm_net", views, sharp)
