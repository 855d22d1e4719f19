"""A CT scan with few views and a radial MRI scan of one slice, each simulated by other code."""

import warnings
from typing import NamedTuple

import numpy as np
import torch
from skimage.transform import radon

import torch_admm as ta


class Scan(NamedTuple):
    operator: ta.Operator
    b: torch.Tensor
    sigma: float
    truth: torch.Tensor

    def score(self, x):
        x = torch.as_tensor(x).reshape(self.truth.shape)
        error = (x.abs() if x.is_complex() else x).clamp(0, 1) - self.truth
        return -10 * error.square().mean().log10().item()


def _noisy(b, sigma):
    generator = torch.Generator().manual_seed(0)
    return b + sigma * torch.randn(b.shape, dtype=b.dtype, generator=generator)


def few_views(x, views=60, sigma=0.45):
    angles = np.arange(views) * 180 / views
    with warnings.catch_warnings(action="ignore"):  # The corners need not be quite black.
        b = torch.tensor(radon(x[0, 0].numpy(), angles).T.copy())[None, None]
    return Scan(ta.Radon(angles, x.shape[-1]), _noisy(b, sigma), sigma, x)


def spokes(x, count=48, coils=8, sigma=0.01):
    side = x.shape[-1]
    ramp = torch.linspace(-1, 1, side)
    place = ramp + 1j * ramp[:, None]
    around = torch.exp(2j * torch.pi * torch.arange(coils) / coils)[:, None, None]
    maps = around * torch.exp(-(place - around).abs().square() / 1.2 + 1j * (place / around).imag)
    maps = maps / maps.norm(dim=0)
    turns = torch.exp(1j * torch.pi * torch.arange(count) / count)[:, None]
    points = torch.view_as_real(turns * torch.arange(-side, side) * torch.pi / side)
    # The direct sum, one axis after the other.
    rows, columns = (-1j * points[..., None] * (torch.arange(side) - side // 2)).exp().unbind(2)
    seen = (x * maps * torch.exp(1j * (place.imag + place.real**2)))[0]
    b = torch.stack([((rows @ image) * columns).sum(-1) for image in seen])[None] / side
    return Scan(ta.NonUniformFourier(points, (side, side), maps), _noisy(b, sigma), sigma, x)
