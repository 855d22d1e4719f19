"""Settles the boundary of blurs that state none, which simulate periodically."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .._common import fourier
from .._common.cg import conjugate_gradient
from .._common.overrides import is_unchanged
from .._common.tensors import altered, inner, per_sample, readable
from .._noise import repair
from .._systems.smoothest import free_laplacian
from . import probing, seams
from .base import Composition, Operator, zeros_of_x
from .blur import Blur, Identity
from .downsample import Downsample
from .mask import Mask
from .seams import Evidence
from .stack import Stack
from .varying_blur import VaryingBlur

# The periodic fit whose residual is looked at: its weight on ‖∇x‖², and its steps of CG.
_SMOOTHNESS, _FIT_STEPS = 2e-3, 25


def is_unstated(operator: Operator) -> bool:
    """Tell whether any blur in an operator leaves its boundary to the layer."""
    if _is_blur(operator):
        return operator.boundary is None
    return any(is_unstated(part) for part in _parts(operator))


def as_periodic(operator: Any) -> Operator:
    """State the periodic boundary wherever none is stated."""
    if not is_unstated(operator):
        return operator
    if _is_blur(operator):
        return _with_boundary(operator, "periodic")
    return _with_parts(operator, [as_periodic(part) for part in _parts(operator)])


def as_real_frame(operator: Any, b: Tensor, *, may_grow: bool = True) -> Operator:
    """Let the scene go on past the frame, wherever no boundary is stated.

    If x has to keep its shape, the values of b that depend on its surroundings are left out.
    """
    if not is_unstated(operator):
        return operator
    if _is_blur(operator):
        if may_grow:
            return _with_boundary(operator, "unknown")
        return Mask(_inside(operator, b)) @ as_periodic(operator)
    if isinstance(operator, Stack):
        parts = [as_real_frame(*each, may_grow=may_grow) for each in operator._parts(b)]
        return _with_parts(operator, parts)
    outer = as_real_frame(operator.outer, b, may_grow=may_grow and _takes_any_size(operator.inner))
    between = zeros_of_x(operator.outer, b)
    return _with_parts(operator, [outer, as_real_frame(operator.inner, between, may_grow=may_grow)])


@torch.no_grad()
def shows_real_frame(operator: Operator, b: Tensor, measured: Tensor | None) -> Tensor:
    """Tell for each sample whether its edges contradict a periodic blur."""
    return _evidence(operator, b, measured).is_real_frame()


def _evidence(operator: Any, b: Tensor, measured: Tensor | None) -> Evidence:
    found = Evidence.none(b)
    if not is_unstated(operator):
        return found
    if isinstance(operator, Stack):
        masks = None if measured is None else operator.split(measured.expand_as(b).to(b.real))
        for index, (part, piece) in enumerate(operator._parts(b)):
            mask = None if masks is None else masks[index] != 0
            found = found.joined(_evidence(part, piece, mask))
        return found
    if isinstance(operator, Composition) and is_unchanged(operator.outer, Mask):
        weights = operator.outer._fitted(b)  # type: ignore[operator]
        kept = weights != 0 if measured is None else measured & (weights != 0)
        return _evidence(operator.inner, b / torch.where(kept, weights, 1), kept)
    b = b if measured is None else torch.where(measured, b, 0)
    if not isinstance(operator, (Blur, Downsample)):
        return seams.in_residual(_periodic_residual(operator, b, measured))

    psf, whole = _step_response(operator, b), b if measured is None else repair.filled(b, measured)
    for axis in fourier.axes(b):
        if psf.shape[axis] > 1:
            found = found.joined(seams.in_image(whole, psf, axis))
    if measured is None:
        return found
    # Filling in many holes smooths the seam too.
    is_sparse = measured.expand_as(b).flatten(1).to(b.dtype).mean(1) < repair.LEAST_SHARE
    if readable(is_sparse) and not is_sparse.any():
        return found
    fitted = seams.in_residual(_periodic_residual(operator, b, measured))
    return found.joined(fitted.where(is_sparse))


def _step_response(operator: Blur | Downsample, b: Tensor) -> Tensor:
    """Return what the blur makes of a step in x, as differences between the pixels of b."""
    if isinstance(operator, Blur):
        return operator._kernel(b)
    psf, factor = operator.blur._kernel(b), operator.factor
    for axis in fourier.axes(b):
        # Pixel i of b differs from the one before by the taps from factor·(i − 1) + 1 to factor·i.
        size = psf.shape[axis]
        reach = size // 2 // factor + 1
        before = factor * (reach + 1) - 1 - size // 2
        sides = (0, 0) * (b.ndim - 1 - axis) + (before, factor * (2 * reach + 1) - size - before)
        psf = F.pad(psf, sides).unflatten(axis, (-1, factor)).sum(axis + 1)
    return psf


def _periodic_residual(A: Any, b: Tensor, measured: Tensor | None) -> Tensor:
    """Return what a smooth x leaves of b, taken back as far as needed to be an image."""
    largest = b.abs().flatten(1).amax(1)
    b = b / per_sample(torch.where(largest > 0, largest, 1), b)
    norm = probing.norm(A, A.adjoint, zeros_of_x(A, b))
    weights = per_sample(norm, b) ** -2 * (1 if measured is None else measured)

    def normal(x: Tensor) -> Tensor:
        return A.adjoint(weights * A(x)) + _SMOOTHNESS * free_laplacian(x)

    pull = A.adjoint(weights * b)
    ones = torch.ones_like(pull)
    x = ones * per_sample(inner(ones, pull) / inner(ones, normal(ones)).clamp(min=1e-12), ones)
    x = x + conjugate_gradient(normal, torch.clone, pull - normal(x), max_iter=_FIT_STEPS).x
    left = b - A(x) if measured is None else measured * (b - A(x))
    while isinstance(A, Composition) and not A.outer.is_image:
        if is_unstated(A.outer) and isinstance(A.outer, Composition):
            A = A.outer
        else:
            left, A = A.outer.adjoint(left), A.inner
    return left.real


def _inside(operator: Any, b: Tensor) -> Tensor:
    """Mark the values of b that no light reaches from outside the frame."""
    is_decimated = isinstance(operator, Downsample)
    blur, factor = (operator.blur, operator.factor) if is_decimated else (operator, 1)
    frame = operator._enlarged(b).shape[2:] if is_decimated else b.shape[2:]
    inside = b.new_ones(())
    for length, size in zip(frame, blur._psf_size(b.ndim - 2), strict=True):
        places = torch.arange(0, length, factor, device=b.device)
        inside = inside[..., None] * ((places >= (size - 1) // 2) & (places < length - size // 2))
    return inside


def _is_blur(operator: Operator) -> bool:
    return any(is_unchanged(operator, kind) for kind in (Blur, Downsample, VaryingBlur))


def _takes_any_size(operator: Any) -> bool:
    """Tell whether an operator serves a larger scene, pixel for pixel, as it serves the frame."""
    if is_unchanged(operator, Composition):
        return _takes_any_size(operator.outer) and _takes_any_size(operator.inner)
    if is_unchanged(operator, Blur):
        return operator.boundary in (None, "unknown")
    return is_unchanged(operator, Identity)


def _parts(operator: Any) -> list[Operator]:
    if is_unchanged(operator, Composition):
        return [operator.outer, operator.inner]
    return list(operator.operators) if is_unchanged(operator, Stack) else []


def _with_parts(operator: Operator, parts: list[Operator]) -> Operator:
    if isinstance(operator, Stack):
        return altered(operator, operators=nn.ModuleList(parts))
    return altered(operator, outer=parts[0], inner=parts[1])


def _with_boundary(operator: Operator, boundary: str) -> Operator:
    if isinstance(operator, Downsample):
        return altered(operator, blur=_with_boundary(operator.blur, boundary))
    return altered(operator, boundary=boundary)
