"""Sparse-view tomography with DeepInverse's projector, against filtered back-projection."""

import torch
from common import show
from deepinv.physics import Tomography
from skimage import data, transform

import torch_admm as ta

torch.manual_seed(0)
phantom = torch.tensor(transform.resize(data.shepp_logan_phantom(), (64, 64)))[None, None].float()
physics = Tomography(angles=20, img_width=64, normalize=False)
sinogram = physics.A(phantom)
sinogram += 0.05 * torch.randn_like(sinogram)

projector = ta.LinearOperator(physics.A, physics.A_adjoint)
x = ta.ADMM(projector, bounds=(0, None))(sinogram, sigma=0.05)
filtered = physics.A_dagger(sinogram, fbp=True)
scores = show("tomography", {"filtered back-projection": filtered, "ADMM": x}, phantom)
