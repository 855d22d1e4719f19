"""Properties of a linear map, measured by applying it to fixed noise."""

import torch
from torch import Tensor

from .._common import fourier
from .._common.cg import Map
from .._common.probes import probe
from .._common.tensors import inner, per_sample, safe_sqrt, squared_modulus, squared_norm
from .._common.waits import surely

# Across a seam, a line's echo is within this factor of that beside it, and as much over a far one.
_TIED = 10.0
_ROUNDING = 1e-10
# A wide window resolves the spokes of a spectrum, and a narrow one covers the gaps between them,
# where a division would overshoot. They reach over these shares of an axis.
_WINDOWS = 1 / 2, 1 / 8


def norm(forward: Map, adjoint: Map, x: Tensor) -> Tensor:
    """Estimate ‖A‖ for each sample, by power iteration."""
    v = probe(x) + 1
    v = v / per_sample(inner(v, v).sqrt(), v)
    for _ in range(5):
        for half_step in (forward, adjoint):
            v = half_step(v)
            length = safe_sqrt(inner(v, v))
            v = v / per_sample(torch.where(length > 0, length, 1), v)
    return length


def support(forward: Map, x: Tensor, of_white: Tensor | None = None) -> Tensor:
    """Return the measurements that depend on x at all."""
    with torch.no_grad():
        found = (forward(probe(x)) if of_white is None else of_white) != 0
        return found if surely(found.all()) else found | (forward(probe(x, 1)) != 0)


def ties_edges(forward: Map, adjoint: Map, x: Tensor) -> Tensor:
    """Tell for each sample whether AᵀA takes opposite edges for neighbours, along any axis."""
    tied = x.new_zeros(x.shape[:1], dtype=torch.bool)
    with torch.no_grad():
        for axis in fourier.axes(x):
            length = x.shape[axis]
            place = torch.arange(length, device=x.device)
            line = probe(x) * (place == 0).reshape(-1, *[1] * (x.ndim - 1 - axis))
            echo = squared_modulus(adjoint(forward(line))).movedim(axis, 1)
            echo = echo.reshape(len(x), length, -1).mean(2)
            is_far = (
                (4 * place > length) & (4 * place < 3 * length) & (place > 1) & (place < length - 1)
            )
            far = (echo * is_far).sum(1) / is_far.sum().clamp(min=1) + _ROUNDING * echo[:, 0]
            near, across = (echo * (place == 1)).sum(1), echo[:, -1]
            tied = tied | ((_TIED * across > near) & (across > _TIED * far))
    return tied


def symbol(forward: Map, adjoint: Map, x: Tensor) -> Tensor:
    """Estimate AᵀA's Fourier diagonal: exactly for a convolution, else within about 25%."""
    with torch.no_grad():
        first, second = _white(x, x, 0), _white(x, x, 1)
        y = forward(first)
        ratio = (fourier.fft(adjoint(y)) / fourier.fft(first)).real.nan_to_num().clamp(min=0)
        truth = adjoint(forward(second))
        periodic = squared_norm(fourier.multiply(second, ratio) - truth) < 1e-4 * squared_norm(
            truth
        )
        mean = torch.zeros_like(ratio)
        for seed in range(16):
            mean = mean + fourier.power(fourier.fft(adjoint(_white(y, x, seed)))) / 16
        return torch.where(per_sample(periodic, mean), ratio, mean / x.shape[2:].numel())


def point(like: Tensor) -> Tensor:
    """Make an x that is 1 in its middle."""
    one = like.new_ones((*like.shape[:2], *[1] * (like.ndim - 2)))
    return torch.fft.fftshift(fourier.pad_to(one, like.shape[2:]), fourier.axes(like))


def symbol_of_echo(echo: Tensor) -> Tensor:
    """Estimate the `symbol` of an AᵀA that is nearly a convolution, from its echo of a `point`."""
    kernel = torch.fft.ifftshift(echo, fourier.axes(echo))
    wide, narrow = (fourier.fft(_windowed(kernel, reach)).real for reach in _WINDOWS)
    return torch.maximum(wide, narrow).clamp(min=0)


def _windowed(kernel: Tensor, reach: float) -> Tensor:
    """Taper a kernel around index 0 by triangles, which keep its spectrum from going negative."""
    for axis in fourier.axes(kernel):
        length = kernel.shape[axis]
        lag = torch.arange(length, dtype=kernel.real.dtype, device=kernel.device)
        window = (1 - torch.minimum(lag, length - lag) / max(reach * length, 1)).clamp(min=0)
        kernel = kernel * window.view(-1, *[1] * (kernel.ndim - 1 - axis))
    return kernel


def _white(like: Tensor, x: Tensor, seed: int) -> Tensor:
    """Make noise that reaches all of x, with an imaginary part for a complex one."""
    if not (x.is_complex() and like.is_complex()):
        return probe(like, seed)
    return (probe(like, seed) + 1j * probe(like, seed + 16)) / 2**0.5
