"""Fine-tune the photo model on what it has never seen: here, QR-like codes under one defocus."""

import torch
from common import show

import torch_admm as ta

torch.manual_seed(0)
blur = ta.Blur(ta.psf.disk(4).float())


def codes(count):
    sharp = torch.rand(count, 1, 12, 12).round().repeat_interleave(4, 2).repeat_interleave(4, 3)
    sharp = sharp.roll(torch.randint(4, (2,)).tolist(), (2, 3))
    return sharp, blur(sharp) + 0.04 * torch.randn_like(sharp)


model = ta.pretrained("photo")
sharp, blurred = codes(8)
views = {"blurred": blurred, "pretrained": model(blurred, blur, sigma=0.04)}

optimiser = torch.optim.Adam(model.requires_grad_().parameters(), lr=4e-4)
for _ in range(40):
    target, b = codes(4)
    optimiser.zero_grad()
    torch.nn.functional.mse_loss(model(b, blur, sigma=0.04), target).log().backward()
    optimiser.step()

views["fine-tuned"] = model(blurred, blur, sigma=0.04).detach()
scores = show("fine_tune", views, sharp)
