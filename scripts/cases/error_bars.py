"""Random models, operators and scenes, on which error bars are fitted and checked."""

from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from scipy import ndimage

import torch_admm as ta
from torch_admm._training import instruments
from torch_admm._training.captures import photographed
from torch_admm._training.scans import scan
from torch_admm._training.scenes import generated
from torch_admm.psf._random import random_psf

# The share of each family in the fit. It never sees a "projection", a "trajectory" or a "drawing".
OPERATORS = {
    "blur": 0.27,
    "frame": 0.07,
    "denoise": 0.15,
    "mask": 0.09,
    "mosaic": 0.015,
    "decimation": 0.06,
    "fourier": 0.15,
    "combined": 0.02,
    "photons": 0.05,
    "scrambled": 0.01,
    "signal": 0.07,
    "volume": 0.035,
}
MODELS = {"general": 0.33, "photo": 0.03, "tv": 0.37, "convex": 0.09, "tuned": 0.12, "plain": 0.06}


class Case(NamedTuple):
    x: torch.Tensor
    b: torch.Tensor
    operator: ta.Operator
    # The `sigma` or the `noise` of the call.
    told: dict


def chosen(shares, rng):
    return str(rng.choice(list(shares), p=np.array([*shares.values()]) / sum(shares.values())))


def scene_of(kind, photographs, size, rng):
    """Return a "photograph", a "crisp" one, a "scan" or a "drawing", as (3, size, size)."""
    if kind == "crisp":
        # As a scanned slide or a thumbnail is: reduced, sharpened and grainy.
        zoom = int(rng.integers(1, 3))
        rgb = F.avg_pool2d(scene_of("photograph", photographs, zoom * size, rng), zoom)
        detail = rgb - F.avg_pool2d(rgb, 3, 1, 1, count_include_pad=False)
        grain = 0.015 * rng.random() ** 2 * torch.from_numpy(rng.standard_normal((size, size)))
        return (rgb + 1.2 * rng.random() * detail + grain.float()).clamp(0, 1)
    if kind == "drawing":
        return generated(2 * size, rng)[:, size // 2 : -size // 2, size // 2 : -size // 2]
    rgb = photographed(photographs, size, rng, varied=True, vivid=rng.random() < 0.3)[0].clamp(0, 1)
    return scan(size, rgb.mean(0, keepdim=True), rng).expand(3, -1, -1) if kind == "scan" else rgb


def case_of(family, scenes, rng):
    """Measure a batch of RGB scenes, or something of another shape that is made of them."""
    torch.manual_seed(int(rng.integers(2**31)))
    is_scanner = family in ("fourier", "trajectory", "projection")
    in_colour = family == "mosaic" or (not is_scanner and rng.random() < 0.15)
    x = scenes[:1] if in_colour else scenes.mean(1, keepdim=True)
    low, high = (0.008, 0.25) if family == "denoise" else (0.0015, 0.08)
    sigma = torch.from_numpy(low * (high / low) ** rng.beta(1.4, 1.4, len(x))).float()
    if family == "photons":
        return _counted(x, sigma, rng)
    if family == "frame":
        psf = random_psf(13, rng)
        b = ta.Blur(psf, "unknown")(x)
        x, operator = x[..., 6:-6, 6:-6], ta.Blur(psf, rng.choice([None, "unknown"]))
    else:
        x, operator = _instrument(family, x, rng)
        b = operator(x)
        x = operator.crop_to_frame(x, b)
    if family == "projection":
        sigma = 0.3 * sigma * (b.shape[2] * x.shape[2]) ** 0.5
    b = b + sigma.view(-1, *[1] * (b.ndim - 1)) * torch.randn_like(b)
    return Case(x, b, operator, {"sigma": sigma})


def _instrument(family, x, rng):
    size = x.shape[-1]
    if family == "denoise":
        return x, ta.Identity()
    if family == "blur":
        return x, ta.Blur(random_psf(31, rng), "periodic")
    if family == "scrambled":
        signs, kept = torch.randn(size, size).sign(), torch.rand(size, size) < rng.uniform(0.1, 0.5)
        return x, ta.FourierSampling(kept, domain="real") @ ta.Mask(signs)
    if family in ("fourier", "trajectory"):
        domain = "complex" if rng.random() < 0.3 else "real"
        make = instruments.random_sampling if family == "fourier" else instruments.random_trajectory
        scanner = make(x.shape, rng, domain)
        if domain == "complex":
            phases = np.stack([instruments.phase(size, rng) for _ in x])[:, None]
            x = x * torch.from_numpy(phases.astype(np.complex64))
        return x if scanner.maps is None else x * scanner.maps.any(0), scanner
    if family in ("signal", "volume"):
        x = _signals(x, rng) if family == "signal" else _volumes(x, rng)
        widths = tuple(rng.uniform(0.5, 2.5, x.ndim - 2))
        blur = ta.Blur(ta.psf.gaussian((11,) * len(widths), widths), "periodic")
        holes = ta.Mask(torch.rand(x.shape[2:]) < rng.uniform(0.2, 0.8))
        # Holes in a volume would take most of the fit's time.
        return x, (blur, blur, holes if x.ndim == 3 else blur, ta.Identity())[rng.integers(4)]
    name = "combination" if family == "combined" else family
    return x, getattr(instruments, f"random_{name}")(x.shape, rng)


def _signals(x, rng):
    """Follow a few rows of each image, there and back."""
    rows = x[:, :1, :: x.shape[2] // 8].clone()
    rows[:, :, 1::2] = rows[:, :, 1::2].flip(-1)
    steps = torch.randn(*rows.shape[:2], rows[0, 0].numel())
    steps = 0.2 * (steps * (torch.rand_like(steps) < 0.03)).cumsum(-1)
    return rows.flatten(2) if rng.random() < 0.7 else steps


def _volumes(x, rng):
    """Make a volume of blobs, with a corner of the first image as their texture."""
    height = ndimage.gaussian_filter(rng.standard_normal((12, 32, 32)), rng.uniform(1, 4))
    blobs = np.tanh((height / height.std() - rng.uniform(-0.5, 1.5)) * 8 ** rng.random()) / 2 + 0.5
    texture = torch.stack([x[0, 0, k : k + 32, k : k + 32].roll(k, 0) for k in range(12)])
    return (torch.from_numpy(blobs).float() * texture.lerp(texture.mean(), rng.random()))[
        None, None
    ]


def _counted(x, sigma, rng):
    """Count photons, or let the noise vary over an image that has holes."""
    operator = ta.Identity() if rng.random() < 0.4 else ta.Blur(random_psf(19, rng), "periodic")
    clean, sigma = operator(x).clamp(min=0), 2 * sigma.view(-1, 1, 1, 1)
    if rng.random() < 0.7:
        gain = 2 * sigma.square()
        return Case(
            x, gain * torch.poisson(clean / gain), operator, {"noise": ta.PoissonNoise(gain)}
        )
    levels = sigma / 3 * (torch.linspace(-1, 1, x.shape[-1]) * rng.normal()).exp()
    noise = ta.GaussianNoise(levels, mask=instruments.holes(x.shape[-1], rng))
    return Case(x, clean + levels * torch.randn_like(x), operator, {"noise": noise})


def model_of(kind, case, rng):
    """Return a model of that kind, or TV where such a model would refuse the case."""
    is_picture = case.x.ndim == 4
    if kind == "photo" and is_picture and isinstance(case.operator, ta.Blur):
        return ta.pretrained("photo-1")
    if kind in ("general", "photo") and is_picture:
        model = ta.pretrained("general-1")
        # As a user's own network would be, which takes three solves.
        return model.requires_grad_(rng.random() < 0.12)
    if kind == "convex":
        return ta.ADMM(prior=ta.TGV() if rng.random() < 0.3 else ta.Framelet())
    if kind == "tuned" and "sigma" in case.told and rng.random() < 0.6:
        weight = 0.3 * case.told["sigma"] ** 1.4 * 30 ** rng.uniform(-0.5, 1)
        return ta.ADMM(weight=weight, stop=ta.Fixed(40))
    if kind == "tuned":
        return ta.ADMM(stop=ta.Fixed(int(2 * 20 ** rng.random())))
    if kind == "plain" and getattr(case.operator, "boundary", "periodic") == "periodic":
        gamma = 3 * 100 ** rng.random()
        return lambda b, A, **_: A.prox(0 * A.adjoint(b) + case.x.mean(), b, gamma)
    return ta.ADMM()
