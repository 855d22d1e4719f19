"""One pretrained model on six tasks, with nothing to set but the operator and the noise level."""

import torch
import torch.nn.functional as F
from common import show_columns
from skimage import data, transform

import torch_admm as ta

torch.manual_seed(0)
SIZE = 128
face = torch.tensor(transform.resize(data.astronaut()[:256, 100:356], (SIZE, SIZE))).float()
face = face.permute(2, 0, 1)[None]
phantom = torch.tensor(transform.resize(data.shepp_logan_phantom(), (SIZE, SIZE))).float()[
    None, None
]

index = torch.arange(SIZE)
bayer = index[:, None] % 2 + index % 2 == torch.arange(3).view(3, 1, 1)
lines = (torch.rand(SIZE) < 0.22) | ((index - SIZE // 2).abs() < 5)
scanner = ta.FourierSampling(lines, domain="real")
projector = ta.Radon(torch.arange(24) * 7.5, SIZE)
# Each task's scene, operator and noise level, and a plain way to look at its measurements.
tasks = {
    "denoising": (face, ta.Identity(), 0.1, lambda b: b),
    "demosaicing": (face, ta.Mask(bayer), 0.002, lambda b: b),
    "inpainting": (face, ta.Mask(torch.rand(SIZE, SIZE) < 0.2), 0.002, lambda b: b),
    "enlarging": (
        face,
        ta.Downsample(ta.psf.gaussian(9, 0.8), 2),
        0.002,
        lambda b: F.interpolate(b, SIZE),
    ),
    "MRI": (phantom, scanner, 0.005, scanner.adjoint),
    "tomography": (phantom, projector, 0.05, projector.filtered_back_projection),
}

model, columns = ta.pretrained("general"), {}
for name, (sharp, operator, sigma, view) in tasks.items():
    b = operator(sharp)
    b = b + sigma * torch.randn_like(b)
    columns[name] = sharp, view(b), model(b, operator, sigma=sigma)
scores = show_columns("any_operator", columns)
