"""Generated captures with an unknown blur, for training and judging `estimate_psf`."""

import math
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F

import torch_admm as ta
from torch_admm._blind import pyramid
from torch_admm._training.camera import Camera
from torch_admm._training.scenes import generated
from torch_admm.psf._random import random_shake

KINDS = {"shake": 0.3, "walk": 0.25, "motion": 0.14, "disk": 0.13, "gaussian": 0.1, "none": 0.08}


class Case(NamedTuple):
    """Grey, with white at 1. `sharp` lines up with `b`."""

    kind: str
    sharp: torch.Tensor
    b: torch.Tensor
    psf: torch.Tensor


def walk(extent, rng):
    """A point with inertia, pushed at random and now and then jerked."""
    pushes = rng.normal(size=(400, 2)) * np.where(rng.random((400, 1)) < 0.01, 8, 1)
    velocity, path, drag = 10 * rng.normal(size=2), [np.zeros(2)], 10 ** rng.uniform(-2.7, -1.3)
    for push in pushes:
        velocity += push - drag * velocity - 0.002 * drag * path[-1]
        path.append(path[-1] + velocity)
    path = np.array(path) - np.mean(path, 0)
    path = torch.tensor(path * extent / np.ptp(path, axis=0).max())
    reach = math.ceil(path.abs().max())
    rows, columns = (1 - (path[..., None] - torch.arange(-reach, reach + 1)).abs()).relu().unbind(1)
    return rows.T @ columns


def blur(kind, extent, rng):
    """Of about that extent in pixels."""
    if kind == "none":
        return torch.ones(1, 1)
    if kind == "shake":
        psf = random_shake(2 * int(0.55 * extent) + 5) ** rng.uniform(0.8, 1.5)
    elif kind == "walk":
        psf = walk(extent, rng)
    elif kind == "motion":
        psf = ta.psf.motion(extent, rng.uniform(0, 180))
    elif kind == "disk":
        psf = ta.psf.disk(1 + extent / 4)
    else:
        width = 0.6 + extent / 12
        psf = ta.psf.gaussian(2 * math.ceil(3.5 * width) + 1, width)
    psf = psf.float()
    if kind != "gaussian" and rng.random() < 0.15:  # No lens is perfect.
        soft = ta.psf.gaussian(5, rng.uniform(0.35, 0.9)).float()
        psf = F.conv2d(psf[None], soft[None, None], padding=4)[0]
    return psf / psf.sum()


def scene(images, side, rng):
    """The busiest of a few crops, each shrunk by up to four times."""
    crops = []
    for index in rng.integers(len(images), size=rng.integers(1, 6)):
        image = images[index]
        width = min(round(side * 4 ** rng.random()), *image.shape)
        top, left = (rng.integers(length - width + 1) for length in image.shape)
        crop = image[None, None, top : top + width, left : left + width]
        crops.append(F.interpolate(crop, side, mode="bicubic", antialias=True)[0, 0].clamp(0, 1))
    busiest = max(crops, key=lambda c: c.diff(dim=0).abs().mean() * c.diff(dim=1).abs().mean())
    busiest = busiest.rot90(int(rng.integers(4)))
    return busiest.flip(0) if rng.random() < 0.5 else busiest


def misleading(sharp, rng):
    """A repeating pattern, whose echoes look like a blur's, or a scene with no edges."""
    side, form = len(sharp), rng.integers(4)
    if form == 0:
        height, width = rng.integers(6, 48, 2)
        return sharp[:height, :width].repeat(side, side)[:side, :side]
    y, x = torch.meshgrid(*[torch.arange(side)] * 2, indexing="ij")
    angle, period = rng.uniform(0, math.pi), rng.uniform(6, 40)
    along, across = (x * math.cos(a) + y * math.sin(a) for a in (angle, angle + math.pi / 2))
    wave, other = ((2 * math.pi * at / period).sin() * period / 3 for at in (along, across))
    if form < 3:
        pattern = wave.tanh() * (other.tanh() if form == 2 else 1)
        return torch.lerp(0.5 + 0.35 * pattern, sharp, rng.uniform(0, 0.6))
    clouds = torch.rand(1, 1, *rng.integers(2, 12, 2))
    return 0.2 + rng.uniform(0, 0.6) * F.interpolate(clouds, side, mode="bicubic")[0, 0]


def two_blurs(extent, rng):
    """For the two sides of a frame, on one grid."""
    regular = ["shake", "walk", "motion", "disk", "gaussian"]
    kinds = rng.choice(regular), rng.choice([*regular, "none", "none"])
    extent = max(extent, 10)
    alike = {*kinds} <= {"disk", "gaussian"}
    psfs = blur(kinds[0], extent, rng), blur(kinds[1], extent * (0.3 if alike else 1), rng)
    size = max(*psfs[0].shape, *psfs[1].shape)
    return [pyramid.resized(psf[None, None], size)[0, 0] for psf in psfs]


def random_case(images, side, extent, rng, *, faults=True, kinds=KINDS, hostile=False):
    """`images` are grey. With `faults`, some have gamma, lights, JPEG or a drawing for a scene."""
    kind = rng.choice(list(kinds), p=list(kinds.values()))
    psf, *others = two_blurs(extent, rng) if kind == "varying" else [blur(kind, extent, rng)]
    reach = [length // 2 for length in psf.shape]
    drawn, soft, gamma, lit, jpeg = faults & (rng.random(5) < (0.05, 0.4, 0.15, 0.08, 0.12))
    whole = side + 2 * max(reach)
    sharp = generated(whole, rng).mean(0) if drawn else scene(images, whole, rng)
    sharp = misleading(sharp, rng) if hostile and rng.random() < 0.08 else sharp
    sharp = sharp[: side + 2 * reach[0], : side + 2 * reach[1]]
    if soft:
        # Only a blur with a shape can be told from much softness in the scene itself.
        width = rng.uniform(0.3, 0.6 if kind in ("none", "gaussian") else 0.85)
        sharp = ta.Blur(ta.psf.gaussian(7, width))(sharp[None, None])[0, 0]
    power = 2.2 if gamma else 1.0
    light = sharp.clamp(min=0) ** power * (rng.uniform(0.4, 1.6) if lit else 1)
    for top, left in rng.integers(side, size=(lit * rng.integers(12), 2)):
        light[top : top + rng.integers(1, 6), left : left + rng.integers(1, 6)] = 60 ** rng.random()
    blurred = ta.Blur(psf, "unknown")(light[None, None])[0]
    for other in others:
        angle, at = rng.uniform(0, 2 * math.pi), torch.linspace(-1, 1, side)
        ramp = at[:, None] * math.sin(angle) + at * math.cos(angle) + rng.uniform(-0.2, 0.2)
        share = (ramp * rng.uniform(4, 40)).sigmoid()
        blurred = blurred.lerp(ta.Blur(other, "unknown")(light[None, None])[0], share)
    blurred = blurred.clamp(min=0) ** (1 / power)
    quality, sigma = int(rng.integers(70, 97)) if jpeg else None, 0.001 * 30 ** rng.beta(2, 2.5)
    point = torch.ones(1, 1)
    b = Camera(point, point, sigma, 0.0, False, True, quality).capture(blurred, "periodic")[0]
    sharp = light[reach[0] : reach[0] + side, reach[1] : reach[1] + side] ** (1 / power)
    return Case(kind, sharp.clamp(0, 1), b, psf)


def aligned_psnr(x, sharp, border=20, reach=8):
    """At the best shift to a quarter of a pixel, for a blind method cannot know where zero is."""
    x, sharp = (torch.as_tensor(each).double() for each in (x, sharp))
    x, inner = x.clamp(0, 1), (slice(border, -border),) * 2
    inside = F.pad(torch.ones_like(x[inner]), [border] * 4)
    spectrum, squares, window, target = map(torch.fft.rfft2, (x, x * x, inside, inside * sharp))
    errors = torch.fft.irfft2(squares * window.conj() - 2 * spectrum * target.conj(), x.shape)
    near = errors.roll((reach, reach), (0, 1))[: 2 * reach + 1, : 2 * reach + 1]
    down, across = (at - reach for at in divmod(int(near.argmin()), 2 * reach + 1))
    fy, fx = torch.fft.fftfreq(x.shape[0])[:, None], torch.fft.rfftfreq(x.shape[1])

    def error(dy, dx):
        turned = spectrum * (2j * math.pi * fy * (down + dy)).exp()
        moved = torch.fft.irfft2(turned * (2j * math.pi * fx * (across + dx)).exp(), x.shape)
        return float((moved - sharp)[inner].square().mean())

    steps = (-0.5, -0.25, 0, 0.25, 0.5)
    dy = min(steps, key=lambda step: error(step, 0))
    return -10 * math.log10(min(error(dy, step) for step in steps) + 1e-12)
