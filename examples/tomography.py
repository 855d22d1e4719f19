"""Sparse-view tomography, against filtered back-projection."""

import torch
from common import show
from skimage import data, transform

import torch_admm as ta

torch.manual_seed(0)
phantom, angles = transform.resize(data.shepp_logan_phantom(), (128, 128)), torch.arange(30) * 6
sinogram = torch.tensor(transform.radon(phantom, angles.numpy()).T.copy())[None, None].float()
sinogram += 0.1 * torch.randn_like(sinogram)

scanner = ta.Radon(angles, 128)
x = ta.ADMM(scanner, bounds=(0, None))(sinogram)
results = {"filtered back-projection": scanner.filtered_back_projection(sinogram), "ADMM": x}
scores = show("tomography", results, torch.tensor(phantom)[None, None])
