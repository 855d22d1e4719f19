"""From photographs, learn the colour framelet's scales, to print, and its ρ schedule, to store."""

from pathlib import Path

import torch
from torchvision.transforms import v2

import torch_admm as ta
from scripts.fits.storing import parser_with_output, write_table
from torch_admm._deconvolution.layers import default_layer
from torch_admm._files.folders import images_in
from torch_admm._priors.scaled_framelet import PHOTO_SCALES, ScaledFramelet
from torch_admm._training.sources import pixels_of

BATCH = 4


def random_batch(images):
    # Bilinear resizing would make the crops softer than photographs are.
    crop = v2.RandomResizedCrop(96, (0.04, 0.25), (1, 1), v2.InterpolationMode.BICUBIC)
    sharp = torch.stack([crop(images[i]) for i in torch.randint(len(images), (BATCH,))])
    psf = torch.stack([ta.psf.random().float() for _ in sharp])[:, None]
    sigma = 0.005 * 12 ** torch.rand(BATCH)
    noise = sigma.view(-1, 1, 1, 1) * torch.randn_like(sharp)
    return sharp, ta.Blur(psf)(sharp) + noise, psf, sigma


def main():
    parser = parser_with_output(__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--steps", type=int, default=200)
    options = parser.parse_args()
    images = [pixels_of(path).expand(3, -1, -1) for path in images_in(options.folder)]
    torch.manual_seed(0)
    layer, logs = default_layer("colour", 2), torch.zeros(len(PHOTO_SCALES), requires_grad=True)
    layer.log_rho, layer.backend = default_layer("framelet", 2).log_rho.requires_grad_(), "torch"
    optimiser = torch.optim.Adam([{"params": logs}, {"params": layer.log_rho, "lr": 0.02}], 0.04)
    annealing = torch.optim.lr_scheduler.LinearLR(optimiser, 1, 0, options.steps)
    for step in range(options.steps):
        sharp, blurred, psf, sigma = random_batch(images)
        scales = dict(zip(PHOTO_SCALES, logs.exp(), strict=True))
        layer.prior = ScaledFramelet("linear", (1, 1), scales, opponent=True)
        blur = ta.Blur(psf, "periodic")
        if step % 3 == 0:  # The middle of the crop has an unknown boundary.
            inner = v2.CenterCrop(sharp.shape[-1] - psf.shape[-1] + 1)
            sharp, blurred, blur = inner(sharp), inner(blurred), ta.Blur(psf, "unknown")
        mean = blurred.mean((2, 3), keepdim=True)
        x = layer(blurred - mean, blur, sigma=sigma) + mean
        optimiser.zero_grad()
        # The floor keeps crops that are nearly flat from deciding.
        ((x - sharp).square().mean((1, 2, 3)) + 3e-4).log().mean().backward()
        torch.nn.utils.clip_grad_norm_([logs, layer.log_rho], 0.25)
        optimiser.step()
        annealing.step()
    print(
        "PHOTO_SCALES =",
        {k: round(v, 2) for k, v in zip(PHOTO_SCALES, logs.exp().tolist(), strict=True)},
    )
    write_table(options.output / "colour-schedule.json", layer.log_rho)


if __name__ == "__main__":
    main()
