"""Undersampled MRI: a complex image from a quarter of its k-space."""

import torch
from common import show
from skimage import data, transform

import torch_admm as ta

torch.manual_seed(0)
phantom = torch.tensor(transform.resize(data.shepp_logan_phantom(), (128, 128)))[None, None].float()
lines = (torch.rand(128) < 0.2) | ((torch.arange(128) - 64).abs() <= 5)
scanner = ta.FourierSampling(lines)
# An uneven field gives the image a slowly varying phase.
ramp = torch.linspace(-1, 1, 128)
k_space = scanner(phantom * torch.exp(1j * (ramp[:, None] ** 2 + ramp)))
k_space += 0.005 * torch.randn_like(k_space) * lines

x = ta.ADMM(scanner)(k_space, sigma=0.005)
scores = show("mri", {"zero filling": scanner.adjoint(k_space).abs(), "ADMM": x.abs()}, phantom)
