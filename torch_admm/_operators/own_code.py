"""Looks after the operators that run a user's code: their gradients, and their adjoint."""

import functools
import itertools
from typing import Any

import torch
from torch import Tensor, nn

from .._common import checks, opaque
from .._common.adjoints import ADJOINT_REMEDY, adjoint_mismatch
from .._common.cg import Map
from .._common.probes import probe
from .._common.tensors import altered, inner, readable, squared_norm
from .._common.waits import at_hand, surely, violated
from .base import Operator, Properties
from .function import LinearOperator

# An adjoint may be off by this share in silence, which is far over any rounding.
_HARMLESS_MISMATCH = 0.01
# A wrong adjoint hardly ever comes this near by chance.
_ROUNDING = 1e-4
# A projector and a back-projector that only nearly match get ⟨u, AᵀAu⟩ right to this share.
_USABLE_ERROR = 0.45
# A short way to AᵀA may be off by this share, since each x-update starts from the true residual.
_NORMAL_MISMATCH = 0.02


def with_gradients(operator: Operator) -> Operator:
    """Give each of a user's subclasses the derivatives that a `LinearOperator` has."""
    if torch.compiler.is_compiling() or not any(map(_is_subclassed, operator.modules())):
        return operator
    return _with_gradients(operator)  # type: ignore[return-value]


def _with_gradients(module: nn.Module) -> nn.Module:
    twin = altered(module)
    if not _is_subclassed(module):
        twin._modules.update(
            {name: _with_gradients(each) for name, each in module.named_children()}
        )
        return twin
    # The copy has today's tensors, should the backward pass come after they were swapped.
    source: Any = altered(module)
    pair = {"forward": source.forward, "adjoint": source.adjoint}
    known: dict[str, bool] = {}
    for name, other in itertools.permutations(pair):
        vars(twin)[name] = functools.partial(
            opaque.applied, pair[name], pair[other], known=known, name=name
        )
    return twin


def has_true_adjoint(A: Properties, x: Tensor) -> bool:
    """Tell whether an adjoint is right, and complain only once in a call if it is not."""
    return A.once("adjoint", lambda: _checked_adjoint(A.operator, x))


def _checked_adjoint(operator: Operator, x: Tensor) -> bool:
    """Refuse an adjoint that is far off. Return whether it is right, and warn if it is not."""
    if not any(isinstance(m, LinearOperator) or _is_subclassed(m) for m in operator.modules()):
        return True
    mismatch = adjoint_mismatch(operator, x, negligible=_ROUNDING)
    if surely(mismatch <= _HARMLESS_MISMATCH):
        return True
    with torch.no_grad():
        u = probe(x)
        Au = operator(u)
        true, claimed = squared_norm(Au), inner(u, operator.adjoint(Au))
    is_far = ((true - claimed).abs() > _USABLE_ERROR * torch.maximum(true, claimed)).any()
    is_unusable = violated(~is_far, f"adjoint is not that of forward; {ADJOINT_REMEDY}")
    if not (is_unusable or at_hand(x)):
        return True
    fault = f"adjoint differs from the adjoint of forward by {float(mismatch):.2g}, relative"
    if is_unusable:
        raise ValueError(f"{fault}; {ADJOINT_REMEDY}")
    checks.warn(f"{fault}, so the result is unreliable; {ADJOINT_REMEDY}", UserWarning)
    return False


def checked_normal(operator: Operator, b: Tensor, x: Tensor) -> Map | None:
    """Refuse a user's short way to AᵀA that is not it."""
    normal = operator._normal(b)
    if normal is None or not (isinstance(operator, LinearOperator) and readable(x)):
        return normal
    u, rule = probe(x), "normal must be AᵀA"
    with torch.no_grad():
        claimed, true = normal(u), operator.adjoint(operator(u))
    if claimed.shape != true.shape:
        raise ValueError(
            f"{rule} and keep the shape of x, {tuple(true.shape)}, got {tuple(claimed.shape)}; "
            "crop its result"
        )
    mismatch = (squared_norm(claimed - true) / squared_norm(true)).max().sqrt()
    if violated(mismatch <= _NORMAL_MISMATCH, rule):
        raise ValueError(
            f"{rule}, but it differs from adjoint(forward(x)) by {float(mismatch):.2g}, relative; "
            "check its scale and any coil maps, or leave it out"
        )
    return normal


def _is_subclassed(module: nn.Module) -> bool:
    return isinstance(module, Operator) and not all(
        getattr(type(module), name).__module__.startswith("torch_admm.")
        for name in ("forward", "adjoint")
    )
