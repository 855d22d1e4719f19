"""`torch.fft.rfftn` and its inverse, made faster for the CPU.

torch's inverse real FFT takes almost twice as long as its forward one. The Hartley transform,
Re F − Im F, is its own inverse, so a forward FFT between two cheap passes does the same job. The
derivatives use real FFTs too, where torch's use a complex one of twice the size.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from numba import prange, uint64
from numpy import ndarray as Array
from torch import Tensor

from .. import _fourier as fourier
from .threads import kernel, spread


def rfft(x: Tensor) -> Tensor:
    return _Forward.apply(x) if x.requires_grad and torch.is_grad_enabled() else fourier.rfft(x)


def irfft(spectrum: Tensor, shape: Sequence[int]) -> Tensor:
    if spectrum.requires_grad and torch.is_grad_enabled():
        return _Inverse.apply(spectrum, shape)
    return _inverse(spectrum, shape, 1 / math.prod(shape), 1.0)


class _Forward(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor) -> Tensor:
        ctx.shape = x.shape[2:]
        return fourier.rfft(x)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        if needs_plain_torch(gradient):
            return fourier.irfft(gradient / _column_weights(gradient, ctx.shape), ctx.shape)
        return _inverse(gradient, ctx.shape, 1.0, 0.5)


class _Inverse(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, spectrum: Tensor, shape: Sequence[int]) -> Tensor:
        return _inverse(spectrum, shape, 1 / math.prod(shape), 1.0)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        spectrum = fourier.rfft(gradient)
        weights = _column_weights(spectrum, gradient.shape[2:])
        if needs_plain_torch(gradient):
            return spectrum * weights, None
        torch.view_as_real(spectrum).mul_(torch.stack([weights, weights], 1))
        return spectrum, None


def needs_plain_torch(*gradients: Tensor | None) -> bool:
    """Whether this backward pass is itself differentiated, or is batched by vmap."""
    functorch = torch._C._functorch
    return torch.is_grad_enabled() or any(
        g is not None and (functorch.is_batchedtensor(g) or functorch.is_legacy_batchedtensor(g))
        for g in gradients
    )


def _column_weights(spectrum: Tensor, shape: Sequence[int]) -> Tensor:
    """What each column counts for in the inverse transform."""
    weights = torch.ones(spectrum.shape[-1], dtype=spectrum.dtype.to_real(), device="cpu")
    weights[1 : (shape[-1] + 1) // 2] = 2
    return weights / math.prod(shape)


def _inverse(spectrum: Tensor, shape: Sequence[int], scale: float, inner_scale: float) -> Tensor:
    x = torch.empty((*spectrum.shape[:2], *shape), dtype=spectrum.dtype.to_real(), device="cpu")
    out = x.numpy().reshape(-1, *(1, 1, *shape)[-3:])
    real = out.dtype.type

    def fold(source: Tensor, edge: float, inner: float) -> None:
        half = source.contiguous().numpy(force=True).view(real).reshape(*out.shape[:3], -1)
        spread(_fold, _fold_parallel, out.size, half, real(edge), real(inner), out)

    fold(spectrum, scale, scale * inner_scale)
    fold(fourier.rfft(x), 1.0, 1.0)
    return x


@kernel(_nrt=False)
def _fold(part: int, parts: int, half: Array, edge: float, inner: float, out: Array) -> None:
    """Re − Im of the whole spectrum, from its interleaved half."""
    planes, depth, height, width = out.shape
    count, paired = planes * depth * height, (width - 1) // 2
    for index in range(count * part // parts, count * (part + 1) // parts):
        p, z, y = index // (depth * height), index // height % depth, index % height
        own, mirror, row = half[p, z, y], half[p, -z, -y], out[p, z, y]
        left, right = row[1:], row[width - paired :]
        ahead, behind = own[2:], mirror[2:]
        for i in range(paired):
            left[i] = inner * (ahead[2 * i] - ahead[2 * i + 1])
        for i in range(paired):
            right[uint64(paired - 1 - i)] = inner * (behind[2 * i] + behind[2 * i + 1])
        # As irfft does, use only the Hermitian part of the columns that mirror themselves.
        for i in (0, width // 2 if width % 2 == 0 else 0):
            row[i] = edge * (own[2 * i] - own[2 * i + 1] + mirror[2 * i] + mirror[2 * i + 1]) / 2


@kernel(parallel=True)
def _fold_parallel(parts: int, *arguments: Array) -> None:
    for part in prange(parts):
        _fold(part, parts, *arguments)
