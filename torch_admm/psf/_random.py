"""The random blurs that the pretrained models learned from."""

import math

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from .._common import checks, fourier
from .._common.devices import to_device
from ._shapes import disk, gaussian, motion

# Each kind's share.
_KINDS = {"shake": 0.48, "motion": 0.12, "gaussian": 0.15, "disk": 0.09, "box": 0.06, "slight": 0.1}
# A shake needs this many pixels to bend.
_SMALLEST = 9


def random(
    size: int = 25, *, generator: torch.Generator | None = None, dtype: torch.dtype = torch.float64
) -> Tensor:
    """A random blur, of the kinds that the pretrained models learned from.

    About half are camera shake. The rest are straight motion, Gaussians, disks, boxes, and next to
    no blur.

    Args:
        size: The side of the square.
        generator: The source of randomness. The default follows `torch.manual_seed`, as a
            DataLoader's workers do.
        dtype: That of the result.

    Returns:
        A PSF of shape (size, size), which sums to one.

    Examples:
        >>> import torch, torch_admm as ta
        >>> seeded = torch.Generator().manual_seed(0)
        >>> psfs = torch.stack([ta.psf.random(25, generator=seeded) for _ in range(4)])
        >>> ta.Blur(psfs[:, None])(torch.rand(4, 3, 32, 32)).shape
        torch.Size([4, 3, 32, 32])
    """
    size = checks.count("size", size)
    if size < _SMALLEST:
        raise ValueError(f"size must be at least {_SMALLEST}, to hold a shake, got {size}")
    if not (generator is None or isinstance(generator, torch.Generator)):
        raise TypeError(
            f"generator must be a torch.Generator, got {generator!r}; pass "
            "torch.Generator().manual_seed(seed)"
        )
    device = torch.empty(0).device if generator is None else generator.device
    seed = int(torch.randint(2**62, (), generator=generator, device=device))
    spare = 1 - size % 2
    with torch.device("cpu"):
        own = torch.Generator().manual_seed(seed)
        kernel = random_psf(size - spare, np.random.default_rng(seed), generator=own)
    kernel = F.pad(kernel.double(), (spare, 0, spare, 0))
    return to_device((kernel / kernel.sum()).to(dtype), device)


def random_kind(rng: np.random.Generator) -> str:
    return rng.choice(list(_KINDS), p=list(_KINDS.values()))


def random_psf(
    size: int,
    rng: np.random.Generator,
    kind: str | None = None,
    generator: torch.Generator | None = None,
) -> Tensor:
    """Draw a PSF of (size, size), for an odd size."""
    kind = kind or random_kind(rng)
    if kind == "shake":
        kernel = random_shake(2 * int(rng.integers(4, size // 2 + 1)) + 1, generator)
        # Measured shake is often crisper than that.
        kernel = kernel ** rng.uniform(0.8, 1.6)
    elif kind == "motion":
        angle = rng.uniform(0, math.pi)
        longest = (size - 3) / max(abs(math.cos(angle)), math.sin(angle))
        kernel = motion(rng.triangular(3, longest, longest), math.degrees(angle))
    elif kind == "gaussian":
        widths = rng.uniform(0.8, size / 10) * np.exp(rng.normal(0, 0.25, 2) * rng.integers(2))
        kernel = warped(gaussian(size, widths.tolist()).float(), rng.uniform(0, math.pi), 1)
    elif kind == "disk":
        kernel = disk(rng.uniform(1, size / 4))
    elif kind == "box":
        kernel = torch.ones((2 * int(rng.integers(1, min(6, size // 2))) + 1,) * 2)
    else:
        kernel = gaussian(5, rng.uniform(0.15, 0.8))
    kernel = fourier.centred(kernel.float()[None, None], (size, size))[0, 0]
    return kernel.roll((size // 2, size // 2), (0, 1)) / kernel.sum()


def random_shake(size: int, generator: torch.Generator | None = None) -> Tensor:
    """Return the trace of a smooth random path, like that of a shaking hand."""
    # Velocity is a few slow sinusoids, so the path bends and its speed varies.
    time = torch.linspace(0, 1, 256)[:, None, None]
    cycles = torch.arange(5.0)[:, None]
    heights, phases = torch.randn(5, 2, generator=generator), torch.rand(5, 2, generator=generator)
    waves = heights * torch.cos(math.pi * cycles * time + 2 * math.pi * phases)
    path = waves.sum(1).cumsum(0)
    path = path - path.mean(0)
    path = (
        path
        / path.abs().max()
        * (size // 2 - 1)
        * (0.4 + 0.6 * torch.rand((), generator=generator))
    )
    offsets = torch.arange(size) - size // 2
    rows, columns = (-(path[:, :, None] - offsets).square() / (2 * 0.5**2)).exp().unbind(1)
    # A hand lingers in places, which puts bright spots on the trace.
    heights = 1.5 * torch.randn(4, generator=generator)
    lingering = (heights * torch.cos(math.pi * cycles[1:, 0] * time[:, 0])).sum(1).exp()
    kernel = (rows * lingering[:, None] ** 0.5).T @ columns
    return kernel / kernel.sum()


def warped(kernel: Tensor, angle: float, zoom: float) -> Tensor:
    cos, sin, aspect = math.cos(angle), math.sin(angle), kernel.shape[0] / kernel.shape[1]
    matrix = torch.tensor([[[cos, -sin * aspect, 0], [sin / aspect, cos, 0]]]) / zoom
    grid = F.affine_grid(matrix, [1, 1, *kernel.shape], align_corners=False)
    warped = F.grid_sample(kernel[None, None], grid, "bicubic", align_corners=False)
    return warped[0, 0].clamp(min=0)
