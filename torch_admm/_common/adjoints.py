"""The adjoint of a linear function: from autograd, and tested against the function."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .probes import probe
from .tensors import inner, squared_norm, transformed
from .waits import surely

Map = Callable[[Tensor], Tensor]
ADJOINT_REMEDY = (
    "check its scale, flips and conjugates, or leave it out of a LinearOperator to get it from "
    "autograd"
)


def adjoint_by_autograd(
    forward: Map, y: Tensor, shape: Sequence[int], dtype: torch.dtype, remedy: str
) -> Tensor:
    """Return Aᵀy, for an x of that shape and dtype. The `remedy` is for an x that does not fit."""
    differentiable = torch.is_grad_enabled()
    # The hooks hide this inner graph from checkpointing, which would replay the solve for it.
    keep = torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda saved: saved)
    with torch.inference_mode(False), torch.enable_grad(), keep:
        x = torch.zeros(tuple(shape), dtype=dtype, device=y.device, requires_grad=True)
        Ax = checked_forward(forward, x, y, remedy)
        if not Ax.requires_grad:
            raise ValueError("forward cannot be differentiated by autograd; pass adjoint")
        y = (y if Ax.is_complex() else y.real).to(Ax.dtype, copy=y.is_inference())
        # A graph that led only to x would make every result seem to need a gradient.
        differentiable &= y.requires_grad or transformed() or _has_other_leaves(Ax, x)
        return torch.autograd.grad(Ax, x, y, create_graph=differentiable)[0]


def checked_forward(forward: Map, x: Tensor, b: Tensor, remedy: str) -> Tensor:
    """Return Ax, or raise an error that gives the `remedy` if it is not shaped like b."""
    try:
        Ax = forward(x)
    except (RuntimeError, IndexError) as error:
        raise ValueError(
            f"forward failed on x of shape {tuple(x.shape)} and {x.dtype} ({error}); if that "
            f"is not the shape of x, {remedy}"
        ) from error
    if Ax.shape != b.shape:
        raise ValueError(
            f"forward maps x of shape {tuple(x.shape)} to {tuple(Ax.shape)}, but the "
            f"measurements have shape {tuple(b.shape)}; {remedy}"
        )
    return Ax


def _has_other_leaves(result: Tensor, x: Tensor) -> bool:
    """Tell whether anything but x gets a gradient from the result, as a closure's tensor may."""
    waiting: list[Any] = [result.grad_fn]
    seen: set[Any] = {None}
    while waiting:
        if (node := waiting.pop()) not in seen:
            if getattr(node, "variable", x) is not x:
                return True
            seen.add(node)
            waiting += [earlier for earlier, _ in node.next_functions]
    return False


def adjoint_mismatch(operator: Any, x: Tensor, *, negligible: float = 0.0) -> Tensor:
    """Return the largest relative difference between ⟨Au, v⟩ and ⟨u, Aᵀv⟩ on fixed noise.

    One that is `negligible` spares the further tries.
    """
    errors = []
    with torch.no_grad():
        for seed in range(0, 9, 3):
            u = probe(x, seed)
            if u.is_complex():
                u = u + 1j * probe(x, seed + 9)
            Au = operator(u)
            v = probe(Au, seed + 1)
            if v.is_complex():
                v = v + 1j * probe(Au, seed + 2)
            Atv = operator.adjoint(v)
            if Atv.is_complex() != u.is_complex():
                raise TypeError(
                    f"x must have the dtype that adjoint returns, {Atv.dtype}, got {u.dtype}; "
                    "check the operator's domain"
                )
            if Atv.shape != u.shape:
                raise ValueError(
                    f"adjoint must return the shape of x, {tuple(u.shape)}, got {tuple(Atv.shape)}"
                )
            # Against noise of unit variance, such a product is typically as large as the norm.
            typical = torch.maximum(squared_norm(Au), squared_norm(Atv)).sqrt().clamp(min=1e-30)
            errors.append((inner(Au, v) - inner(u, Atv)).abs() / typical)
            if surely((errors[-1] < negligible).all()):
                break
    return torch.stack(errors).max()
