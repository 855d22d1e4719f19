"""What the data say of the noise and of x under an operator that does not show them directly."""

from typing import cast

import torch
from torch import Tensor

from .._common import fourier
from .._common.cg import conjugate_gradient
from .._common.overrides import is_unchanged
from .._common.sizes import elements
from .._common.tensors import inner, per_sample
from .._common.waits import at_hand
from .._noise import NOISE_FLOOR, NOMINAL_NOISE
from .._noise.contradiction import allowing_for_psf
from .._noise.estimate import contrast, in_flat_regions
from .._operators import Blur, Properties
from .._systems import System
from .._systems.residual_noise import ResidualNoise
from .._systems.smoothest import free_laplacian, spread_of
from .measuring import Measurements

# A rough x takes so many steps of conjugate gradients, with this weight on ‖∇x‖² against ‖A‖².
_ROUGH_STEPS, _ROUGH_SMOOTHNESS = 6, 1e-3
# A rough x is too smooth, and the automatic ρ is as good for a scale up to this many times its own.
_TOLERATED_SCALE = 1.6
# A σ that is raised by less than this factor changes the result too little for a warning.
_CLEARLY = 1.5


def with_contrast_of_x(data: Measurements, A: Properties, norm: Tensor) -> Measurements:
    """Correct the contrast of b, where it misleads about that of x.

    Weights that span decades hide most of x in b, and random signs turn its mean into contrast.
    """
    assert data.contrast is not None
    operator, unit = A.operator, per_sample(norm, data.b)
    assumed = _assumed_contrast(data, A.x, norm)

    def normal(x: Tensor) -> Tensor:
        return operator.adjoint(operator(x) / unit.square()) + _ROUGH_SMOOTHNESS * free_laplacian(x)

    # In units of the assumed contrast, and without the best constant.
    pull = operator.adjoint(data.b / per_sample(assumed, unit) / unit.square())
    ones = torch.ones_like(pull)
    echo = normal(ones)
    weight = inner(ones, echo) / inner(ones, ones)
    level = pull.mean(fourier.axes(pull), True) * per_sample(weight / (weight**2 + 1e-12), pull)
    rough = conjugate_gradient(
        normal, torch.clone, pull - normal(level * ones), max_iter=_ROUGH_STEPS
    ).x
    return with_contrast_of(rough * per_sample(assumed, rough), data, norm)


def with_contrast_of(rough: Tensor, data: Measurements, norm: Tensor) -> Measurements:
    assert data.contrast is not None
    rough = rough / per_sample(_assumed_contrast(data, rough, norm), rough)
    found = spread_of(rough, torch.full_like(norm, NOISE_FLOOR**0.5))
    factor = torch.ones_like(found).clamp(found, found * _TOLERATED_SCALE)
    return data._replace(contrast=factor * data.contrast)


def with_contrast_of_shading(data: Measurements, A: Properties) -> Measurements:
    """Allow for a b that is flatter than what a varying blur makes of a constant.

    x would have to undo that shading, so it has that much contrast, and the model is in doubt.
    """
    assert data.contrast is not None
    level = data.b.mean(fourier.axes(data.b), keepdim=True)
    shading = contrast(A.operator(level * A.x.new_ones(A.x.shape)), None)
    excess = (shading - data.contrast).clamp(min=0) * level.flatten(1).any(1)
    sigma = torch.maximum(data.sigma, NOMINAL_NOISE * excess) if data.estimated else data.sigma
    return data._replace(contrast=data.contrast + excess, sigma=sigma)


def with_error_of_psf(data: Measurements, A: Properties, *, sets_residual: bool) -> Measurements:
    """Raise σ where b contradicts the PSF outright, so that the result is soft and not ruined."""
    assert data.contrast is not None
    blur, b = cast(Blur, A.operator), data.b
    is_picture = b.ndim == 4 and not b.is_complex() and data.trusted() is None
    if not (is_picture and is_unchanged(blur, Blur) and blur.boundary != "zero"):
        return data
    how = {"periodic": blur._wraps, "overall": sets_residual}
    sigma = allowing_for_psf(data.sigma, b, blur._typical_psf(b), data.contrast, **how)
    return data._replace(sigma=sigma, contradicts=sigma > _CLEARLY * data.sigma)


def _assumed_contrast(data: Measurements, x: Tensor, norm: Tensor) -> Tensor:
    assert data.contrast is not None
    return data.contrast / norm * (torch.ones_like(norm) * elements(data.b) / elements(x)).sqrt()


def noise_at_most(data: Measurements) -> Tensor:
    """Bound white noise by the finest detail of the flattest stretches of any b."""
    trusted = None if (where := data.trusted()) is None else where.expand_as(data.b)
    if 3 <= data.b.ndim <= 5 and (trusted is None or trusted.all()):
        return _finest_detail(data.b)
    bounds = []
    for index, b in enumerate(data.b.split(1)):
        kept = None if trusted is None or trusted[index].all() else trusted[index]
        if kept is not None or not 3 <= b.ndim <= 5:
            b = (b if kept is None else b[0][kept]).reshape(1, 1, -1)
        bounds.append(_finest_detail(b) if b.numel() else b.real.new_zeros(1))
    return torch.cat(bounds)


def _finest_detail(b: Tensor) -> Tensor:
    unit = b.detach().abs().flatten(1).amax(1).clamp(min=torch.finfo(b.dtype).tiny)
    b = b / per_sample(unit, b)
    found = (
        2**0.5 * in_flat_regions(torch.cat([b.real, b.imag], 1))
        if b.is_complex()
        else in_flat_regions(b)
    )
    return unit * found.nan_to_num(1.0)


def noise_in_residual(
    data: Measurements, system: System, zeros: Tensor, norm: Tensor, *, warns: bool
) -> Tensor:
    """Estimate σ as for a network. It errs upwards, and `warns` where that may be by far."""
    assert data.contrast is not None
    eigenvalue = system.response(norm).eigenvalue
    estimator = ResidualNoise(system, data.b, data.trusted(), eigenvalue, norm, rgb=False)
    found = torch.maximum(estimator.of(data.b), NOISE_FLOOR * data.contrast)
    if warns and at_hand(found):
        estimator.warn_if_signal(found, zeros, _assumed_contrast(data, zeros, norm))
    return found
