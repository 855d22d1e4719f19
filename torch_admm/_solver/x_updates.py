"""Chooses where x lives during a solve, and the solver of its update."""

import dataclasses

import torch
from torch import Tensor

from .._common import fourier
from .._common.field import Field
from .._common.probes import probe
from .._common.tensors import per_sample, readable, snapshot, squared_norm
from .._common.waits import at_hand, violated
from .._operators import LinearOperator, Operator, Properties, own_code, probing
from .._operators.boundaries import Grid
from .._priors import Prior, Split
from .._priors.adaptive import ImagePrior
from .._systems import ConjugateGradient, Eigenbasis, PeriodicSystem, System
from .._systems.base import is_null
from .._systems.general import GeneralSystem
from .._systems.inverses import Diagonal, OwnInverse
from .._systems.response import probed
from .._systems.reweighted import ReweightedSystem
from .._systems.stepwise import StepwiseSystem
from .._systems.varying import VaryingSystem
from .survey import Survey
from .unseen import unseen_means

# A user's x-update may be off by this share, which is far over any rounding.
_MOST_MISMATCH = 0.01
# A kernel is band-pass if it passes a constant at under this share of its largest gain.
_BAND_PASS = 0.05
# Against the gradient's symbol, so it acts on periods of over 20 samples. On sound in a room, any
# value from 0.01 to 1 is within 5 dB of this one.
_ANCHOR = 0.1
# With an adjoint that is a little wrong, conjugate gradients converge within this many or never.
_WITH_WRONG_ADJOINT = 100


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
    survey: Survey | None = None,
    is_weighted: bool = False,
    opened: tuple[Operator, Tensor] | None = None,
) -> System:
    """Take what the operator offers, or else CG. `off_grid` says that x is not on its grid."""
    operator, symbol = A.operator, split.symbol(x)
    offer = operator.x_update(b, x, None if off_grid else symbol)
    is_blur = isinstance(offer, PeriodicSystem) and offer.frames == 1
    if may_anchor and is_blur and (anchor := _anchor(offer)) is not None:
        return operator.x_update(b, x, offer.WtW + anchor)
    if isinstance(offer, System):
        return offer if opened is None else opened[0].x_update(b + opened[1], x, symbol)
    WtW = probing.symbol(split.W, split.Wt, x.real) if symbol is None else symbol
    if isinstance(offer, Field):
        start = [(size - 1) // 2 * off_grid for size in offer.size()]
        return VaryingSystem(b, x, offer, start, split, (WtW, symbol is not None), norm, cg)

    adjoint_is_off = readable(x) and not own_code.has_true_adjoint(A, x)
    if adjoint_is_off:
        cg = dataclasses.replace(cg, max_iter=min(cg.max_iter, _WITH_WRONG_ADJOINT))
    is_tight = symbol is not None and WtW.ndim == 0
    means = None if is_tight else unseen_means(A, split.W, x, norm, faintly=may_anchor)
    WtW = fourier.unfolded(WtW, x.shape[-1]) if x.is_complex() else WtW
    if means is not None and readable(x):
        # An x-update that the operator offers knows nothing of the pull on the mean.
        offer = None if at_hand(x) else offer
        WtW = WtW + (means.of_channels + means.of_sample) * is_null(WtW)
    inverse: Diagonal | OwnInverse
    response = None
    if isinstance(offer, Eigenbasis) and offer.multiply is not None:
        exact = symbol is not None and WtW.ndim == 0
        inverse = Diagonal(offer.eigenvalues, WtW.mean(), offer.multiply, exact, offer.frozen)
    elif isinstance(offer, Eigenbasis):
        inverse = Diagonal(offer.eigenvalues, WtW, fourier.multiply, exact=symbol is not None)
    elif offer is not None:
        inverse = _checked_inverse(OwnInverse(offer, {}), A, x, split, norm)
    elif cg.truncate and WtW.ndim == 0:
        # The diagonal would mix what A sees with what it does not, for too many steps.
        response = probed(operator, operator.adjoint, b, norm)
        AtA = response.eigenvalue * per_sample(norm.square(), x)
        inverse = Diagonal(AtA, WtW, fourier.multiply)
    else:
        AtA = operator.symbol(x) if survey is None else survey.symbol
        inverse = Diagonal(AtA, WtW, fourier.multiply)
    split, shared = split._replace(prior=snapshot(split.prior)), A.stated.shared
    operator, b = (
        (snapshot(operator), b) if opened is None else (snapshot(opened[0]), b + opened[1])
    )
    parts = operator, split, inverse, norm, cg
    system: GeneralSystem
    if survey is not None:
        kind = ReweightedSystem if is_weighted else StepwiseSystem
        system = kind(b, survey.x, survey.Ax, *parts, shared=shared)
        # A built-in one is too little faster to repay the true product that must follow it.
        is_own = isinstance(operator, LinearOperator) and not is_weighted
        system.AtA = own_code.checked_normal(operator, b, x) if is_own else None
    else:
        system = GeneralSystem(b, *parts, shared=shared, response=response)
        system.adjoint_is_off, system.AtA = adjoint_is_off, own_code.checked_normal(operator, b, x)
    system.symbol = WtW if symbol is not None and WtW.ndim and means is None else None
    system.unseen_means, system.unseen_mean = means or (None, None)
    return system


def _anchor(system: PeriodicSystem) -> Tensor | None:
    """Return a pull towards zero, if a band-pass kernel and a gradient both miss x's slow swings.

    Without it they are the noise over next to nothing, and the residual cannot show that. It is
    added to the symbol of WᵀW, as if W had more rows whose y is always zero.
    """
    origin = (slice(None),) * 2 + (slice(1),) * len(system.shape)
    peak = system.AtA.detach().amax(fourier.axes(system.AtA), keepdim=True)
    unseen = (system.AtA[origin] < _BAND_PASS**2 * peak) & is_null(system.WtW)[origin]
    return unseen * peak.new_tensor(_ANCHOR) if readable(peak) and unseen.any() else None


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
        mismatch = (squared_norm(again - rhs) / squared_norm(rhs)).max().sqrt()
    if violated(mismatch <= _MOST_MISMATCH, f"{name} does not solve its equation"):
        raise ValueError(
            f"{name} must solve (ρ₁AᵀA + ρ₂WᵀW)x = rhs, but it is off by {mismatch:.2g}, relative, "
            f"with {type(split.prior).__name__}; return None for a symbol that it cannot serve"
        )
    return inverse
