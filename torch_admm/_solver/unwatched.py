"""The fused iteration for a large frame with an unknown boundary, at one pair of FFTs a step.

The data term moves z only on the rim, outside the frame. So the step is the periodic one for the
first z, which is called b here, with a correction that needs only strips of the grid:

    z = b + d,    λ = Λ − s,    where d = Ax − b on the rim, and s adds up ρ₁d
    Aᵀ(ρ₁z − λ) = Aᵀ(ρ₁b − Λ) + Aᵀ(ρ₁d + s)

Λ is the periodic step's multiplier. z and λ themselves are never formed, so this serves only a
caller who wants no more than x and its misfit.
"""

import torch
from torch import Tensor

from .._common.tensors import per_sample, squared_norm
from .._kernels import launch
from .._systems import BorderSystem
from .._systems.rim import Strip, strip_lengths
from .fused import InPlace
from .iteration import DataStep, Iterate
from .penalties import Rho
from .problem import Problem

# Each strip is transformed twice a step. With more of the grid in them, nothing is saved.
_MOST_IN_STRIPS = 0.3
# Setting up costs about as much as two steps save.
_LEAST_STEPS = 3


def pays(problem: Problem, steps: int) -> bool:
    system, term = problem.system, problem.term
    if not isinstance(system, BorderSystem) or term is None or term.spread is not None:
        return False
    lengths = zip(strip_lengths(system), system.shape, strict=True)
    return steps >= _LEAST_STEPS and sum(n / whole for n, whole in lengths) <= _MOST_IN_STRIPS


class Unwatched(InPlace):
    """For a run from the first step."""

    def __init__(self, problem: Problem, k: int, weights: Tensor, *, measure: bool) -> None:
        super().__init__(problem, k, weights, measure=measure)
        assert isinstance(problem.system, BorderSystem)
        self.border = problem.system
        self.strips = [Strip(self.border, axis, self.q) for axis in range(self.q.ndim - 2)]
        self.s = [torch.zeros_like(strip.cut(self.q)) for strip in self.strips]
        self.d: list[Tensor] = []

    def fit_data(self, now: Iterate, rho: Rho) -> DataStep:
        system, b, ascend = self.border, now.z, not self.problem.classical
        if self.data_kernel is None:
            B = system.encode(b)
            self.data_kernel = launch.DataKernel(B, system.H, system.WtW, b.shape[-1], ascend)
            self.Lam = torch.zeros_like(B)
        rho1 = per_sample(rho.rho1, b)
        for strip, d, s in zip(self.strips, self.d, self.s, strict=False):
            strip.add_to(now.q, strip.adjoint(torch.addcmul(s, rho1, d)))
        X = self._spectrum(now.q)
        r = self.data_kernel.forward(X, self.Lam, *rho, X, self.Lam)
        x = self._x(X)
        self.d = [(each.blurred(each.cut(x)) - each.cut(b)) * each.outside for each in self.strips]
        if ascend:
            self.s = [torch.addcmul(s, rho1, d) for s, d in zip(self.s, self.d, strict=True)]
        if self.measure:
            r = (r - sum(map(squared_norm, self.d))).clamp(min=0)
        return DataStep(x, now.lam, b, r, self.zero, r)
