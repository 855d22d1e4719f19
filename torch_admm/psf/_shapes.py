"""Point-spread functions with the values of MATLAB's `fspecial`, and gradients."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._common.tensors import readable, safe_sqrt
from ._parameters import Size, device_of, indices, normalised, numbers, per_kernel, sides_of

_EPS = torch.finfo(torch.float64).eps


def motion(
    length: float | Tensor,
    angle: float | Tensor,
    *,
    size: Size | None = None,
    dtype: torch.dtype = torch.float64,
) -> Tensor:
    """Motion along a straight line, as in MATLAB's `fspecial`.

    Args:
        length: In pixels.
        angle: In degrees, anticlockwise from horizontal.
        size: One side or both. The default is the least that holds the motion.
        dtype: That of the result.

    Returns:
        A PSF that sums to one. Tensors of shape (B,) give (B, 1, height, width), as `Blur` takes a
        batch.

    Examples:
        >>> import torch, torch_admm as ta
        >>> ta.psf.motion(5, 0, dtype=torch.float32)
        tensor([[0.2000, 0.2000, 0.2000, 0.2000, 0.2000]])
    """
    device = device_of(length, angle)
    lengths = per_kernel("length", length, device).clamp(min=1)
    angles = per_kernel("angle", angle, device, positive=False)
    if len({*lengths.shape[:-3], *angles.shape[:-3]} - {1}) > 1:
        raise ValueError(
            f"length and angle must be of one batch, got {len(lengths)} and {len(angles)} values; "
            "give each one value, or one for every sample"
        )
    half, radians = (lengths - 1) / 2, (angles % 180).deg2rad()
    cos, sin = radians.cos(), radians.sin()
    reaches = [(half * part.abs() + 1 - lengths * _EPS).floor() for part in (sin, cos)]
    down, x = _grid(size, reaches)
    across = -down * cos - x * sin
    beyond_end = (x * cos - down * sin).abs() - half
    # A pixel's weight falls linearly with its distance from the segment. `hypot` has no gradient
    # at the origin.
    round_end = (torch.hypot(x, down) >= half) & (beyond_end != 0)
    distance = torch.where(round_end, across.hypot(beyond_end.where(round_end, 1)), across.abs())
    # An end that lies just on a pixel is a kink, where a learned length must not get stuck.
    distance = distance + beyond_end * ((beyond_end == 0) & (across.abs() < 1e-9))
    inside = (down.abs() <= reaches[0]) & (x.abs() <= reaches[1])
    return normalised(inside * (1 + _EPS - distance).clamp(min=0), 2, dtype, device)


def gaussian(
    size: Size, sigma: float | Sequence[float] | Tensor, *, dtype: torch.dtype = torch.float64
) -> Tensor:
    """A Gaussian, for a soft lens.

    Args:
        size: One side of a square, or a shape with 1 to 3 axes.
        sigma: The standard deviation in pixels, for all axes or for each.
        dtype: That of the result.

    Returns:
        A PSF that sums to one. A `sigma` of shape (B, 1) or (B, axes) gives (B, 1, *size), as
        `Blur` takes a batch.

    Examples:
        >>> import torch, torch_admm as ta
        >>> ta.psf.gaussian((9, 5, 5), (2.0, 1.0, 1.0)).shape
        torch.Size([9, 5, 5])
    """
    sizes = sides_of(size)
    device = device_of(*(sigma if isinstance(sigma, Sequence) else [sigma]))
    sigmas, rank = numbers("sigma", sigma, device), len(sizes)
    # (B,) cannot be a batch, for a batch of two would pass for the two axes of one kernel.
    fits = sigmas.shape in ((), (rank,)) or sigmas.shape[1:] in ((1,), (rank,))
    if not 1 <= rank <= 3 or not fits:
        raise ValueError(
            f"size must name 1 to 3 axes and sigma one value or one per axis, got size={size!r} "
            f"and sigma of shape {tuple(sigmas.shape)}; give a batch as (B, 1), by sigma[:, None]"
        )
    sigmas = (sigmas[:, None] if sigmas.ndim == 2 else sigmas) * sigmas.new_ones(rank)
    exponent = sigmas.new_zeros(())
    for axis, length in enumerate(sizes):
        offsets = (indices(length, sigmas) - (length - 1) / 2).view(-1, *[1] * (rank - 1 - axis))
        exponent = exponent - (offsets / sigmas[(..., axis, *[None] * rank)]).square() / 2
    values = (exponent - exponent.detach().amax(tuple(range(-rank, 0)), keepdim=True)).exp()
    return normalised(torch.where(values < _EPS, 0, values), rank, dtype, device)


def disk(
    radius: float | Tensor, *, size: Size | None = None, dtype: torch.dtype = torch.float64
) -> Tensor:
    """Defocus: each pixel holds the share of a disk's area that falls on it.

    Args:
        radius: In pixels.
        size: One side or both. The default is the least that holds the disk.
        dtype: That of the result.

    Returns:
        A PSF that sums to one. Tensors of shape (B,) give (B, 1, height, width), as `Blur` takes a
        batch.

    Examples:
        >>> import torch, torch_admm as ta
        >>> ta.psf.disk(torch.tensor([1.0, 2.5]), size=7).shape
        torch.Size([2, 1, 7, 7])
    """
    device = device_of(radius)
    r = per_kernel("radius", radius, device)
    rows, columns = map(_edges, _grid(size, [(r - 0.5).ceil()] * 2))

    def height(t: Tensor) -> Tensor:
        return safe_sqrt((r.square() - t.square()).clamp(min=0))

    def under_arc(t: Tensor) -> Tensor:
        return (t * height(t) + r.square() * t.atan2(height(t))) / 2

    # The area between the origin and each pixel corner; differencing leaves each pixel's own.
    y, x = rows.abs().minimum(r), columns.abs().minimum(r)
    full_height = torch.minimum(x, height(y))
    area = y * full_height + under_arc(x) - under_arc(full_height)
    shares = (area * rows.sign() * columns.sign()).diff(dim=-2).diff(dim=-1)
    return normalised(torch.where(shares < 64 * _EPS * r.square(), 0, shares), 2, dtype, device)


def _grid(size: Size | None, reaches: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """Return each row's and column's distance from the centre, which is at `size // 2`."""
    sides = None if size is None else sides_of(size)
    if sides is None or readable(reaches[0]):
        least = [2 * int(reach.max()) + 1 for reach in reaches]
        sides = least if sides is None else sides
        if len(sides) != 2 or sides[0] < least[0] or sides[1] < least[1]:
            raise ValueError(
                f"size must be two sides that hold the blur, at least {tuple(least)}, got "
                f"{size!r}; raise it or leave it out"
            )
    rows, columns = (indices(side, reaches[0]) - side // 2 for side in sides)
    return rows[:, None], columns


def _edges(middles: Tensor) -> Tensor:
    return torch.cat([middles - 0.5, middles[-1:] + 0.5])
