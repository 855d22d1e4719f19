"""Train the layer together with a small CNN that refines its result."""

import torch
from common import held_out, show, training_batches
from torch import nn

import torch_admm as ta


class Refiner(nn.Module):
    def __init__(self):
        super().__init__()
        self.detail = nn.Sequential(
            nn.Conv2d(1, 16, 3, padding=1), nn.ReLU(), nn.Conv2d(16, 1, 3, padding=1)
        )
        nn.init.zeros_(self.detail[-1].weight)
        nn.init.zeros_(self.detail[-1].bias)

    def forward(self, x):
        return x + 0.1 * self.detail(x - 0.5)


torch.manual_seed(0)
blur, sigma = ta.Blur(ta.psf.motion(9, 30)), 0.01
net = nn.Sequential(ta.ADMM(blur, stop=ta.Fixed(4), learn_rho=True), Refiner())
test_sharp, test_b = held_out(blur, sigma)
untrained = net(test_b)

optimiser = torch.optim.Adam(
    [{"params": net[0].parameters(), "lr": 0.05}, {"params": net[1].parameters(), "lr": 0.003}]
)
for sharp, b in training_batches(100, blur, sigma):
    optimiser.zero_grad()
    nn.functional.mse_loss(net(b), sharp).log().backward()
    optimiser.step()

images = {"blurred": test_b, "untrained": untrained, "trained": net(test_b)}
scores = show("end_to_end", images, test_sharp)
