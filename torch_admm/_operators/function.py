"""A user's own linear function, and the check of an adjoint."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._common import checks
from .._common.tensors import inner, probe, readable, squared_norm, transformed
from .._priors import Split
from .._systems import ConjugateGradient, System
from . import probing
from .base import Operator, checked_domain


class LinearOperator(Operator):
    """Wraps a linear function of a (B, C, *spatial) tensor that keeps the samples apart.

    Measurements may have any shape that starts with B, and may be complex. Those that never
    depend on x, such as the zeros of an undersampled spectrum, count as not measured.

    Args:
        forward: x ↦ Ax. If it is an `nn.Module`, its parameters belong to the layer.
        adjoint: y ↦ Aᵀy, the conjugate transpose. The default comes from autograd.
        input_shape: (C, *spatial) of x. Needed only with no `adjoint`, if Ax has another shape.
        domain: Whether x is "real" or "complex". A real x takes the real part of the adjoint.
            `None` is "real", with a warning if that drops an imaginary part.

    Examples:
        >>> import torch, torch_admm as ta
        >>> binning = ta.LinearOperator(torch.nn.AvgPool2d(2), input_shape=(1, 32, 32))
        >>> ta.ADMM(binning)(torch.rand(2, 1, 16, 16), sigma=0.01).shape
        torch.Size([2, 1, 32, 32])
    """

    def __init__(
        self,
        forward: Callable[[Tensor], Tensor],
        adjoint: Callable[[Tensor], Tensor] | None = None,
        *,
        input_shape: Sequence[int] | None = None,
        domain: str | None = None,
    ) -> None:
        super().__init__()
        if not callable(forward) or not (adjoint is None or callable(adjoint)):
            raise TypeError(
                f"forward and adjoint must be functions, got {type(forward).__name__} and "
                f"{type(adjoint).__name__}; for a matrix use Matrix"
            )
        self.function, self.adjoint_function = forward, adjoint
        self.input_shape, self.domain = None, checked_domain(domain)
        if input_shape is not None:
            self.input_shape = tuple(checks.count("input_shape", size) for size in input_shape)

    def forward(self, x: Tensor) -> Tensor:
        return self.function(x)

    def adjoint(self, y: Tensor) -> Tensor:
        if self.adjoint_function is not None:
            x = self.adjoint_function(y)
            return x.to(x.dtype.to_complex()) if self.domain == "complex" else x.real
        dtype = y.dtype.to_complex() if self.domain == "complex" else y.real.dtype
        differentiable = torch.is_grad_enabled()
        # The hooks hide this inner graph from checkpointing, which would replay the solve for it.
        keep = torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda saved: saved)
        with torch.inference_mode(False), torch.enable_grad(), keep:
            shape = (y.shape[0], *(self.input_shape or y.shape[1:]))
            x = torch.zeros(shape, dtype=dtype, device=y.device, requires_grad=True)
            Ax = self._measure(x, y)
            if not Ax.requires_grad:
                raise ValueError("forward cannot be differentiated by autograd; pass adjoint")
            y = (y if Ax.is_complex() else y.real).to(Ax.dtype, copy=y.is_inference())
            # A graph that led only to x would make every result seem to need a gradient.
            differentiable &= y.requires_grad or transformed() or _has_other_leaves(Ax, x)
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
        if self.domain is None and b.is_complex() and b.shape[0]:
            # Trying the user's functions is no part of a compiled graph.
            check = self._warn_if_x_may_be_complex
            (torch.compiler.disable(check) if torch.compiler.is_compiling() else check)(b)

    @torch.no_grad()
    def _warn_if_x_may_be_complex(self, b: Tensor) -> None:
        if self.adjoint_function is not None:
            may_be = self.adjoint_function(torch.zeros_like(b)).is_complex()
        else:
            may_be = readable(b) and self._is_complex_linear(probe(self._blank(b)))
        if may_be:
            checks.warn(
                "the operator's adjoint is complex, but x is taken as real and loses any imaginary "
                "part; say which it is with LinearOperator(..., domain='complex') or domain='real'",
                UserWarning,
            )

    def _is_complex_linear(self, x: Tensor) -> bool:
        try:
            turned = self.function(1j * x)
        except (RuntimeError, TypeError, ValueError, AssertionError):  # It takes only a real x.
            return False
        return bool(
            (squared_norm(turned - 1j * self.function(x)) <= 1e-6 * squared_norm(turned)).all()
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
        self, b: Tensor, x: Tensor, split: Split, norm: Tensor, cg: ConjugateGradient
    ) -> System:
        if readable(x) and (mismatch := _mismatch(self, x)) > 0.01:
            checks.warn(
                f"adjoint differs from the adjoint of forward by {mismatch:.2g}, relative, so the "
                "result is unreliable; leave it out to get it from autograd",
                UserWarning,
            )
        return super()._system(b, x, split, norm, cg)


def _has_other_leaves(result: Tensor, x: Tensor) -> bool:
    """Whether it depends on anything but x that needs a gradient, as a closure's tensor may."""
    waiting: list[Any] = [result.grad_fn]
    seen: set[Any] = {None}
    while waiting:
        if (node := waiting.pop()) not in seen:
            if getattr(node, "variable", x) is not x:
                return True
            seen.add(node)
            waiting += [earlier for earlier, _ in node.next_functions]
    return False


def check_adjoint(operator: Any, x: Tensor, *, tol: float | None = None) -> float:
    """Test ⟨Au, v⟩ = ⟨u, Aᵀv⟩ on fixed noise, and raise a `ValueError` if it does not hold.

    Args:
        operator: An operator or a prior.
        x: Any tensor of the shape, dtype and device that it takes.
        tol: The largest mismatch that passes: by default 1e-3 in float32 and 1e-8 in float64.

    Returns:
        The relative mismatch.

    Examples:
        >>> import torch, torch_admm as ta
        >>> shift = ta.LinearOperator(lambda x: x.roll(1, -1), lambda y: y.roll(-1, -1))
        >>> ta.check_adjoint(shift, torch.zeros(1, 1, 16)) < 1e-6
        True
    """
    checks.signal("x", x, complex_allowed=True)
    default = 1e-8 if x.real.dtype == torch.float64 else 1e-3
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
    return float(torch.stack(errors).max())
