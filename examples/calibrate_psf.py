"""Find an unknown PSF from sharp and blurred pairs, by training it through the layer."""

import torch
from common import held_out, show, training_batches

import torch_admm as ta

torch.manual_seed(0)
camera, sigma = ta.Blur(ta.psf.motion(9, 30)), 0.005
layer = ta.ADMM(stop=ta.Fixed(8))
guess = ta.psf.gaussian(camera.psf.shape, 2.0, dtype=torch.float32)
logits = guess.log().requires_grad_()


def psf():
    """The softmax keeps it positive, with unit sum."""
    return logits.flatten().softmax(0).view_as(logits)


optimiser = torch.optim.Adam([logits], lr=0.2)
for sharp, b in training_batches(120, camera, sigma):
    optimiser.zero_grad()
    torch.nn.functional.mse_loss(layer(b, ta.Blur(psf()), sigma=sigma), sharp).log().backward()
    optimiser.step()

sharp, b = held_out(camera, sigma)
kernels = {"guess": guess, "calibrated": psf(), "true PSF": camera.psf}
show("calibrate_psf_kernels", kernels, white=camera.psf.max().item())
images = {name: layer(b, ta.Blur(kernel), sigma=sigma) for name, kernel in kernels.items()}
scores = show("calibrate_psf", images, sharp)
