"""A user's own linear function, and the check of an adjoint."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .._common import checks, opaque
from .._common.adjoints import adjoint_by_autograd, adjoint_mismatch
from .._common.cg import Map
from .._common.probes import probe
from .._common.tensors import complex_of, readable, squared_norm
from .base import Operator, checked_domain, zeros_of_x


class LinearOperator(Operator):
    """Wraps a linear function of a (B, C, *spatial) tensor that keeps the samples apart.

    Measurements may have any shape that starts with B, and may be complex. Those that never
    depend on x, such as the zeros of an undersampled spectrum, count as not measured.

    Args:
        forward: x ↦ Ax. If it is an `nn.Module`, its parameters belong to the layer.
        adjoint: y ↦ Aᵀy, the conjugate transpose. The default comes from autograd. With both
            given, they may leave autograd, as NumPy code does: each is the other's derivative.
        normal: x ↦ AᵀAx, if that is faster than the two in turn, as a convolution is for a NUFFT.
            Conjugate gradients then use it. It needs no gradients.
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
        normal: Callable[[Tensor], Tensor] | None = None,
        input_shape: Sequence[int] | None = None,
        domain: str | None = None,
    ) -> None:
        super().__init__()
        if not callable(forward) or not (adjoint is None or callable(adjoint)):
            raise TypeError(
                f"forward and adjoint must be functions, got {type(forward).__name__} and "
                f"{type(adjoint).__name__}; for a matrix use Matrix"
            )
        if not (normal is None or callable(normal)):
            raise TypeError(f"normal must be a function, got {type(normal).__name__}; leave it out")
        self.function, self.adjoint_function, self.normal_function = forward, adjoint, normal
        # Which of the two autograd cannot follow, once a gradient has been asked for.
        self._opaque: dict[str, bool] = {}
        self.input_shape, self.domain = None, checked_domain(domain)
        if input_shape is not None:
            self.input_shape = tuple(checks.count("input_shape", size) for size in input_shape)

    def forward(self, x: Tensor) -> Tensor:
        if self.adjoint_function is None:
            return self.function(x)
        return opaque.applied(self.function, self._given_adjoint, x, self._opaque, "forward")

    def adjoint(self, y: Tensor) -> Tensor:
        if self.adjoint_function is not None:
            return opaque.applied(self._given_adjoint, self.function, y, self._opaque, "adjoint")
        dtype = complex_of(y.dtype) if self.domain == "complex" else y.real.dtype
        shape = (y.shape[0], *(self.input_shape or y.shape[1:]))
        return adjoint_by_autograd(self.function, y, shape, dtype, "pass input_shape=(C, *spatial)")

    def _given_adjoint(self, y: Tensor) -> Tensor:
        return self._in_domain(self.adjoint_function(y))  # type: ignore[misc]

    def _in_domain(self, x: Tensor) -> Tensor:
        return x.to(complex_of(x.dtype)) if self.domain == "complex" else x.real

    def _normal(self, b: Tensor) -> Map | None:
        return None if self.normal_function is None else self._given_normal

    def _given_normal(self, x: Tensor) -> Tensor:
        # It may know nothing of A's parameters, so any graph comes from the two in turn.
        if torch.is_grad_enabled() and (x.requires_grad or forward_ad._current_level >= 0):
            return self.adjoint(self(x))
        return self._in_domain(self.normal_function(x))  # type: ignore[misc]

    def check_measurements(self, b: Any) -> None:
        super().check_measurements(b)
        if self.domain is None and b.is_complex() and b.shape[0]:
            # Trying the user's functions is no part of a compiled graph.
            check = self._warn_if_x_may_be_complex
            (torch.compiler.disable(check) if torch.compiler.is_compiling() else check)(b)

    @torch.no_grad()
    def _warn_if_x_may_be_complex(self, b: Tensor) -> None:
        if self.adjoint_function is not None:
            may_be = self.adjoint_function(torch.zeros_like(b)).is_complex()
        else:
            may_be = readable(b) and self._is_complex_linear(probe(zeros_of_x(self, b)))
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
    mismatch = float(adjoint_mismatch(operator, x))
    if not mismatch <= tol:
        raise ValueError(
            f"adjoint is not the adjoint of forward: ⟨Au, v⟩ and ⟨u, Aᵀv⟩ differ by "
            f"{mismatch:.2g}, relative, which is above tol={tol:g}; check its scale, "
            "flips and conjugates"
        )
    return mismatch
