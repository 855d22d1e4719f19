"""Point-spread functions with the values of MATLAB's `fspecial`."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._common import checks
from .._common.devices import to_device

_EPS = torch.finfo(torch.float64).eps


def motion(length: float, angle: float, *, dtype: torch.dtype = torch.float64) -> Tensor:
    """Straight motion over `length` pixels, at `angle` degrees anticlockwise from horizontal."""
    half = (max(checks.number("length", length), 1.0) - 1) / 2
    radians = math.radians(checks.number("angle", angle, above=-math.inf) % 180)
    cos, sin = math.cos(radians), math.sin(radians)
    up, right = (int(half * abs(part) + 1 - max(length, 1) * _EPS) for part in (sin, cos))
    y, x = -_offsets(2 * up + 1)[:, None], _offsets(2 * right + 1)
    across = y * cos - x * sin
    beyond_end = ((x * cos + y * sin).abs() - half).abs()
    # A pixel's weight falls linearly with its distance from the segment.
    distance = torch.where(torch.hypot(x, y) >= half, torch.hypot(across, beyond_end), across.abs())
    return _normalised((1 + _EPS - distance).clamp(min=0), dtype)


def gaussian(
    size: int | Sequence[int], sigma: float | Sequence[float], *, dtype: torch.dtype = torch.float64
) -> Tensor:
    """A Gaussian. One `size` gives a square; a sequence gives that shape, in 1 to 3 dimensions.

    `sigma` is the standard deviation in pixels, for all axes or for each.
    """
    sizes = _listed(size, 2)
    sigmas = _listed(sigma, len(sizes))
    if not 1 <= len(sizes) <= 3 or len(sigmas) != len(sizes):
        raise ValueError(
            f"size must name 1 to 3 axes and sigma one value or one per axis, got size={size!r} "
            f"and sigma={sigma!r}"
        )
    exponent = torch.zeros((), dtype=torch.float64, device="cpu")
    for length, width in zip(sizes, sigmas, strict=True):
        offsets = _offsets(checks.count("size", length)) / checks.number("sigma", width)
        exponent = exponent[..., None] - offsets.square() / 2
    values = (exponent - exponent.max()).exp()
    return _normalised(torch.where(values < _EPS, 0, values), dtype)


def disk(radius: float, *, dtype: torch.dtype = torch.float64) -> Tensor:
    """Defocus: each pixel holds the share of a disk's area that falls on it."""
    radius = checks.number("radius", radius)
    edges = _offsets(2 * math.ceil(radius - 0.5) + 2)

    def under_arc(t: Tensor) -> Tensor:
        angle = (t / radius).clamp(max=1).asin()
        return radius**2 * (angle + angle.sin() * angle.cos()) / 2

    # The area between the origin and each pixel corner; differencing leaves each pixel's own.
    y, x = edges.abs().clamp(max=radius)[:, None], edges.abs().clamp(max=radius)
    full_height = torch.minimum(x, (radius**2 - y.square()).clamp(min=0).sqrt())
    area = y * full_height + under_arc(x) - under_arc(full_height)
    shares = (area * edges.sign()[:, None] * edges.sign()).diff(dim=0).diff(dim=1)
    return _normalised(torch.where(shares < 64 * _EPS * radius**2, 0, shares), dtype)


def _listed(value: Any, count: int) -> list:
    value = value.tolist() if hasattr(value, "tolist") else value
    return list(value) if isinstance(value, Sequence) else [value] * count


def _offsets(length: int) -> Tensor:
    # On the CPU, because the default device may have no float64.
    return torch.arange(length, dtype=torch.float64, device="cpu") - (length - 1) / 2


def _normalised(values: Tensor, dtype: torch.dtype) -> Tensor:
    return to_device((values / values.sum()).to(dtype), torch.get_default_device())
