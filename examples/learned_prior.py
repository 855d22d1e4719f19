"""Train a small network as the y-update, against TV with learned ρ at the same depth."""

import torch
from common import held_out, show, training_batches
from torch import nn

import torch_admm as ta


class Shrinker(nn.Module):
    """Removes what a bank of filters finds too weak to be signal. It starts from cosines."""

    def __init__(self):
        super().__init__()
        index = torch.arange(4.0)
        cosines = torch.cos(torch.pi / 4 * index[:, None] * (index + 0.5))
        cosines /= 2 * cosines.norm(dim=1, keepdim=True)
        self.filters = nn.Parameter(torch.kron(cosines, cosines)[1:].reshape(15, 1, 4, 4))
        self.log_pooling = nn.Parameter((0.1 + torch.eye(15)).log()[..., None, None])
        self.log_thresholds = nn.Parameter(torch.full((15, 1, 1), -3.5))

    def forward(self, v):
        bands = nn.functional.conv2d(nn.functional.pad(v, [3] * 4, "circular"), self.filters)
        # Neighbours in the bank vouch for each other: an edge excites many filters.
        energy = nn.functional.conv2d(bands.square(), self.log_pooling.exp())
        weak = bands * (1 + energy / self.log_thresholds.exp().square()) ** -0.75
        return v - nn.functional.conv_transpose2d(weak, self.filters, padding=3)


torch.manual_seed(0)
blur, sigma = ta.Blur(ta.psf.motion(9, 30)), 0.01
test_sharp, test_b = held_out(blur, sigma)
images = {"blurred": test_b}
for name, prior in (("TV", ta.TotalVariation()), ("learned prior", Shrinker())):
    layer = ta.ADMM(blur, prior, stop=ta.Fixed(5), learn_rho=True)
    rates = [{"params": p, "lr": 0.1 if "log" in n else 0.003} for n, p in layer.named_parameters()]
    optimiser = torch.optim.Adam(rates)
    annealing = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, 200)
    for sharp, b in training_batches(200, blur, sigma, batch=4):
        optimiser.zero_grad()
        nn.functional.mse_loss(layer(b, sigma=sigma), sharp).log().backward()
        optimiser.step()
        annealing.step()
    images[name] = layer(test_b, sigma=sigma)

scores = show("learned_prior", images, test_sharp)
