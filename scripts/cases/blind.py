"""Generated captures with an unknown blur, for training and judging `estimate_psf`."""

import math
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F

import torch_admm as ta
from scripts.cases.blind_scenes import graphic, photograph, with_lamps
from torch_admm._blind import pyramid
from torch_admm._training.camera import Camera
from torch_admm.psf._random import random_shake, warped

SHAKES = {"shake": 0.22, "walk": 0.18, "swing": 0.15}
KINDS = {**SHAKES, "motion": 0.14, "disk": 0.13, "gaussian": 0.1, "none": 0.08}
SCENES = {"photograph": 0.7, "night": 0.25, "graphic": 0.05}


class Case(NamedTuple):
    """Grey, with white at 1. `sharp` lines up with `b`."""

    kind: str
    sharp: torch.Tensor
    b: torch.Tensor
    psf: torch.Tensor
    scene: str


def walk(extent, rng):
    """A point with inertia, pushed at random and now and then jerked."""
    pushes = rng.normal(size=(400, 2)) * np.where(rng.random((400, 1)) < 0.01, 8, 1)
    velocity, path, drag = 10 * rng.normal(size=2), [np.zeros(2)], 10 ** rng.uniform(-2.7, -1.3)
    for push in pushes:
        velocity += push - drag * velocity - 0.002 * drag * path[-1]
        path.append(path[-1] + velocity)
    return traced(np.array(path), extent)


def swing(extent, rng):
    """A few swings with a tremor. The hand rests where it turns, with faint trails between."""
    time = np.linspace(0, 1, 800)[:, None, None]
    cycles = 0.3 * 5 ** rng.random() * np.array([1, 2 * rng.uniform(0.7, 1.3), rng.uniform(3, 7)])
    heights = rng.normal(size=(2, 3)) * [1, 0.5 * rng.random(), 0.08 * rng.random()]
    heights[1] *= rng.uniform(0.15, 1)
    path = (heights * np.cos(math.tau * (cycles * time + rng.random((2, 3))))).sum(2)
    return traced(path @ np.linalg.qr(rng.normal(size=(2, 2)))[0], extent)


def traced(path, extent):
    path = path - path.mean(0)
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
    elif kind in ("walk", "swing"):
        psf = (walk if kind == "walk" else swing)(extent, rng)
    elif kind == "motion":
        psf = ta.psf.motion(extent, rng.uniform(0, 180))
    elif kind == "disk":
        psf = ta.psf.disk(1 + extent / 4)
    else:
        width = 0.6 + extent / 12
        psf = ta.psf.gaussian(2 * math.ceil(3.5 * width) + 1, width)
    psf = psf.float()
    if kind != "gaussian" and rng.random() < 0.25:  # No lens is perfect.
        soft = ta.psf.gaussian(7, 0.35 + rng.random() ** 2 * min(1.2, extent / 15)).float()
        psf = F.conv2d(psf[None], soft[None, None], padding=6)[0]
    return psf / psf.sum()


def two_blurs(extent, rng):
    """For the two sides of a frame, on one grid."""
    regular = [*SHAKES, "motion", "disk", "gaussian"]
    kinds = rng.choice(regular), rng.choice([*regular, "none", "none"])
    extent = max(extent, 10)
    alike = {*kinds} <= {"disk", "gaussian"}
    psfs = blur(kinds[0], extent, rng), blur(kinds[1], extent * (0.3 if alike else 1), rng)
    size = max(*psfs[0].shape, *psfs[1].shape)
    return [pyramid.squared_off(psf[None, None], size)[0, 0] for psf in psfs]


def random_case(images, side, extent, rng, *, kinds=KINDS, scenes=SCENES):
    """`images` are grey. Some cases have gamma or JPEG."""
    kind, scene = (str(rng.choice(list(mix), p=list(mix.values()))) for mix in (kinds, scenes))
    psf, *others = two_blurs(extent, rng) if kind == "varying" else [blur(kind, extent, rng)]
    reach = [length // 2 for length in psf.shape]
    soft, gamma, jpeg = rng.random(3) < (0.4, 0.5 if scene in ("night", "lit") else 0.2, 0.12)
    sharp = photograph(images, side + 2 * max(reach), rng)
    if scene in ("graphic", "edgeless"):
        sharp = graphic(sharp, rng, edgeless=scene == "edgeless")
    sharp = sharp[: side + 2 * reach[0], : side + 2 * reach[1]]
    if soft:
        # Only a blur with a shape can be told from much softness in the scene itself.
        width = rng.uniform(0.3, 0.6 if kind in ("none", "gaussian") else 0.85)
        sharp = ta.Blur(ta.psf.gaussian(7, width))(sharp[None, None])[0, 0]
    power = 2.2 if gamma else 1.0
    light = sharp.clamp(min=0) ** power
    if scene == "night":
        light = with_lamps(light, extent, rng)
    elif scene == "lit":  # By day, with a few glints or lamps.
        for top, left in rng.integers(side, size=(rng.integers(3, 20), 2)):
            width = rng.integers(1, 3)
            light[top : top + width, left : left + width] = 10 * 10 ** rng.random() / width
    elif scene == "photograph" and rng.random() < 0.06:
        light = light * rng.uniform(1, 2.5)  # Overexposed.
    blurred = ta.Blur(psf, "unknown")(light[None, None])[0]
    steepness = rng.uniform(4, 40)
    if kind in SHAKES and rng.random() < 0.3:
        # A hand also turns the camera, so that a real shake is never quite the same everywhere.
        other = warped(psf, rng.normal() * 0.04, 1 + rng.normal() * 0.03)
        others, steepness = [other / other.sum()], 2
    for other in others:
        angle, at = rng.uniform(0, 2 * math.pi), torch.linspace(-1, 1, side)
        ramp = at[:, None] * math.sin(angle) + at * math.cos(angle) + rng.uniform(-0.2, 0.2)
        share = (ramp * steepness).sigmoid()
        blurred = blurred.lerp(ta.Blur(other, "unknown")(light[None, None])[0], share)
    blurred = blurred.clamp(min=0) ** (1 / power)
    psf = psf if kind == "varying" else sum(others, psf) / (1 + len(others))
    quality, sigma = int(rng.integers(70, 97)) if jpeg else None, 0.001 * 30 ** rng.beta(2, 2.5)
    point = torch.ones(1, 1)
    b = Camera(point, point, sigma, 0.0, False, True, quality).capture(blurred, "periodic")[0]
    sharp = light[reach[0] : reach[0] + side, reach[1] : reach[1] + side] ** (1 / power)
    return Case(kind, sharp.clamp(0, 1), b, psf, scene)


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
