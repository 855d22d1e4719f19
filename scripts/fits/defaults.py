"""Learn the ρ schedule of `deconvolve`, and store it.

It trains on scikit-image's samples, which no benchmark scores, under the conditions that users
have: an unknown boundary, an estimated noise level, and at times JPEG or a slightly wrong PSF.
"""

import torch
from torchvision.transforms import v2

import torch_admm as ta
from scripts.fits.storing import parser_with_output, write_table
from torch_admm._deconvolution.layers import default_layer
from torch_admm._training.samples import photograph

# Mostly ordinary scenes, with a few textures and some print.
SCENES = ("astronaut", "coffee", "chelsea", "rocket", "coins")
NAMES = (*SCENES, "astronaut", "coffee", "page", "text", "brick")
BATCH = 6


def random_batch(images):
    size = (17, 27, 27, 41)[torch.randint(4, ())]
    crop = v2.RandomResizedCrop(192, scale=(0.3, 1), ratio=(1, 1))
    sharp = torch.stack([crop(images[i]) for i in torch.randint(len(images), (BATCH,))])
    psf = torch.stack([ta.psf.random(size).float() for _ in range(BATCH)])[:, None]
    boundary = "unknown" if torch.rand(()) < 0.7 else "periodic"
    true_psf = psf.clone()
    true_psf[0] *= (1 + 0.1 * torch.randn_like(psf[0])).clamp(min=0)
    true_psf[0] /= true_psf[0].sum()
    blurred = ta.Blur(true_psf, boundary)(sharp)
    blurred += 0.001 * 50 ** torch.rand(BATCH, 1, 1, 1) * torch.randn_like(blurred)
    blurred[1] = v2.JPEG((80, 95))((255 * blurred[1]).round().clamp(0, 255).byte()) / 255
    return v2.CenterCrop(blurred.shape[2:])(sharp), blurred, ta.Blur(psf, boundary)


def main():
    parser = parser_with_output(__doc__)
    parser.add_argument("--steps", type=int, default=1500)
    options = parser.parse_args()
    steps = options.steps
    torch.manual_seed(0)
    images = [photograph(name).mean(0, keepdim=True) for name in NAMES]
    layer = default_layer("framelet", 2)
    # Start from a falling ρ₁ and a rising ρ₂.
    ramp = (torch.arange(1, len(layer.log_rho) + 1) / 8).log()
    layer.log_rho = torch.nn.Parameter(
        ramp[:, None] * torch.tensor([-0.5, 0.8]) - torch.tensor([0.5, 0.8])
    )
    optimiser = torch.optim.Adam([layer.log_rho], 0.07)
    annealing = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for _ in range(steps):
        sharp, blurred, blur = random_batch(images)
        mean = blurred.mean((2, 3), keepdim=True)
        errors = (layer(blurred - mean, blur) + mean - sharp).square().mean((1, 2, 3))
        optimiser.zero_grad()
        (10 * errors.log10().mean()).backward()
        torch.nn.utils.clip_grad_norm_(layer.log_rho, 1.0)
        optimiser.step()
        annealing.step()
    write_table(options.output / "framelet-schedule.json", layer.log_rho)


if __name__ == "__main__":
    main()
