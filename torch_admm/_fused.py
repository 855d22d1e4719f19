"""The iteration with a fused CPU kernel standing in for each half of the step."""

import functools
from collections.abc import Callable
from typing import cast

import torch
from torch import Tensor

from . import _fourier as fourier
from ._iteration import DataStep, Iterate, Iteration, PriorStep, prior_updates
from ._kernels import fft, launch
from ._kernels.stencil import Stencil
from ._penalties import Rho
from ._priors.bands import BandPrior
from ._priors.split import BOUND_GAIN, Split
from ._problem import Problem
from ._solution import State
from ._systems import PeriodicSystem
from ._tensors import per_sample


def fused_stepper(problem: Problem, start: State | None) -> Callable[..., Iteration]:
    prior, blank = cast(BandPrior, problem.split.prior), problem.blank
    weights = prior._weights(blank.ndim - 2, blank)
    if isinstance(problem.system, PeriodicSystem):
        problem.system.rfft, problem.system.irfft = fft.rfft, fft.irfft
    # Decided once, because overwriting in one step would spoil the graph of another.
    inputs = [weights, problem.split.nu, *problem.schedule.at(1), *(start or ())]
    inputs += vars(problem.system).values()
    needs_graph = problem.system.opaque or any(getattr(v, "requires_grad", False) for v in inputs)

    def stepper(problem: Problem, *, measure: bool) -> Iteration:
        kind = Differentiable if needs_graph and torch.is_grad_enabled() else InPlace
        return kind(problem, weights, measure=measure)

    return stepper


class _Fused(Iteration):
    def __init__(self, problem: Problem, weights: Tensor, *, measure: bool) -> None:
        super().__init__(problem, measure=measure)
        split = problem.split
        self.weights = weights
        self.stencil = cast(Stencil, split.prior._stencil(problem.blank))
        self.tables = launch.tables(
            self.stencil, split.x_shape[1:], None if split.bounds is None else BOUND_GAIN
        )
        low, high = split.bounds or (0.0, 0.0)
        self.constants = [problem.relaxation, BOUND_GAIN * low, BOUND_GAIN * high]
        self.system = cast(PeriodicSystem, problem.system)


class InPlace(_Fused):
    """With no graph to keep, the kernels overwrite y, λ and μ."""

    def __init__(self, problem: Problem, weights: Tensor, *, measure: bool) -> None:
        super().__init__(problem, weights, measure=measure)
        shape = (problem.gain.shape[0], *problem.split.x_shape)
        self.prior_kernel = launch.PriorKernel(
            shape, self.tables, weights, problem.split.nu, self.constants
        )
        self.q = problem.blank.new_empty(shape)
        if shape[-1] % 2 == 0:
            self.pairs, self.axes = fft.as_pairs(self.q), fourier.axes(self.q)
        if problem.system.fusable:
            self.data_kernel = launch.DataKernel(
                self.system.b, self.system.H, self.system.WtW, shape[-1], not problem.classical
            )

    def fit_data(self, now: Iterate, rho: Rho) -> DataStep:
        if not self.system.fusable:
            return super().fit_data(now, rho)
        q, lam = now.q, now.lam
        if q.shape[-1] % 2:
            X = fourier.rfft(q).contiguous()
            r = self.data_kernel.forward(X, lam, *rho, X, lam)
            x = fourier.irfft(X, q.shape[2:])
        else:
            pairs = self.pairs if q is self.q else fft.as_pairs(q)
            Z = torch.fft.fftn(pairs, dim=self.axes).contiguous()
            r = self.data_kernel.forward(Z, lam, *rho, Z, lam)
            x = fft.from_pair_spectrum(Z)
        return x, lam, now.b, (r, self.zero, None, None)

    def apply_prior(
        self, x: Tensor, y: Tensor, mu: Tensor, rho2: Tensor, next_rho2: Tensor
    ) -> PriorStep:
        return y, mu, self.q, self.prior_kernel.forward(x, y, mu, rho2, next_rho2, y, mu, self.q)


class Differentiable(_Fused):
    """Each half of the step is one operator with a fused backward pass.

    Each result also learns the same arithmetic in plain torch, from which higher derivatives come.
    """

    def __init__(self, problem: Problem, weights: Tensor, *, measure: bool) -> None:
        super().__init__(problem, weights, measure=measure)
        # Registering operators takes a moment, which inference is spared.
        from ._kernels import ops

        self.ops = ops
        self.integers, self.coefficients = (torch.tensor(table) for table in self.tables)

    def fit_data(self, now: Iterate, rho: Rho) -> DataStep:
        system = self.system
        if not system.fusable:
            return super().fit_data(now, rho)
        ascend = not self.problem.classical
        X, lam, r = self.ops.fit_data(
            system.rfft(now.q), now.lam, now.b, system.H, *rho, system.WtW, system.shape[-1], ascend
        )
        self.ops.attach_reference(X, functools.partial(_plain_data, system.WtW, ascend))
        return system.irfft(X, system.shape), lam, now.b, (r, self.zero, None, None)

    def apply_prior(
        self, x: Tensor, y: Tensor, mu: Tensor, rho2: Tensor, next_rho2: Tensor
    ) -> PriorStep:
        tensors = (x, y, mu, rho2, next_rho2, self.problem.split.nu, self.weights)
        y, mu, q, s, dy = self.ops.apply_prior(
            *tensors, self.integers, self.coefficients, self.constants
        )
        plain = functools.partial(_plain_prior, self.problem.split, self.problem.relaxation)
        self.ops.attach_reference(q, plain)
        return y, mu, q, (s, dy)


def _plain_data(WtW: Tensor, ascend: bool, *tensors: Tensor) -> tuple[Tensor, ...]:
    Q, lam, b, H, rho1, rho2 = tensors
    rho1, rho2 = per_sample(rho1, Q), per_sample(rho2, Q)
    X = (Q + H.conj() * (rho1 * b - lam)) / (rho1 * H.conj() * H + rho2 * WtW)
    return X, lam + ascend * rho1 * (H * X - b)


def _plain_prior(split: Split, relaxation: float, *tensors: Tensor) -> tuple[Tensor, ...]:
    *state, nu, weights = tensors
    shrink = functools.partial(cast(BandPrior, split.prior)._shrink, weights=weights)
    return prior_updates(split._replace(nu=nu, prox_of_g=shrink), relaxation, *state)[1:]
