"""A microscope's aberrations, learned through the layer from one picture and its known scene."""

import torch
from common import photograph, show

import torch_admm as ta

torch.manual_seed(0)
ORDERS = (2, 0), (2, 2), (3, 1)  # Defocus, astigmatism and coma.


def blur(errors):
    optics = {"na": 1.2, "wavelength": 0.52, "immersion": 1.333, "dtype": torch.float32}
    zernike = dict(zip(ORDERS, errors, strict=True))
    return ta.Blur(ta.psf.microscope((21, 21), 0.13, zernike=zernike, **optics))


truth, sigma, layer = torch.tensor([0.06, 0.05, -0.05]), 0.003, ta.ADMM(stop=ta.Fixed(6))
known, sharp = photograph("astronaut", 64), photograph("camera", 128)
measured, b = (blur(truth)(x) + sigma * torch.randn_like(x) for x in (known, sharp))

errors = torch.full((3,), 0.01, requires_grad=True)
optimiser = torch.optim.Adam([errors], lr=0.004)
for _ in range(60):
    optimiser.zero_grad()
    torch.nn.functional.mse_loss(layer(measured, blur(errors), sigma=sigma), known).log().backward()
    optimiser.step()
print("in µm:", [round(value, 3) for value in errors.tolist()])

results = {"blurred": b, "perfect optics": layer(b, blur([0, 0, 0]), sigma=sigma)}
scores = show("learn_optics", {**results, "learned": layer(b, blur(errors), sigma=sigma)}, sharp)
