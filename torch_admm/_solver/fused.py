"""The iteration with a fused CPU kernel standing in for each half of the step."""

import functools
from typing import Any, cast

import torch
from torch import Tensor

from .._common import fourier
from .._common.tensors import per_sample
from .._kernels import fft, launch
from .._kernels.stencil import Stencil
from .._noise.terms import DataTerm
from .._priors import ColourFramelet, colour
from .._priors.bands import BandPrior
from .._priors.split import BOUND_GAIN, Split
from .._systems import PeriodicSystem
from .iteration import DataStep, Iterate, Iteration, PriorStep, Stepper, prior_updates
from .penalties import Rho
from .problem import Problem
from .solution import State


def fused_stepper(problem: Problem, start: State | None, in_place: type["InPlace"]) -> Stepper:
    prior, blank = cast(BandPrior, problem.split.prior), problem.blank
    if isinstance(problem.system, PeriodicSystem):
        problem.system.spectra = fft.FastSpectra(blank)
    if prior._has_kernel:
        return functools.partial(_WithOwnKernel, weights=blank.new_empty(0))
    weights = prior._weights(blank.ndim - 2, blank)
    # Decided once, because overwriting in one step would spoil the graph of another.
    inputs = [weights, problem.split.nu, *problem.schedule.at(1), *(start or ())]
    inputs += [*vars(problem.system).values(), *(problem.term.tensors() if problem.term else ())]
    needs_graph = problem.system.opaque or any(getattr(v, "requires_grad", False) for v in inputs)

    def stepper(problem: Problem, k: int, *, measure: bool) -> Iteration:
        kind = Differentiable if needs_graph and torch.is_grad_enabled() else in_place
        return kind(problem, k, weights, measure=measure)

    return stepper


class _Fused(Iteration):
    def __init__(self, problem: Problem, k: int, weights: Tensor, *, measure: bool) -> None:
        super().__init__(problem, k, measure=measure)
        self.weights = weights
        self.system = problem.system if isinstance(problem.system, PeriodicSystem) else None
        self._prepare_prior()

    def _prepare_prior(self) -> None:
        problem, split, weights = self.problem, self.problem.split, self.weights
        self.stencil = cast(Stencil, split.prior._stencil(problem.blank))
        self.tables = launch.tables(
            self.stencil, split.x_shape[1:], None if split.bounds is None else BOUND_GAIN
        )
        low, high = split.bounds or (0.0, 0.0)
        self.constants = [problem.relaxation, BOUND_GAIN * low, BOUND_GAIN * high]
        # The kernels know nothing of colour, so x and q change their basis on the way.
        self.basis = None
        if isinstance(split.prior, ColourFramelet):
            self.basis = colour.to_opponent(torch.eye(3, dtype=weights.dtype, device="cpu")[None])[
                0
            ]


class InPlace(_Fused):
    """With no graph to keep, the kernels overwrite y, z, λ and μ."""

    def __init__(self, problem: Problem, k: int, weights: Tensor, *, measure: bool) -> None:
        super().__init__(problem, k, weights, measure=measure)
        self.data_kernel: launch.DataKernel | None = None
        self.term_kernels: tuple[launch.SolveKernel, launch.TermKernel] | None = None
        self.q = problem.blank.new_empty((problem.gain.shape[0], *problem.split.x_shape))
        self.axes = fourier.axes(self.q)
        self.pairs = None if self.q.shape[-1] % 2 else fft.as_pairs(self.q)

    def _prepare_prior(self) -> None:
        super()._prepare_prior()
        problem = self.problem
        shape = (problem.gain.shape[0], *problem.split.x_shape)
        self.prior_kernel = launch.PriorKernel(
            shape,
            self.tables,
            self.weights,
            problem.split.nu,
            self.constants,
            in_place=True,
            keeps_y=problem.keeps_y,
        )
        self.mixed_q = problem.blank.new_empty(0 if self.basis is None else shape)

    def fit_data(self, now: Iterate, rho: Rho) -> DataStep:
        system, term = self.system, self.problem.term
        if system is None or (term is not None and term.penalty is not None):
            return super().fit_data(now, rho)
        if term is not None:
            return self._fit_term(system, term, now, rho)
        if self.data_kernel is None:
            width, ascend = system.shape[-1], not self.problem.classical
            self.data_kernel = launch.DataKernel(system.b, system.H, system.WtW, width, ascend)
        X = self._spectrum(now.q)
        r = self.data_kernel.forward(X, now.lam, *rho, X, now.lam)
        return DataStep(self._x(X), now.lam, now.z, r, self.zero, r)

    def _fit_term(self, system: PeriodicSystem, term: DataTerm, now: Iterate, rho: Rho) -> DataStep:
        z, lam = now.z, now.lam
        if self.term_kernels is None:
            solver = launch.SolveKernel(system.H, system.WtW, system.shape[-1])
            self.term_kernels = solver, self._term_kernel(term)
            self.h = per_sample(rho.rho1, z) * z - lam
        solver, updater = self.term_kernels
        X, AX = self._spectrum(now.q), self._spectrum(self.h)
        solver.forward(X, AX, *rho)
        x, self.h = self._x(X), self._signal(AX)
        r, dz, *sums = updater.forward(self.h, z, lam, rho.rho1, self.rho.rho1)
        misfit = r
        if term.spread is not None and self.measure:
            misfit = term.pooled(sums[:3], None if term.threshold is None else sums[3:])
        return DataStep(x, lam, z, r, dz, misfit)

    def _term_kernel(self, term: DataTerm) -> launch.TermKernel:
        parts = (term.b, term.w, term.limit(), term.saturated, term.spread)
        sigma, trim = (self.zero if v is None else v for v in (term.sigma, term.trim()))
        ascend = not self.problem.classical
        return launch.TermKernel(
            (*parts, *(term.counts or (None, None))), sigma, trim, ascend=ascend
        )

    def _spectrum(self, values: Tensor) -> Tensor:
        """That of pairs, if the width is even."""
        if self.pairs is None:
            return fourier.rfft(values).contiguous()
        pairs = self.pairs if values is self.q else fft.as_pairs(values)
        return torch.fft.fftn(pairs, dim=self.axes).contiguous()

    def _signal(self, spectrum: Tensor) -> Tensor:
        if self.pairs is None:
            return fourier.irfft(spectrum, self.q.shape[2:]).contiguous()
        return fft.from_pair_spectrum(spectrum)

    def _x(self, X: Tensor) -> Tensor:
        x = self._signal(X)
        if self.pairs is not None:
            # X is spent and still in the cache, so it makes the cheapest home for the next q.
            self.pairs, self.q = X, X.view(x.dtype)
        return x

    def apply_prior(self, x: Tensor, now: Iterate, rho2: Tensor, next_rho2: Tensor) -> PriorStep:
        y, mu = now.y, now.mu
        if self.basis is None:
            s, dy = self.prior_kernel.forward(x, y, mu, rho2, next_rho2, y, mu, self.q)
        else:
            x = (self.basis @ x.flatten(2)).view_as(x)
            s, dy = self.prior_kernel.forward(x, y, mu, rho2, next_rho2, y, mu, self.mixed_q)
            torch.matmul(self.basis.T, self.mixed_q.flatten(2), out=self.q.flatten(2))
        return PriorStep(y, mu, self.q, s, dy)


class _WithOwnKernel(InPlace):
    """For an adaptive prior that brings its kernel. Its first step makes its memory."""

    def _prepare_prior(self) -> None:
        pass

    def apply_prior(self, x: Tensor, now: Iterate, rho2: Tensor, next_rho2: Tensor) -> PriorStep:
        if self.measure or self.problem.keeps_y or not now.memory:
            return Iteration.apply_prior(self, x, now, rho2, next_rho2)
        now = now._replace(y=now.y.contiguous(), mu=now.mu.contiguous())
        cast(Any, self.problem.split.prior)._update_in_place(
            self.k, x, now, (rho2, next_rho2), self.q
        )
        return PriorStep(now.y, now.mu, self.q, self.zero, self.zero, now.memory)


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
        if system is None or self.problem.term is not None:
            return super().fit_data(now, rho)
        ascend = not self.problem.classical
        X, lam, r = self.ops.fit_data(
            system.encode(now.q),
            now.lam,
            now.z,
            system.H,
            *rho,
            system.WtW,
            system.shape[-1],
            ascend,
        )
        self.ops.attach_reference(X, functools.partial(_plain_data, system.WtW, ascend))
        return DataStep(system.decode(X), lam, now.z, r, self.zero, r)

    def apply_prior(self, x: Tensor, now: Iterate, rho2: Tensor, next_rho2: Tensor) -> PriorStep:
        if self.basis is not None:
            return super().apply_prior(x, now, rho2, next_rho2)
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
