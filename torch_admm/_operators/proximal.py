"""The x-update by itself, for loops that users write."""

from typing import Any

from torch import Tensor

from .._common import checks, fourier
from .._common.tensors import (
    complex_of,
    in_working_precision,
    per_sample,
    snapshot,
    without_autocast,
)
from .._priors import Sparsity, Split
from .._priors.weighting import Weighting
from .._systems import ConjugateGradient, Eigenbasis, System
from .._systems.general import GeneralSystem
from .._systems.inverses import Diagonal, OwnInverse
from . import own_code
from .base import Operator, Properties, require_like, zeros_of_x

_NEXT_TO_ZERO = 1e-18


def prox(operator: Operator, z: Any, b: Any, gamma: Any) -> Tensor:
    """Check the arguments of `Operator.prox`, and solve (γAᵀA + I)x = γAᵀb + z."""
    checks.signal("z", z, complex_allowed=True)
    if not isinstance(b, Tensor) or b.shape[:1] != z.shape[:1]:
        got = tuple(b.shape) if isinstance(b, Tensor) else type(b).__name__
        raise ValueError(f"b must be a tensor with the {len(z)} sample(s) of z, got {got}")
    dtype, z = z.dtype, in_working_precision(z)
    b = b.to(complex_of(z.dtype) if b.is_complex() else z.real.dtype)
    if isinstance(gamma, Tensor) and gamma.ndim > 1 and gamma.numel() == gamma.shape[0]:
        gamma = gamma.flatten()
    if isinstance(gamma, (int, float)):
        gamma = checks.number("gamma", gamma, or_equal=True)
    else:
        gamma = per_sample(checks.levels("gamma", gamma, z, zero_allowed=True), z)
    with without_autocast(z):
        x = operator._prox(z, b, gamma)
        x = _solved(own_code.with_gradients(operator), z, b, gamma) if x is None else x
    return x if x.is_complex() or dtype.is_complex else x.to(dtype)


def _solved(operator: Operator, z: Tensor, b: Tensor, gamma: Tensor | float) -> Tensor:
    operator = operator._on(z.device)
    operator.check_measurements(b)
    x = operator.structure(b).x
    x = zeros_of_x(operator, b) if x is None else x.new_zeros(x.shape)
    require_like(x, z)
    z, ones = z.to(x.dtype), x.real.new_ones(len(x))
    # One that divides by γ has the right limit at zero.
    gamma = (ones * (gamma.flatten() if isinstance(gamma, Tensor) else gamma)) + _NEXT_TO_ZERO
    one = x.real.new_ones(())
    system = None if operator._grid(b) else operator.x_update(b, x, one)
    if not isinstance(system, System):
        system = _general(operator, system, b, x, one)
    return system.factor(gamma, ones)(per_sample(gamma, system.b) * system.b, z, z).x


def _general(operator: Operator, offer: Any, b: Tensor, x: Tensor, one: Tensor) -> System:
    inverse: Diagonal | OwnInverse
    if isinstance(offer, Eigenbasis):
        multiply = offer.multiply or fourier.multiply
        inverse = Diagonal(offer.eigenvalues, one, multiply, True, offer.frozen)
    elif callable(offer):
        inverse = OwnInverse(offer, {})
    else:
        inverse = Diagonal(operator.symbol(x), one, fourier.multiply)
    split, norm = Split.of(Sparsity(), x, Weighting(), None, None), Properties(operator, b).norm()
    system = GeneralSystem(
        b, snapshot(operator), split, inverse, norm, ConjugateGradient(), shared=False
    )
    system.AtA = own_code.checked_normal(operator, b, x)
    return system
