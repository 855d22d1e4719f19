"""The profiles of a star: through the air, and through a perfect lens."""

import math

import torch
from torch import Tensor

from .._common import checks
from ._parameters import Size, device_of, indices, normalised, per_kernel, sides_of

# The first zero of the Bessel function J₁.
FIRST_DARK_RING = 3.8317059702075125
# An Airy pattern with a smaller radius is a single pixel anyway.
_LEAST_RADIUS = 0.5


def moffat(
    size: Size,
    width: float | Tensor,
    beta: float | Tensor = 2.5,
    *,
    dtype: torch.dtype = torch.float64,
) -> Tensor:
    """The blur of the atmosphere, or seeing: (1 + r²/α²)^−β.

    Args:
        size: One side or both, in pixels.
        width: The full width at half its height, in pixels.
        beta: β. A lower one gives wider wings.
        dtype: That of the result.

    Returns:
        A PSF that sums to one. Tensors of shape (B,) give (B, 1, height, width), as `Blur` takes a
        batch.

    Examples:
        >>> import torch, torch_admm as ta
        >>> ta.psf.moffat(21, width=3.5).shape
        torch.Size([21, 21])
    """
    device = device_of(width, beta)
    widths, betas = per_kernel("width", width, device), per_kernel("beta", beta, device)
    scaled = _distances(size, widths).square() * 4 * (2 ** (1 / betas) - 1) / widths.square()
    return normalised((1 + scaled) ** -betas, 2, dtype, device)


def airy(size: Size, radius: float | Tensor, *, dtype: torch.dtype = torch.float64) -> Tensor:
    """Diffraction by a round aperture: (2·J₁(v)/v)².

    Args:
        size: One side or both, in pixels.
        radius: That of the first dark ring, in pixels: 1.22·λ times the f-number, or 0.61·λ/NA.
        dtype: That of the result.

    Returns:
        A PSF that sums to one. Tensors of shape (B,) give (B, 1, height, width), as `Blur` takes a
        batch.

    Examples:
        >>> import torch, torch_admm as ta
        >>> ta.psf.airy(15, radius=3.0).shape
        torch.Size([15, 15])
    """
    device = device_of(radius)
    radii = per_kernel("radius", radius, device).clamp(min=_LEAST_RADIUS)
    v = FIRST_DARK_RING * _distances(size, radii) / radii
    most = FIRST_DARK_RING * max(v.shape[-2:]) / _LEAST_RADIUS
    return normalised(jinc(v, most).square(), 2, dtype, device)


def jinc(v: Tensor, most: float) -> Tensor:
    """Compute 2·J₁(v)/v for v up to `most`, by quadrature, since torch's J₁ has no gradient."""
    count, total = math.ceil(most / 3) + 8, torch.zeros_like(v)
    for angle in (math.pi * (n + 0.5) / (2 * count) for n in range(count)):
        total = total + math.sin(angle) ** 2 * (v * math.cos(angle)).cos()
    return total * 2 / count


def _distances(size: Size, like: Tensor) -> Tensor:
    """Return each pixel's distance from the centre, which is at `size // 2`."""
    rows, columns = (indices(n, like) - n // 2 for n in checks.shape("size", sides_of(size), 2))
    return torch.hypot(rows[:, None], columns)
