"""Show where a result cannot be trusted, with no truth, and then compare with the true error."""

import torch
from common import photograph, show

import torch_admm as ta

torch.manual_seed(0)
sharp = photograph("astronaut", 192)
lines = (torch.rand(192) < 0.25) | ((torch.arange(192) - 96).abs() < 8)
scanner = ta.FourierSampling(lines, domain="real")
b = scanner(sharp) + 0.01 * torch.randn_like(scanner(sharp))

model = ta.pretrained("general")
x = model(b, scanner, sigma=0.01)
deviation = ta.uncertainty(model, b, scanner, sigma=0.01)

error = (x - sharp).abs()
covered = (error < 1.645 * deviation).float().mean().item()
print(f"the 90% intervals cover {covered:.0%} of the pixels")
show("error_bars", {"result": x, "8 × uncertainty": 8 * deviation, "8 × true error": 8 * error})
