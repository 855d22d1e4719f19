"""Small inverse problems of every kind, for the networks."""

import functools
import itertools

import torch
import torch.nn.functional as F
from problems import noise, photo, rand
from skimage import data, transform

import torch_admm as ta

SIZE = 64


@functools.cache
def colour_photo(size=SIZE):
    face = transform.resize(data.astronaut()[:256, 100:356], (size, size), anti_aliasing=True)
    return torch.tensor(face, dtype=torch.float32).permute(2, 0, 1)[None]


def scattered(share, size=SIZE):
    return ta.Mask(rand(size, size) < share)


def bayer(size=SIZE):
    colours = torch.tensor([[0, 1], [1, 2]]).repeat(size // 2, size // 2)
    return ta.Mask(colours == torch.arange(3)[:, None, None])


def k_space(size=SIZE, **options):
    radius = (torch.arange(size) - size // 2).abs()
    radius = radius[:, None].double().hypot(radius.double())
    return ta.FourierSampling(rand(size, size) < size / 11 / radius.clamp(min=1), **options)


def projections(views=16, size=SIZE):
    turn = torch.arange(views) * torch.pi / views
    matrices = torch.stack([turn.cos(), -turn.sin(), 0 * turn, turn.sin(), turn.cos(), 0 * turn], 1)
    grid = F.affine_grid(matrices.view(-1, 2, 3), [views, 1, size, size], False).flatten(0, 1)

    def project(x):
        turned = F.grid_sample(x, grid.to(x).expand(len(x), -1, -1, -1), align_corners=False)
        return turned.unflatten(2, (views, size)).sum(3) / (views * size) ** 0.5

    return ta.LinearOperator(project, input_shape=(1, size, size))


def scrambled(size=SIZE):
    signs, kept = (rand(size, size) - 0.5).sign(), rand(size * size, seed=1) < 0.2
    return ta.LinearOperator(
        lambda x: torch.fft.fft2(x * signs.to(x), norm="ortho").flatten(2)[..., kept],
        input_shape=(1, size, size),
        domain="real",
    )


def with_holes():
    """One in each of nine copies. What a single hole hides is luck, and moves a score by 10 dB."""
    mask = torch.ones(9, 1, SIZE, SIZE)
    for index, (top, left) in enumerate(itertools.product((8, 24, 40), (4, 20, 36))):
        mask[index, :, top : top + 16, left : left + 18] = 0
    return ta.Mask(mask)


TASKS = {
    "mask": lambda: scattered(0.3),
    "hole": with_holes,
    "mosaic": bayer,
    "masked blur": lambda: scattered(0.5) @ ta.Blur(ta.psf.motion(7, 30)),
    "aliased": lambda: ta.Downsample([[1.0]], 2),
    "binning": lambda: ta.LinearOperator(torch.nn.AvgPool2d(2), input_shape=(1, SIZE, SIZE)),
    "k-space": lambda: k_space(domain="real"),
    "projections": projections,
}


def posed(name, sigma=0.005):
    """The truth, the operator and b."""
    x, A = colour_photo() if name == "mosaic" else photo(SIZE, SIZE), TASKS[name]()
    x = x.expand(9, -1, -1, -1) if name == "hole" else x
    return x, A, A(x) + noise(A(x), sigma)
