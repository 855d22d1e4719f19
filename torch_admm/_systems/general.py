"""The x-update of any operator and prior."""

import copy
from typing import Any, Self, cast

import torch
from torch import Tensor

from .._common import checks, fourier
from .._common.adjoints import ADJOINT_REMEDY
from .._common.cg import Map, Polling, Result, conjugate_gradient
from .._common.derivatives import exact_to_order
from .._common.tensors import among, per_sample, readable, squared_norm
from .._priors import Split
from .base import Solve, Solved, System
from .cg import ROUGH, ConjugateGradient, ImplicitGradient
from .inverses import Diagonal, OwnInverse
from .response import Response, probed

_CG_ORDER = (
    "conjugate gradients give first derivatives only; choose an operator and a prior with a "
    "closed-form x-update, such as Blur with a built-in prior, or Mask with Framelet"
)
_FROZEN_ORDER = "a Matrix that needs gradients gives first and second derivatives only; detach it"


class GeneralSystem(System):
    """This corrects the previous x: directly if its inverse is exact, and otherwise by CG."""

    opaque = True
    adjoint_is_off = False
    # These are 1 where neither A nor W sees a mean, which is then held at zero: that of each
    # channel, as (B, C, 1, ...), or only that of the whole sample, as (B, 1, ...).
    unseen_means: Tensor | None = None
    unseen_mean: Tensor | None = None
    # Where the operator has a short way to AᵀA, conjugate gradients take it, and WᵀW by any symbol.
    AtA: Map | None = None
    symbol: Tensor | None = None
    # That spares a product, but a compiler or an implicit gradient takes only the iterate itself.
    carries_Ax = False

    def __init__(
        self,
        b: Tensor,
        operator: Any,
        split: Split,
        inverse: Diagonal | OwnInverse,
        norm: Tensor,
        cg: ConjugateGradient,
        *,
        shared: bool,
        response: Response | None = None,
    ) -> None:
        self.A: Map = operator
        self.At: Map = operator.adjoint
        self.iterative, self.known_response = not inverse.exact, response
        self.name = "conjugate gradients" if self.iterative else "closed form"
        self.truncated = self.iterative and cg.truncate
        self.polling = Polling()
        self.shared = shared
        self.split, self.inverse, self.norm, self.cg = split, inverse, norm, cg
        super().__init__(b)

    def for_b(self, b: Tensor) -> Self:
        twin = copy.copy(self)
        twin._hold(b)
        twin.polling = Polling()
        return twin

    def roughly(self) -> Self:
        """Return the system for a search, where each x-update corrects what the last one left."""
        twin = copy.copy(self)
        if self.iterative and self.cg in (ConjugateGradient(), ROUGH):
            twin.cg, twin.carries_Ax = ROUGH, True
        return twin

    def forward(self, x: Tensor) -> Tensor:
        return self.A(x)

    def adjoint(self, measurements: Tensor) -> Tensor:
        return self.At(measurements)

    def stiffness(self, x: Tensor) -> Tensor:
        """Return WᵀWx, with the pull on any mean that nothing sees."""
        result = self.split.Wt(self.split.W(x))
        if self.unseen_means is not None:
            result = result + self.unseen_means * x.mean(fourier.axes(x), keepdim=True)
        if self.unseen_mean is not None:
            result = result + self.unseen_mean * x.mean((1, *fourier.axes(x)), keepdim=True)
        return result

    def response(self, norm: Tensor) -> Response:
        return self.known_response or probed(self.A, self.At, self.b, norm)

    def factor(self, rho1: Tensor, rho2: Tensor) -> Solve:
        inverse = self.inverse.at(rho1, rho2)

        # In quotes, for the compiler of torch 2.9 cannot make a union of types.
        def residual(h: Tensor, q: Tensor, x: Tensor, Ax: "Tensor | None" = None) -> Tensor:
            # Subtracting before Aᵀ keeps the rounding of the large ρ₁ term out of A's null space.
            misfit = h - per_sample(rho1, self.b) * (self.A(x) if Ax is None else Ax)
            return self.At(misfit) + q - per_sample(rho2, x) * self.stiffness(x)

        def directly(h: Tensor, q: Tensor, x: Tensor) -> Solved:
            # The second pass removes rounding. With a frozen basis, each pass after the first also
            # makes one more order of derivatives right.
            frozen = self.inverse.frozen
            for _ in range(3 if frozen else 2):
                x = x + inverse(residual(h, q, x))
            if frozen:
                x = exact_to_order(x, 2, _FROZEN_ORDER)
            return Solved(x, self.A(x))

        def run_cg(rhs: Tensor, reference: Tensor) -> Result:
            of_b, of_x = per_sample(rho1, self.b), per_sample(rho2, rhs)

            def matrix(p: Tensor) -> Tensor:
                if self.AtA is None:
                    return torch.addcmul(self.At(of_b * self.A(p)), of_x, self.stiffness(p))
                stiffness = (
                    self.stiffness(p) if self.symbol is None else fourier.multiply(p, self.symbol)
                )
                return torch.addcmul(per_sample(rho1, p) * self.AtA(p), of_x, stiffness)

            return conjugate_gradient(
                matrix,
                inverse if self.cg.precondition else lambda r: r,
                rhs,
                max_iter=self.cg.max_iter,
                goal=self.cg._tolerance(rhs.dtype) ** 2 * reference,
                polling=self.polling
                if (readable(rhs) and rhs.is_cpu) or not self.truncated
                else None,
            )

        def backward(gradient: Tensor) -> Tensor:
            result, _, failed, _ = run_cg(gradient, squared_norm(gradient))
            if not failed.is_meta and failed.any():
                checks.warn(
                    f"conjugate gradients did not converge in {self.cg.max_iter} iterations of "
                    "the backward pass, so the gradient is inexact; raise its max_iter with "
                    "ADMM(cg=ConjugateGradient(...))"
                )
            return result

        def iteratively(h: Tensor, q: Tensor, x: Tensor, Ax: "Tensor | None" = None) -> Solved:
            with torch.no_grad():
                # Where A is blind only ρ₂ holds x, so the residual must be small on that scale.
                share = (rho2 / (rho1 * self.norm.square())).clamp(max=1)
                reference = squared_norm(self.At(h) + q) * share.square()
                before = residual(h, q, x, Ax)
                correction, iterations, failed, _ = run_cg(before, reference)
                x = x + correction
                if self.adjoint_is_off and failed.any():
                    _require_progress(before, residual(h, q, x))
            if torch.is_grad_enabled() and (left := residual(h, q, x)).requires_grad:
                x = x + exact_to_order(ImplicitGradient.apply(left, backward), 1, _CG_ORDER)
            Ax = self.A(x)
            return Solved(x, Ax, iterations, failed, (Ax.detach(),) if self.carries_Ax else ())

        def briefly(h: Tensor, q: Tensor, x: Tensor) -> Solved:
            if (WtW := cast(Diagonal, self.inverse).WtW).ndim == 0:
                # What A cannot see is then exact from the start, and it is what CG finds last.
                x = q / per_sample(rho2 * WtW, q)
            left = residual(h, q, x)
            correction, iterations, *_ = run_cg(left, squared_norm(left))
            x = x + correction
            return Solved(x, self.A(x), iterations, torch.zeros_like(iterations, dtype=torch.bool))

        if not self.iterative:
            return directly
        if self.truncated:
            return briefly
        # Its length depends on the data, so a compiler must leave it alone.
        return torch.compiler.disable(iteratively) if torch.compiler.is_compiling() else iteratively

    def select(self, rows: Tensor) -> Self:
        chosen = super().select(rows)
        batch = self.b.shape[0]
        chosen.inverse = self.inverse.select(rows, batch)
        chosen.split = self.split.select(rows, chosen.normal)
        if not self.shared:
            chosen.A, chosen.At = (among(each, rows, batch) for each in (self.A, self.At))
            chosen.AtA = self.AtA and among(self.AtA, rows, batch)
        return chosen


def _require_progress(before: Tensor, after: Tensor) -> None:
    if not (squared_norm(after) <= squared_norm(before)).all():
        raise ValueError(
            "adjoint differs so much from the adjoint of forward that conjugate gradients "
            f"diverge; {ADJOINT_REMEDY}"
        )
