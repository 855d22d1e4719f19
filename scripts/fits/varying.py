"""Learn the ρ schedule of `deconvolve` under a blur that varies, and store it.

The schedule for one PSF swings ρ₁/ρ₂ over four decades, and its steps cancel only if each x-update
is exact. This one is learned through the few steps of conjugate gradients that are really taken,
also on fields that change abruptly.
"""

from pathlib import Path

import torch
from torchvision.transforms import v2

import torch_admm as ta
from scripts.fits.storing import parser_with_output, write_table
from torch_admm._deconvolution.layers import default_layer
from torch_admm._deconvolution.prediction import predict_windows
from torch_admm._files.folders import images_in
from torch_admm._training.sources import pixels_of

DEPTH, BATCH, SIDE, SIZE = 20, 2, 112, 17


def random_grid(nodes):
    def plane(low, high):
        """Values between these, which change evenly over the grid."""
        corners = low + (high - low) * torch.rand(1, 1, 2, 2)
        return torch.nn.functional.interpolate(
            corners, nodes, mode="bilinear", align_corners=True
        ).flatten()

    kind = int(torch.randint(10, ()))
    if kind < 3:
        psfs = ta.psf.disk(plane(0.6, 6), size=SIZE)
    elif kind < 6:
        psfs = ta.psf.motion(plane(2, 14), plane(0, 60) + 180 * torch.rand(()), size=SIZE)
    elif kind < 8:
        psfs = ta.psf.gaussian(SIZE, plane(0.5, 2.5)[:, None])
    elif kind == 8:
        psfs = torch.stack([ta.psf.random(SIZE) for _ in range(nodes**2)])
    else:
        psfs = ta.psf.disk(torch.where(plane(-1, 1) > 0, 0.6, 5.0), size=SIZE)
    return psfs.float().reshape(1, nodes, nodes, SIZE, SIZE)


def random_batch(images, channels):
    crop = v2.RandomResizedCrop(SIDE, (0.03, 0.25), (1, 1), v2.InterpolationMode.BICUBIC)
    chosen = torch.randint(len(images), (BATCH if channels == 1 else 1,))
    scenes = torch.stack([crop(images[index]) for index in chosen])
    scenes = scenes if channels == 3 else scenes.mean(1, keepdim=True)
    nodes, boundary = (
        int(torch.randint(2, 6, ())),
        "unknown" if torch.rand(()) < 0.8 else "periodic",
    )
    blur = ta.VaryingBlur(torch.stack([random_grid(nodes) for _ in scenes]), boundary)
    b, sigma = blur(scenes), 0.001 * 30 ** torch.rand(len(scenes))
    b += sigma.view(-1, 1, 1, 1) * torch.randn_like(b)
    told = []
    for one, psf in zip(b[:, :1].split(1), blur._typical_psf(b).split(1), strict=True):
        found = predict_windows(one, one.isfinite(), psf, boundary == "periodic", (SIZE, SIZE))
        told.append(found.sigmas["framelet"])
    return v2.CenterCrop(b.shape[2:])(scenes), b, blur, torch.tensor(told)


def main():
    parser = parser_with_output(__doc__)
    parser.add_argument("folder", type=Path, help="of sharp photographs")
    parser.add_argument("--steps", type=int, default=700)
    options = parser.parse_args()
    images = [pixels_of(path).expand(3, -1, -1) for path in images_in(options.folder)]
    torch.manual_seed(0)
    # Start from a falling ρ₁ and a rising ρ₂.
    ramp = (torch.arange(1, DEPTH + 1) / 8).log()
    schedule = torch.nn.Parameter(
        ramp[:, None] * torch.tensor([-0.2, 0.8]) - torch.tensor([0.5, 0.8])
    )
    layers = {
        1: default_layer("framelet", 2, ta.Fixed(DEPTH)),
        3: default_layer("colour", 2, ta.Fixed(DEPTH)),
    }
    for layer in layers.values():
        layer.log_rho, layer.backend = schedule, "torch"
    optimiser = torch.optim.Adam([schedule], 0.06)
    annealing = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, options.steps)
    for step in range(options.steps):
        channels = 3 if step % 4 == 0 else 1
        sharp, b, blur, sigma = random_batch(images, channels)
        mean = b.mean((2, 3), keepdim=True)
        b = b - blur(mean + blur.adjoint(0 * b))
        x = layers[channels](b, blur, sigma=sigma) + mean
        optimiser.zero_grad()
        # The floor keeps crops that are nearly flat from deciding.
        ((x - sharp).square().mean((1, 2, 3)) + 1e-4).log().mean().backward()
        torch.nn.utils.clip_grad_norm_([schedule], 0.5)
        optimiser.step()
        annealing.step()
    write_table(options.output / "varying-schedule.json", schedule)


if __name__ == "__main__":
    main()
