"""Conjugate gradients as an x-update: their settings, and their implicit backward pass.

Where no FFT or division solves the x-update, conjugate gradients do, and usually need no settings.
They start from the previous x, and stop for each sample on its own. Their preconditioner is the
diagonal of the system in the pixel basis for a mask, the singular basis for a dense matrix, and
otherwise the Fourier basis, measured by probing where it is not known. The backward pass is one
more CG solve and stores no inner step. In float32, the two scanners loosen the tolerance to 0.003,
unless ρ is explicit or the rule is `Tolerance`. The default rule takes far fewer steps still.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._common import checks
from .._common.cg import Map
from .._common.tensors import without_autocast


@dataclass(frozen=True)
class ConjugateGradient:
    """Settings for an x-update that has no closed form.

    Args:
        tol: The relative residual at which a sample is solved. The default is 1e-4 in float32
            and 1e-10 in float64.
        max_iter: The limit for each x-update.
        precondition: Use the operator's preconditioner.
        truncate: Take `max_iter` as a budget, so that reaching it is no failure. This is for a
            network that was trained so. Gradients then pass through the steps themselves.

    Examples:
        >>> import torch, torch_admm as ta
        >>> holes = ta.Mask(torch.rand(16, 16) < 0.5)
        >>> layer = ta.ADMM(holes, stop=ta.Fixed(3), cg=ta.ConjugateGradient(tol=1e-3))
        >>> layer.solve(holes(torch.rand(1, 1, 16, 16)), sigma=0.01).history.cg_iterations.shape
        torch.Size([3, 1])
    """

    tol: float | None = None
    max_iter: int = 1000
    precondition: bool = True
    truncate: bool = False

    def __post_init__(self) -> None:
        if self.tol is not None:
            object.__setattr__(self, "tol", checks.number("tol", self.tol))
        object.__setattr__(self, "max_iter", checks.count("max_iter", self.max_iter))

    def _tolerance(self, dtype: torch.dtype) -> float:
        return self.tol or (1e-10 if dtype in (torch.float64, torch.complex128) else 1e-4)


# This does where each x-update corrects what the last one left, and no iterate has to be exact.
ROUGH = ConjugateGradient(tol=3e-3)


def for_scanner(b: Tensor) -> ConjugateGradient | None:
    """Choose for an operator whose products are dear. Whoever asks for float64 wants the digits."""
    return None if b.real.dtype == torch.float64 else ROUGH


class ImplicitGradient(torch.autograd.Function):
    """This function is zero, with the derivative M⁻¹.

    At the solution of Mx = rhs, `x + ImplicitGradient(rhs − Mx)` with x held constant has the
    derivative of the exact solution, and no CG step is stored.
    """

    @staticmethod
    def forward(residual: Tensor, solve: Map) -> Tensor:
        return torch.zeros_like(residual)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Map], output: Tensor) -> None:
        ctx.solve = inputs[1]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        with without_autocast(gradient), torch.no_grad():
            result = ctx.solve(gradient)
        # Staying in the graph lets `exact_to_order` see an attempt at a second derivative.
        return result + 0 * gradient if torch.is_grad_enabled() else result, None

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int, None], residual: Tensor, solve: Map) -> Any:
        raise RuntimeError(
            "gradients under vmap need a closed-form x-update; pass the samples as one batch"
        )
