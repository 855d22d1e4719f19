"""The tasks of docs/general_model.md. Each function poses one on an image."""

from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image
from scipy.linalg import hadamard

import torch_admm as ta

# ITU-R BT.601, on which enlargements are scored by custom.
LUMA = torch.tensor([65.481, 128.553, 24.966]).view(3, 1, 1) / 255


class Case(NamedTuple):
    operator: torch.nn.Module
    b: torch.Tensor
    sigma: float
    truth: torch.Tensor
    border: int = 0
    in_luma: bool = False

    def score(self, x):
        error = (x.abs() if x.is_complex() else x).clamp(0, 1) - self.truth
        error = (error * LUMA).sum(1) if self.in_luma else error
        inside = slice(self.border, -self.border or None)
        return -10 * error[..., inside, inside].square().mean().log10().item()


def read(path, mode):
    pixels = torch.from_numpy(np.array(Image.open(path).convert(mode), np.float32) / 255)
    return pixels[None, None] if mode == "L" else pixels.movedim(-1, 0)[None]


def measured(operator, x, sigma, *, noisy=True, **scoring):
    b = operator(x)
    return Case(operator, b + noisy * sigma * torch.randn_like(b), sigma, x.abs(), **scoring)


def denoise(x, _):
    return measured(ta.Identity(), x, 25 / 255)


def demosaic(x, _):
    rows, columns = (torch.arange(length) % 2 for length in x.shape[2:])
    bayer = rows[:, None] + columns == torch.arange(3).view(3, 1, 1)
    return measured(ta.Mask(bayer), x, 0.001, noisy=False, border=10)


def inpaint(x, _):
    return measured(ta.Mask(torch.rand(x.shape[2:]) < 0.2), x, 0.001, noisy=False)


def enlarge(factor):
    def pose(x, _):
        height, width = (length - length % factor for length in x.shape[2:])
        margin = 8 * factor
        x = torch.from_numpy(
            np.pad(x[..., :height, :width], [(0,), (0,), (margin,), (margin,)], "symmetric")
        )
        # Keys' cubic, centred between the pixels that it replaces.
        t = np.abs(np.arange(-3 * factor, 3 * factor + 1) + (factor - 1) / 2) / factor
        taps = np.select([t < 1, t < 2], [(1.5 * t - 2.5) * t**2 + 1, (1 - t) * (t - 2) ** 2 / 2])
        camera = ta.Downsample(np.outer(taps, taps) / factor**2, factor)
        b = camera(x).clamp(0, 1).mul(255).round() / 255
        return Case(camera, b, 0.0012, x, margin + factor, in_luma=True)

    return pose


def mri(x, folder):
    spokes = read(folder / "brain/radial_20.png", "L")
    scanner = ta.FourierSampling(spokes, domain="real", centred=False)
    return measured(scanner, x, 0.001, noisy=False)


def tomography(x, _, views=30, size=128):
    x = F.pad(F.adaptive_avg_pool2d(x, 96), [16] * 4)
    ramp = (2 * torch.arange(size) + 1) / size - 1
    turns = torch.exp(1j * torch.pi * torch.arange(views) / views)
    grid = torch.view_as_real((ramp + 1j * ramp[:, None]) * turns[:, None, None]).flatten(0, 1)

    def means_along_rays(image):
        samples = F.grid_sample(image, grid[None], align_corners=False)
        return samples.view(1, 1, views, size, size).mean(3)

    return measured(ta.LinearOperator(means_along_rays, input_shape=x.shape[1:]), x, 0.0005)


def single_pixel(x, _, size=128):
    """A quarter of the rows of a Hadamard matrix, on an image with random signs."""
    x, matrix = F.adaptive_avg_pool2d(x, size), torch.tensor(hadamard(size) / size**0.5).float()
    signs, kept = torch.randn(size, size).sign(), torch.rand(size, size) < 0.25
    camera = ta.LinearOperator(lambda v: kept * (matrix @ (signs * v) @ matrix))
    return measured(camera, x, 0.005)


def varying_blur(x, _):
    """Motion on the left, which turns into defocus on the right."""
    ramp = torch.linspace(0, 1, x.shape[-1])
    motion, defocus = ta.Blur(ta.psf.motion(11, 60)), ta.Blur(ta.psf.disk(3))
    return measured(ta.LinearOperator(lambda v: motion(v).lerp(defocus(v), ramp)), x, 0.01)


def warp(x, _):
    """Half as many samples, on a bent grid."""
    rows, columns = (torch.linspace(-1, 1, round(0.7 * length)) for length in x.shape[2:])
    grid = torch.stack(torch.meshgrid(columns, rows, indexing="xy"), -1)
    grid = (grid + 0.04 * torch.sin(torch.pi * grid) * torch.cos(5 * grid.flip(-1)))[None]
    lens = ta.LinearOperator(
        lambda v: F.grid_sample(v, grid, align_corners=True), input_shape=x.shape[1:]
    )
    return measured(lens, x, 0.01)


# Each task with its images and their mode.
STANDARD = {
    "denoise": (denoise, "mcmaster", "RGB"),
    "demosaic": (demosaic, "mcmaster", "RGB"),
    "inpaint": (inpaint, "set5", "RGB"),
    "enlarge2": (enlarge(2), "set5", "RGB"),
    "enlarge4": (enlarge(4), "set5", "RGB"),
    "mri": (mri, "brain/test", "L"),
    "tomography": (tomography, "brain/test", "L"),
}
# No operator of these kinds is in the training.
UNSEEN = {pose.__name__: (pose, "set5", "L") for pose in (single_pixel, varying_blur, warp)}


def cases(folder, task, every=1):
    pose, images, mode = (STANDARD | UNSEEN)[task]
    for path in sorted((folder / images).glob("*.png"))[::every]:
        torch.manual_seed(0)
        yield pose(read(path, mode), folder)
