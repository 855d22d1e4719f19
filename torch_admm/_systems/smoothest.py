"""The smoothest x that fits the data, for any operator: where a network starts."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from .._common import fourier, spectra
from .._common.cg import Map, conjugate_gradient
from .._common.tensors import inner, per_sample, safe_sqrt
from .base import System

# The weights of ‖∇x‖² against ‖Ax − b‖², for a gain of 1. Each settles detail as wide as its root,
# as one level of a multigrid does, so that a few steps fill a wide hole.
_WEIGHTS = (300.0, 30.0, 4.0, 0.5, 0.06, 0.004)
_STEPS = 3
# A scene's gradients are about this share of its standard deviation.
_USUAL_GRADIENT = 0.25
# In photographs, gradients of luminance have about this many times the power of those of chroma.
_CHROMA_STIFFNESS = 12.0
# Against a largest eigenvalue of 1: what keeps a division finite where A sees no constant.
_FAINT = 1e-6


def smoothest(
    system: System,
    b: Tensor,
    eigenvalue: Tensor,
    norm: Tensor,
    sigma: Tensor,
    *,
    rgb: bool,
    weights: Sequence[float] = _WEIGHTS,
) -> Tensor:
    """Approach the x that minimises ‖Ax − b‖²/σ² + ‖∇x‖²/g², where g is a usual gradient.

    `eigenvalue` is that of `Response`, over `norm`². It takes the same steps for any data.
    """
    Atb = system.adjoint(b / per_sample(norm.square(), b))
    unit, noise = per_sample(norm.square(), Atb), sigma / norm
    rgb = rgb and Atb.shape[1] == 3
    grid, laplacian = spectra.on_grid_of(Atb), roughness(Atb)

    def normal(x: Tensor) -> Tensor:
        return system.normal(x) / unit

    # In quotes, for the compiler cannot subscript a type.
    def stage(weight: Tensor) -> "tuple[Map, Map]":
        def inverse(eigenvalue: Tensor, stiffness: float) -> Map:
            return grid.filtering((eigenvalue + stiffness * weight * laplacian + _FAINT) ** -1)

        if not rgb:
            return lambda x: normal(x) + weight * free_laplacian(x), inverse(eigenvalue, 1.0)
        shared = eigenvalue.mean(1, keepdim=True)
        in_grey, in_chroma = inverse(shared, 1.0), inverse(shared, _CHROMA_STIFFNESS)

        def matrix(x: Tensor) -> Tensor:
            stiffened = x.mean(1, keepdim=True).lerp(x, _CHROMA_STIFFNESS)
            return normal(x) + weight * free_laplacian(stiffened)

        def preconditioner(r: Tensor) -> Tensor:
            grey = r.mean(1, keepdim=True)
            return in_grey(grey) + in_chroma(r - grey)

        return matrix, preconditioner

    # The best constant is taken off first, so that an offset costs neither steps nor digits.
    ones = torch.ones_like(Atb)
    fit, weight = (v.mean(fourier.axes(Atb), keepdim=True) for v in (Atb, normal(ones).real))
    level = fit * weight / (weight.square() + _FAINT) * ones
    Atb, x = Atb - normal(level), torch.zeros_like(Atb)
    least_gradient = _least_gradient(Atb, eigenvalue, laplacian, noise)
    for index, least in enumerate(weights):
        weight = torch.full_like(noise, least)
        if index:
            gradient = torch.maximum(_USUAL_GRADIENT * spread_of(x, noise), least_gradient)
            weight = (noise / gradient).square().clamp(min=least)
        matrix, preconditioner = stage(per_sample(weight, x))
        residual = Atb - matrix(x) if index else Atb
        x = x + conjugate_gradient(matrix, preconditioner, residual, max_iter=_STEPS)[0]
    return level + x


def _least_gradient(Atb: Tensor, eigenvalue: Tensor, laplacian: Tensor, noise: Tensor) -> Tensor:
    """Find the least gradient that makes Aᵀb so large, which a smooth x hides under a high-pass."""
    signal = inner(Atb, Atb) / torch.ones_like(Atb.real[0]).sum()
    signal = signal - noise.square() * eigenvalue.flatten(1).mean(1)
    reach = torch.where(laplacian > 0, eigenvalue.square() / laplacian.clamp(min=1e-12), 0)
    return safe_sqrt(signal.clamp(min=0) / ((Atb.ndim - 2) * reach.flatten(1).amax(1) + _FAINT))


def spread_of(x: Tensor, noise: Tensor) -> Tensor:
    """Return the standard deviation of x with its noise, (B,), which is always positive."""
    deviation = x - x.mean(fourier.axes(x), keepdim=True)
    count = torch.ones_like(x.real[0]).sum()
    spread = safe_sqrt(inner(deviation, deviation) / count + noise.square())
    return torch.where(spread > 0, spread, 1)


def shading(x: Tensor) -> Tensor:
    """Smooth x as the first weight would."""
    return spectra.on_grid_of(x).filtering(1 / (1 + _WEIGHTS[0] * roughness(x)))(x)


def roughness(x: Tensor) -> Tensor:
    """Return the symbol of ∇ᵀ∇, on the grid of `fourier.fft(x)`."""
    symbol = fourier.laplacian(x.real)
    return fourier.unfolded(symbol, x.shape[-1]) if x.is_complex() else symbol


def free_laplacian(x: Tensor) -> Tensor:
    """Return ∇ᵀ∇x, with nothing that ties opposite edges together."""
    result = torch.zeros_like(x)
    for axis in fourier.axes(x):
        sides = (0, 0) * (x.ndim - 1 - axis) + (1, 1)
        result = result - F.pad(x.diff(dim=axis), sides).diff(dim=axis)
    return result
