"""What a search needs to know of a scanner, from a few products with it.

The AᵀA of projections and of Fourier samples is nearly a convolution, so its response to one point
gives a preconditioner. That in turn gives a rough x in three steps.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._common import fourier
from .._common.cg import Product, conjugate_gradient
from .._common.sizes import elements
from .._common.tensors import inner, per_sample, safe_sqrt, squared_norm
from .._common.waits import surely
from .._operators import Operator, Properties, own_code, probing
from .._priors import Split
from .._priors.weighting import Weighting
from .._systems import ConjugateGradient
from .._systems.cg import ROUGH
from .._systems.smoothest import free_laplacian, roughness
from .settings import Settings
from .stopping import Discrepancy

# Of the power of a constant, a scanner passes under this share of that of white noise.
_SHARPEST = 0.15
# A rough x takes so many steps, with this weight on ‖∇x‖² against ‖A‖².
_ROUGH_STEPS, _ROUGH_SMOOTHNESS = 3, 0.03
# Against ‖A‖², this keeps a division finite where A sees no constant.
_FAINT = 1e-6
# The point stands for all of x if A passes as much of it as of white noise, within this factor.
_TYPICAL = 3.0


class Survey(NamedTuple):
    """These are about ‖A‖ and `Operator.symbol`, with a rough x and its Ax."""

    norm: Tensor
    symbol: Tensor
    x: Tensor
    Ax: Tensor


def is_scanner(settings: Settings, A: Properties, b: Tensor) -> bool:
    """Tell whether a default layer is sure to search, by conjugate gradients that it may choose."""
    stop, prior = settings.stop, settings.prior
    if not (settings.cross_validates() and isinstance(stop, Discrepancy)) or prior.favours_zeros:
        return False
    is_free = stop.tau == Discrepancy.tau and settings.cg == ConjugateGradient()
    if not is_free or A.stated.cg not in (None, ROUGH) or A.operator.is_image or A.x.ndim < 4:
        return False
    # Where A passes all detail alike, or x wraps round, the paper's own path ends nearer the truth.
    white, flat = (squared_norm(each) for each in (A.of_white(), A.of_constant()))
    if not surely((white < _SHARPEST * flat).all()) or A.wraps() is not False:
        return False
    zeros = A.zeros()
    symbol = Split.of(prior, zeros, Weighting(), None, None).symbol(zeros)
    return A.operator.x_update(b, zeros, symbol) is None and own_code.has_true_adjoint(A, zeros)


def surveyed(A: Properties, b: Tensor) -> Survey:
    x, operator = A.zeros(), A.operator
    seen = operator(probing.point(x))
    echo, Atb = operator.adjoint(seen), operator.adjoint(b)
    # Each is a lower bound, and one of them is near for projections, spokes or random sums.
    gains = (A.of_constant(), torch.ones_like(x)), (echo, seen), (Atb, b)
    norm = torch.stack([_ratio(*pair) for pair in gains]).amax(0)
    norm = norm if A.stated.norm is None else A.norm()
    symbol = _symbol(A, seen, echo)
    return Survey(norm, symbol, *_rough(operator, Atb, norm, symbol))


def _ratio(result: Tensor, given: Tensor) -> Tensor:
    unit = given.detach().abs().flatten(1).amax(1).clamp(min=torch.finfo(given.dtype).tiny)
    result, given = (each / per_sample(unit, each) for each in (result, given))
    return safe_sqrt(inner(result, result) / inner(given, given).clamp(min=1))


def _symbol(A: Properties, seen: Tensor, echo: Tensor) -> Tensor:
    x = A.zeros()
    if not type(A.operator).symbol.__module__.startswith("torch_admm."):
        return A.operator.symbol(x)
    symbol = probing.symbol_of_echo(echo)
    share = squared_norm(seen) * elements(x[:, :1]) / squared_norm(A.of_white())
    is_typical = (share < _TYPICAL) & (share > 1 / _TYPICAL)
    if surely(is_typical.all()):
        return symbol
    return torch.where(per_sample(is_typical, symbol), symbol, A.operator.symbol(x))


def _rough(operator: Operator, Atb: Tensor, norm: Tensor, symbol: Tensor) -> tuple[Tensor, Tensor]:
    unit = per_sample(norm.square(), Atb)
    inverse = 1 / (symbol / unit + _ROUGH_SMOOTHNESS * roughness(Atb) + _FAINT)

    def matrix(p: Tensor) -> Product:
        Ap, Sp = operator(p), _ROUGH_SMOOTHNESS * free_laplacian(p)
        curvature = inner(Ap, Ap) / norm.square() + inner(p, Sp)
        return Product(Ap, curvature, lambda: operator.adjoint(Ap) / unit + Sp)

    found = conjugate_gradient(
        matrix, lambda r: fourier.multiply(r, inverse), Atb / unit, max_iter=_ROUGH_STEPS
    )
    assert found.Ax is not None
    return found.x, found.Ax
