"""A user's own linear function, and the check of an adjoint."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._common import checks
from .._common.public import public
from .._common.tensors import inner, probe, readable, squared_norm
from .._priors import Split
from .._systems import ConjugateGradient, System
from . import probing
from .base import Operator


@public
class LinearOperator(Operator):
    """Wraps a linear function of a real (B, C, *spatial) tensor that keeps the samples apart.

    Measurements may have any shape that starts with B, and may be complex. Those that never
    depend on x, such as the zeros of an undersampled spectrum, count as not measured.

    Args:
        forward: x ↦ Ax. If it is an `nn.Module`, its parameters belong to the layer.
        adjoint: y ↦ Aᵀy, of which the real part is used. The default comes from autograd.
        input_shape: (C, *spatial) of x. Needed only with no `adjoint`, if Ax has another shape.
    """

    def __init__(
        self,
        forward: Callable[[Tensor], Tensor],
        adjoint: Callable[[Tensor], Tensor] | None = None,
        *,
        input_shape: Sequence[int] | None = None,
    ) -> None:
        super().__init__()
        if not callable(forward) or not (adjoint is None or callable(adjoint)):
            raise TypeError(
                f"forward and adjoint must be functions, got {type(forward).__name__} and "
                f"{type(adjoint).__name__}; for a matrix use Matrix"
            )
        self.function, self.adjoint_function = forward, adjoint
        self.input_shape = None
        if input_shape is not None:
            self.input_shape = tuple(checks.count("input_shape", size) for size in input_shape)

    def forward(self, x: Tensor) -> Tensor:
        return self.function(x)

    def adjoint(self, y: Tensor) -> Tensor:
        if self.adjoint_function is not None:
            return self.adjoint_function(y).real
        differentiable = torch.is_grad_enabled()
        # The hooks hide this inner graph from checkpointing, which would replay the solve for it.
        keep = torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda saved: saved)
        with torch.inference_mode(False), torch.enable_grad(), keep:
            shape = (y.shape[0], *(self.input_shape or y.shape[1:]))
            x = torch.zeros(shape, dtype=y.real.dtype, device=y.device, requires_grad=True)
            Ax = self._measure(x, y)
            if not Ax.requires_grad:
                raise ValueError("forward cannot be differentiated by autograd; pass adjoint")
            y = (y if Ax.is_complex() else y.real).to(Ax.dtype, copy=y.is_inference())
            return torch.autograd.grad(Ax, x, y, create_graph=differentiable)[0]

    def _measure(self, x: Tensor, b: Tensor) -> Tensor:
        """Ax, with an error that says what to do if it is not shaped like b."""
        remedy = "check adjoint" if self.adjoint_function else "pass input_shape=(C, *spatial)"
        try:
            Ax = self.function(x)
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

    def _check(self, b: Any) -> None:
        if not isinstance(b, Tensor) or b.ndim < 2 or not b.real.is_floating_point():
            got = f"{b.dtype} of shape {tuple(b.shape)}" if isinstance(b, Tensor) else type(b)
            raise TypeError(
                f"b must be a floating-point or complex tensor of shape (B, ...), got {got}"
            )

    def _observed(self, b: Tensor) -> Tensor:
        x = self._blank(b)
        if (Ax := self._measure(x, b)).is_complex() != b.is_complex():
            raise TypeError(f"b must have the dtype of forward's result, {Ax.dtype}, got {b.dtype}")
        if readable(Ax) and Ax.any():
            raise ValueError(
                "forward must be linear, but it maps 0 to something else; subtract that"
            )
        return probing.support(self, x)

    def _shared(self) -> bool:
        return False

    def _system(
        self, b: Tensor, x: Tensor, split: Split, gain: Tensor, cg: ConjugateGradient
    ) -> System:
        if readable(x) and (mismatch := _mismatch(self, x)) > 0.01:
            checks.warn(
                f"adjoint differs from the adjoint of forward by {mismatch:.2g}, relative, so the "
                "result is unreliable; leave it out to get it from autograd",
                UserWarning,
            )
        return super()._system(b, x, split, gain, cg)


@public
def check_adjoint(operator: Any, x: Tensor, *, tol: float | None = None) -> float:
    """Test ⟨Au, v⟩ = ⟨u, Aᵀv⟩ for an operator or a prior, on fixed noise shaped like `x`.

    Returns the relative mismatch, and raises `ValueError` if it is above `tol`: by default 1e-3
    in float32 and 1e-8 in float64.
    """
    checks.signal("x", x)
    default = 1e-8 if x.dtype == torch.float64 else 1e-3
    tol = default if tol is None else checks.number("tol", tol)
    mismatch = _mismatch(operator, x)
    if not mismatch <= tol:
        raise ValueError(
            f"adjoint is not the adjoint of forward: ⟨Au, v⟩ and ⟨u, Aᵀv⟩ differ by "
            f"{mismatch:.2g}, relative, which is above tol={tol:g}; check its scale, "
            "flips and conjugates"
        )
    return mismatch


def _mismatch(operator: Any, x: Tensor) -> float:
    errors = []
    with torch.no_grad():
        for seed in range(0, 9, 3):
            u = probe(x, seed)
            Au = operator(u)
            v = probe(Au, seed + 1)
            if v.is_complex():
                v = v + 1j * probe(Au, seed + 2)
            Atv = operator.adjoint(v)
            if Atv.shape != u.shape:
                raise ValueError(
                    f"adjoint must return the shape of x, {tuple(u.shape)}, got {tuple(Atv.shape)}"
                )
            # Against noise of unit variance, such a product is typically as large as the norm.
            typical = torch.maximum(squared_norm(Au), squared_norm(Atv)).sqrt().clamp(min=1e-30)
            errors.append((inner(Au, v) - inner(u, Atv)).abs() / typical)
    return float(torch.stack(errors).max())
