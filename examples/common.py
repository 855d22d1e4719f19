"""What the examples share: sample photographs, PSNR, and a picture of the results."""

from pathlib import Path

import matplotlib.pyplot as plt
import torch
import torch.nn.functional as F
from skimage import data

RESULTS = Path("results")


def photograph(name, size):
    """A grey square from one of scikit-image's samples, as (1, 1, size, size) in [0, 1]."""
    image = torch.tensor(getattr(data, name)() / 255, dtype=torch.float32)
    image = image.mean(-1) if image.ndim == 3 else image
    side = min(image.shape)
    return F.interpolate(image[None, None, :side, :side], size=size, mode="area")


def training_batches(steps, blur, sigma, size=48, batch=8):
    """Sharp crops with their blurred versions, from other photographs than `held_out`."""
    images = torch.cat(
        [photograph(name, 192) for name in ("astronaut", "coffee", "rocket", "coins")]
    )
    crops = images.unfold(2, size, 8).unfold(3, size, 8).reshape(-1, 1, size, size)
    for _ in range(steps):
        sharp = crops[torch.randint(len(crops), (batch,))]
        yield sharp, _measured(sharp, blur, sigma)


def held_out(blur, sigma, size=128):
    sharp = torch.cat([photograph(name, size) for name in ("camera", "chelsea")])
    return sharp, _measured(sharp, blur, sigma)


def _measured(sharp, blur, sigma):
    b = blur(sharp)
    return b + sigma * torch.randn_like(b)


def psnr(x, sharp):
    return -10 * (torch.as_tensor(x) - sharp).square().flatten(1).mean(1).log10().mean().item()


def show(name, images, sharp=None, white=1.0, beside=None):
    """Write the first sample of each image to results/NAME.png. Returns the PSNR of each.

    The images `beside` them have none.
    """
    scores = {} if sharp is None else {title: psnr(x, sharp) for title, x in images.items()}
    images = images if sharp is None else {"original": sharp, **(beside or {}), **images}
    figure, axes = plt.subplots(1, len(images), figsize=(3.2 * len(images), 3.5), layout="tight")
    for axis, (title, x) in zip(axes, images.items(), strict=True):
        if title in scores:
            title = f"{title}: {scores[title]:.2f} dB"
            print(title)
        x = torch.as_tensor(x).detach().numpy()
        axis.imshow(x.reshape(-1, *x.shape[-2:])[0], cmap="gray", vmin=0, vmax=white)
        axis.set_title(title, fontsize=10)
        axis.axis("off")
    _write(figure, name)
    return scores


def show_columns(name, columns):
    """For each title's (sharp, before, after), the last two. Returns their PSNRs."""
    figure, axes = plt.subplots(2, len(columns), figsize=(2 * len(columns), 4.5), layout="tight")
    scores = {}
    for pair, (title, (sharp, *images)) in zip(axes.T, columns.items(), strict=True):
        scores[title] = before, after = [psnr(x, sharp) for x in images]
        print(f"{title}: {before:.2f} dB, then {after:.2f} dB")
        for axis, x, label in zip(pair, images, (title, f"{after:.1f} dB"), strict=True):
            axis.imshow(x[0].expand(3, -1, -1).permute(1, 2, 0).clamp(0, 1))
            axis.set_title(label, fontsize=13)
            axis.axis("off")
    _write(figure, name)
    return scores


def _write(figure, name):
    RESULTS.mkdir(exist_ok=True)
    figure.savefig(RESULTS / f"{name}.png")
    plt.close(figure)
