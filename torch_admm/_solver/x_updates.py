"""Chooses where x lives during a solve, and the solver of its update."""

import torch
from torch import Tensor, nn

from .._common import checks, fourier
from .._common.adjoints import adjoint_mismatch
from .._common.field import Field
from .._common.tensors import per_sample, probe, readable, snapshot, squared_norm
from .._operators import LinearOperator, Properties, probing
from .._operators.boundaries import Grid
from .._priors import Prior, Split
from .._priors.adaptive import ImagePrior
from .._systems import ConjugateGradient, Eigenbasis, PeriodicSystem, System
from .._systems.base import is_null, require_regular
from .._systems.general import GeneralSystem
from .._systems.inverses import Diagonal, OwnInverse
from .._systems.response import probed
from .._systems.varying import VaryingSystem

# A user's adjoint or x-update may be off by this share, which is far over any rounding.
_MOST_MISMATCH = 0.01
# A kernel is band-pass if it passes a constant at under this share of its largest gain.
_BAND_PASS = 0.05
# Against the gradient's symbol, so it acts on periods of over 20 samples. On sound in a room, any
# value from 0.01 to 1 is within 5 dB of this one.
_ANCHOR = 0.1


def can_use(grid: Grid, prior: Prior, x: Tensor) -> bool:
    """Tell whether x, which is like this in the scene, is better solved for on the grid."""
    # A network's few steps cannot wait for x to die out around the scene, and would leave the
    # border of a decimated frame at its first guess, which costs up to 1 dB.
    if isinstance(prior, ImagePrior) and (grid.decimated or (grid.ends and prior._shipped_as)):
        return False
    return prior.symbol(x) is not None


def domain(A: Properties, grid: Grid | None) -> tuple[Tensor, Tensor | None]:
    """Return x = 0 for the iteration, and ones on the part of it that may change, if not all."""
    if grid is None:
        return A.zeros(), None
    shape = (*A.x.shape[:2], *grid.shape)
    zeros = A.x.new_zeros(()).expand(shape) if grid.by_planes else A.x.new_zeros(shape)
    if not grid.ends:
        return zeros, None
    return zeros, fourier.pad_to(zeros.new_ones((1, 1, *grid.frame)), grid.shape)


def system_for(
    b: Tensor,
    *,
    A: Properties,
    x: Tensor,
    split: Split,
    norm: Tensor,
    cg: ConjugateGradient,
    off_grid: bool,
    may_anchor: bool,
) -> System:
    """Take what the operator offers, or else CG. `off_grid` says that x is not on its grid."""
    operator, symbol = A.operator, split.symbol(x)
    offer = operator.x_update(b, x, None if off_grid else symbol)
    is_blur = isinstance(offer, PeriodicSystem) and offer.frames == 1
    if may_anchor and is_blur and (anchor := _anchor(offer)) is not None:
        return operator.x_update(b, x, offer.WtW + anchor)
    if isinstance(offer, System):
        return offer
    WtW = probing.symbol(split.W, split.Wt, x[:1].real) if symbol is None else symbol
    if isinstance(offer, Field):
        start = [(size - 1) // 2 * off_grid for size in offer.size]
        return VaryingSystem(b, x, offer, start, split, (WtW, symbol is not None), norm, cg)

    if readable(x):
        _check(A, x, split, norm)
    WtW = fourier.unfolded(WtW, x.shape[-1]) if x.is_complex() else WtW
    inverse: Diagonal | OwnInverse
    response = None
    if isinstance(offer, Eigenbasis) and offer.multiply is not None:
        exact = symbol is not None and WtW.ndim == 0
        inverse = Diagonal(offer.eigenvalues, WtW.mean(), offer.multiply, exact, offer.frozen)
    elif isinstance(offer, Eigenbasis):
        inverse = Diagonal(offer.eigenvalues, WtW, fourier.multiply, exact=symbol is not None)
    elif offer is not None:
        inverse = _checked_inverse(OwnInverse(offer), A, x, split, norm)
    elif cg.truncate and WtW.ndim == 0:
        # The diagonal would mix what A sees with what it does not, for too many steps.
        response = probed(operator, operator.adjoint, b, norm)
        AtA = response.eigenvalue * per_sample(norm.square(), x)
        inverse = Diagonal(AtA, WtW, fourier.multiply)
    else:
        inverse = Diagonal(operator.symbol(x), WtW, fourier.multiply)
    split, shared = split._replace(prior=snapshot(split.prior)), A.stated.shared
    operator = snapshot(operator)
    return GeneralSystem(b, operator, split, inverse, norm, cg, shared=shared, response=response)


def _anchor(system: PeriodicSystem) -> Tensor | None:
    """Return a pull towards zero, if a band-pass kernel and a gradient both miss x's slow swings.

    Without it they are the noise over next to nothing, and the residual cannot show that. It is
    added to the symbol of WᵀW, as if W had more rows whose y is always zero.
    """
    origin = (slice(None),) * 2 + (slice(1),) * len(system.shape)
    peak = system.AtA.detach().amax(fourier.axes(system.AtA), keepdim=True)
    unseen = (system.AtA[origin] < _BAND_PASS**2 * peak) & is_null(system.WtW)[origin]
    return unseen * peak.new_tensor(_ANCHOR) if readable(peak) and unseen.any() else None


def _check(A: Properties, x: Tensor, split: Split, norm: Tensor) -> None:
    """Warn of a wrong adjoint, and refuse a system that is singular."""
    operator = A.operator
    if any(map(_runs_users_code, operator.modules())) and (
        (mismatch := adjoint_mismatch(operator, x)) > _MOST_MISMATCH
    ):
        checks.warn(
            f"adjoint differs from the adjoint of forward by {mismatch:.2g}, relative, so the "
            "result is unreliable; correct it, or leave it out of a LinearOperator to get it from "
            "autograd",
            UserWarning,
        )
    # Constants are what derivatives miss, so they are what makes a system singular.
    ones = torch.ones_like(x)
    seen_by_prior = (squared_norm(split.W(ones)) > 1e-10 * squared_norm(ones)).to(norm)
    require_regular(squared_norm(operator(ones)) / squared_norm(ones), norm**2, seen_by_prior)


def _runs_users_code(module: nn.Module) -> bool:
    adjoint = getattr(module, "adjoint", None)
    own = adjoint is not None and not adjoint.__module__.startswith("torch_admm.")
    return own or isinstance(module, LinearOperator)


def _checked_inverse(
    inverse: OwnInverse, A: Properties, x: Tensor, split: Split, norm: Tensor
) -> OwnInverse:
    name = f"{type(A.operator).__name__}.x_update"
    if not callable(inverse.solve):
        raise TypeError(
            f"{name} must return a function of (rhs, rho1, rho2), got "
            f"{type(inverse.solve).__name__}; return None to use conjugate gradients"
        )
    if not readable(x):
        return inverse
    with torch.no_grad():
        # Unlike values of ρ show two that were swapped.
        rhs, rho1, rho2 = probe(x), 3 / norm.square(), torch.full_like(norm, 0.5)
        x = inverse.at(rho1, rho2)(rhs)
        again = per_sample(rho1, x) * A.operator.adjoint(A.operator(x))
        again = again + per_sample(rho2, x) * split.Wt(split.W(x))
        mismatch = float((squared_norm(again - rhs) / squared_norm(rhs)).max()) ** 0.5
    if not mismatch <= _MOST_MISMATCH:
        raise ValueError(
            f"{name} must solve (ρ₁AᵀA + ρ₂WᵀW)x = rhs, but it is off by {mismatch:.2g}, relative, "
            f"with {type(split.prior).__name__}; return None for a symbol that it cannot serve"
        )
    return inverse
