"""The iteration with a fused CPU kernel standing in for each half of the step."""

import functools
from typing import cast

import torch
from torch import Tensor

from .._common import fourier
from .._common.tensors import per_sample, squared_norm
from .._kernels import fft, launch
from .._kernels.stencil import Stencil
from .._priors.bands import BandPrior
from .._priors.split import BOUND_GAIN, Split
from .._systems import PeriodicSystem
from .iteration import DataStep, Iterate, Iteration, PriorStep, Stepper, prior_updates
from .penalties import Rho
from .problem import Problem
from .solution import State


def fused_stepper(problem: Problem, start: State | None) -> Stepper:
    prior, blank = cast(BandPrior, problem.split.prior), problem.blank
    weights = prior._weights(blank.ndim - 2, blank)
    if isinstance(problem.system, PeriodicSystem):
        problem.system.rfft, problem.system.irfft = fft.rfft, fft.irfft
    # Decided once, because overwriting in one step would spoil the graph of another.
    inputs = [weights, problem.split.nu, *problem.schedule.at(1), *(start or ())]
    inputs += vars(problem.system).values()
    needs_graph = problem.system.opaque or any(getattr(v, "requires_grad", False) for v in inputs)

    def stepper(problem: Problem, k: int, *, measure: bool) -> Iteration:
        kind = Differentiable if needs_graph and torch.is_grad_enabled() else InPlace
        return kind(problem, k, weights, measure=measure)

    return stepper


class _Fused(Iteration):
    def __init__(self, problem: Problem, k: int, weights: Tensor, *, measure: bool) -> None:
        super().__init__(problem, k, measure=measure)
        split = problem.split
        self.weights = weights
        self.stencil = cast(Stencil, split.prior._stencil(problem.blank))
        self.tables = launch.tables(
            self.stencil, split.x_shape[1:], None if split.bounds is None else BOUND_GAIN
        )
        low, high = split.bounds or (0.0, 0.0)
        self.constants = [problem.relaxation, BOUND_GAIN * low, BOUND_GAIN * high]
        self.system = problem.system if isinstance(problem.system, PeriodicSystem) else None


class InPlace(_Fused):
    """With no graph to keep, the kernels overwrite y, λ and μ, and b outside the frame."""

    def __init__(self, problem: Problem, k: int, weights: Tensor, *, measure: bool) -> None:
        super().__init__(problem, k, weights, measure=measure)
        shape = (problem.gain.shape[0], *problem.split.x_shape)
        self.prior_kernel = launch.PriorKernel(
            shape, self.tables, weights, problem.split.nu, self.constants
        )
        self.data_kernel: launch.DataKernel | None = None
        self.q = problem.blank.new_empty(shape)
        self.axes = fourier.axes(self.q)
        self.pairs = None if shape[-1] % 2 else fft.as_pairs(self.q)

    def fit_data(self, now: Iterate, rho: Rho) -> DataStep:
        system, q, lam = self.system, now.q, now.lam
        if system is None:
            return super().fit_data(now, rho)
        border = system.outside is not None
        if self.data_kernel is None:
            ascend = border or not self.problem.classical
            self.data_kernel = launch.DataKernel(now.b, system.H, system.WtW, q.shape[-1], ascend)
        new_lam = torch.empty_like(lam) if border and self.problem.classical else lam
        if self.pairs is None:
            X = fourier.rfft(q).contiguous()
            r = self.data_kernel.forward(X, lam, *rho, X, new_lam)
            x = fourier.irfft(X, system.shape)
        else:
            Z = torch.fft.fftn(self.pairs if q is self.q else fft.as_pairs(q), dim=self.axes)
            Z = Z.contiguous()
            r = self.data_kernel.forward(Z, lam, *rho, Z, new_lam)
            x = fft.from_pair_spectrum(Z)
            # Z is spent and still in the cache, so it makes the cheapest home for the next q.
            self.pairs, self.q = Z, Z.view(x.dtype)
        if system.outside is None:
            return DataStep(x, lam, now.b, r, self.zero)

        # λ was zero outside the frame, so it now holds ρ₁(Ax − b) there. That belongs in b.
        rho1 = per_sample(rho.rho1, x)
        excess = fft.irfft(new_lam, system.shape).mul_(system.outside)
        db = squared_norm(excess) / rho.rho1.square() if self.measure else self.zero
        spectrum = fft.rfft(excess).contiguous().view(x.dtype)
        now.b.view(x.dtype).addcmul_(spectrum, 1 / rho1)
        new_lam.view(x.dtype).sub_(spectrum)
        return DataStep(x, lam, now.b, (r - db).clamp(min=0), db)

    def apply_prior(self, x: Tensor, now: Iterate, rho2: Tensor, next_rho2: Tensor) -> PriorStep:
        y, mu = now.y, now.mu
        s, dy = self.prior_kernel.forward(x, y, mu, rho2, next_rho2, y, mu, self.q)
        return PriorStep(y, mu, self.q, s, dy)


class Differentiable(_Fused):
    """Each half of the step is one operator with a fused backward pass.

    Each result also learns the same arithmetic in plain torch, from which higher derivatives come.
    """

    def __init__(self, problem: Problem, k: int, weights: Tensor, *, measure: bool) -> None:
        super().__init__(problem, k, weights, measure=measure)
        # Registering operators takes a moment, which inference is spared.
        from .._kernels import ops

        self.ops = ops
        self.integers, self.coefficients = (torch.from_numpy(table) for table in self.tables)

    def fit_data(self, now: Iterate, rho: Rho) -> DataStep:
        system = self.system
        if system is None or system.outside is not None:
            return super().fit_data(now, rho)
        ascend = not self.problem.classical
        X, lam, r = self.ops.fit_data(
            system.rfft(now.q), now.lam, now.b, system.H, *rho, system.WtW, system.shape[-1], ascend
        )
        self.ops.attach_reference(X, functools.partial(_plain_data, system.WtW, ascend))
        return DataStep(system.irfft(X, system.shape), lam, now.b, r, self.zero)

    def apply_prior(self, x: Tensor, now: Iterate, rho2: Tensor, next_rho2: Tensor) -> PriorStep:
        tensors = (x, now.y, now.mu, rho2, next_rho2, self.problem.split.nu, self.weights)
        y, mu, q, s, dy = self.ops.apply_prior(
            *tensors, self.integers, self.coefficients, self.constants
        )
        plain = functools.partial(_plain_prior, self.problem.split, self.problem.relaxation)
        self.ops.attach_reference(q, plain)
        return PriorStep(y, mu, q, s, dy)


def _plain_data(WtW: Tensor, ascend: bool, *tensors: Tensor) -> tuple[Tensor, ...]:
    Q, lam, b, H, rho1, rho2 = tensors
    rho1, rho2 = per_sample(rho1, Q), per_sample(rho2, Q)
    X = (Q + H.conj() * (rho1 * b - lam)) / (rho1 * H.conj() * H + rho2 * WtW)
    return X, lam + ascend * rho1 * (H * X - b)


def _plain_prior(split: Split, relaxation: float, *tensors: Tensor) -> tuple[Tensor, ...]:
    x, y, mu, rho2, next_rho2, nu, weights = tensors
    shrink = functools.partial(cast(BandPrior, split.prior)._shrink, weights=weights)
    split = split._replace(nu=nu, prox_of_g=shrink)
    return prior_updates(split, relaxation, x, y, mu, rho2, next_rho2)[1:4]
