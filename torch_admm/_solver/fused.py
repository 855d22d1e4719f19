"""The iteration with a fused CPU kernel standing in for each half of the step.

It has two forms: `InPlace` where no graph is kept, and `Differentiable` where one is.
"""

import functools
from typing import Any, cast

import torch
from torch import Tensor

from .._common import fourier
from .._common.tensors import per_sample
from .._kernels import fft, launch
from .._noise.terms import DataTerm
from .._priors import ColourFramelet, colour
from .._priors.bands import BandPrior
from .._priors.split import BOUND_SCALE, Split
from .._priors.stencil import Stencil
from .._systems import PeriodicSystem
from .iteration import DataStep, Iterate, Iteration, PriorStep, prior_updates
from .penalties import Rho
from .problem import Problem
from .wanted import Wanted

# Setting up a rim costs about as much as two steps save.
_LEAST_STEPS_FOR_RIM = 3


class _Bank:
    """A filter-bank prior, as its kernels take it."""

    def __init__(self, problem: Problem) -> None:
        split, zeros = problem.split, problem.zeros
        stencil = cast(Stencil, split.prior._stencil(zeros))
        box = None if split.bounds is None else BOUND_SCALE
        self.tables = launch.tables(stencil, split.x_shape[1:], box)
        self.weights = cast(BandPrior, split.prior)._weights(zeros.ndim - 2, zeros)
        low, high = split.bounds or (0.0, 0.0)
        self.constants = [problem.relaxation, BOUND_SCALE * low, BOUND_SCALE * high]
        # The kernels know nothing of colour, so x and q change their basis on the way.
        self.basis = None
        if isinstance(split.prior, ColourFramelet):
            identity = torch.eye(3, dtype=zeros.dtype, device="cpu")
            self.basis = colour.to_opponent(identity[None])[0]


def fusing(problem: Problem) -> PeriodicSystem | None:
    """The system with the faster transforms, if the kernels can take its x-update."""
    if not problem.system.fuses:
        return None
    system = cast(PeriodicSystem, problem.system)
    system.spectra = fft.FastSpectra(problem.zeros)
    return system


class InPlace(Iteration):
    """The kernels overwrite y, z, λ and μ. `whole` says that it takes a whole run from zero."""

    def __init__(self, problem: Problem, k: int, *, whole: bool) -> None:
        super().__init__(problem, k)
        self.system = fusing(problem)
        self.data_kernel: launch.DataKernel | None = None
        self.term_kernels: tuple[launch.SolveKernel, launch.TermKernel] | None = None
        self.q = problem.zeros.new_empty((problem.norm.shape[0], *problem.split.x_shape))
        self.axes = fourier.axes(self.q)
        self.pairs = None if self.q.shape[-1] % 2 else fft.as_pairs(self.q)
        self.rim = problem.system.rim(self.q) if whole and _may_use_rim(problem) else None
        self.bank = _Bank(problem) if isinstance(problem.split.prior, BandPrior) else None
        if (bank := self.bank) is not None:
            fixed = self.q.shape, bank.tables, bank.weights, problem.split.nu, bank.constants
            self.prior_kernel = launch.PriorKernel(*fixed, in_place=True, keeps_y=problem.keeps_y)
            self.mixed_q = self.q.new_empty(0 if bank.basis is None else self.q.shape)

    def fit_data(self, now: Iterate, rho: Rho) -> DataStep:
        system, term, rim = self.system, self.problem.term, self.rim
        if system is None or (term is not None and term.penalty is not None):
            return super().fit_data(now, rho)
        if term is not None and rim is None:
            return self._fit_term(system, term, now, rho)
        ascend = not self.problem.classical
        if self.data_kernel is None:
            B = system.b if rim is None else system.encode(now.z)
            self.data_kernel = launch.DataKernel(B, system.H, system.WtW, system.shape[-1], ascend)
            self.Lam = now.lam if rim is None else torch.zeros_like(B)
        if rim is not None:
            rim.correct(now.q, per_sample(rho.rho1, now.q))
        X = self._spectrum(now.q)
        r = self.data_kernel.forward(X, self.Lam, *rho, X, self.Lam)
        x = self._x(X)
        if rim is not None:
            rim.follow(x, now.z, ascend * per_sample(rho.rho1, x))
            r = rim.misfit(r) if self.takes_norms else r
        return DataStep(x, now.lam, now.z, r, self.zero, r)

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
        if term.spread is not None and self.takes_norms:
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
        if self.bank is None:
            return self._apply_own_kernel(x, now, rho2, next_rho2)
        y, mu, basis = now.y, now.mu, self.bank.basis
        if basis is None:
            s, dy = self.prior_kernel.forward(x, y, mu, rho2, next_rho2, y, mu, self.q)
        else:
            x = (basis @ x.flatten(2)).view_as(x)
            s, dy = self.prior_kernel.forward(x, y, mu, rho2, next_rho2, y, mu, self.mixed_q)
            torch.matmul(basis.T, self.mixed_q.flatten(2), out=self.q.flatten(2))
        return PriorStep(y, mu, self.q, s, dy)

    def _apply_own_kernel(self, x: Tensor, now: Iterate, *rho2s: Tensor) -> PriorStep:
        """If the prior has one. It takes no norms, and needs the memory of the first step."""
        fits = self.problem.split.prior._has_kernel and now.memory
        if not fits or self.takes_norms or self.problem.keeps_y:
            return super().apply_prior(x, now, *rho2s)
        now = now.writable()
        cast(Any, self.problem.split.prior)._update_in_place(self.k, x, now, rho2s, self.q)
        return PriorStep(now.y, now.mu, self.q, self.zero, self.zero, now.memory)


def _may_use_rim(problem: Problem) -> bool:
    """With no noise model, a data term serves only the boundary."""
    plain = problem.term is not None and problem.term.spread is None
    return plain and problem.wanted < Wanted.RESIDUALS and problem.last_step >= _LEAST_STEPS_FOR_RIM


class Differentiable(Iteration):
    """Each half of the step is one operator with a fused backward pass.

    Each result also learns the same arithmetic in plain torch, from which higher derivatives come.
    """

    def __init__(self, problem: Problem, k: int) -> None:
        super().__init__(problem, k)
        # Registering operators takes a moment, which inference is spared.
        from .._kernels import ops

        self.ops, self.system, self.bank = ops, fusing(problem), _Bank(problem)
        self.tables = [torch.from_numpy(table) for table in self.bank.tables]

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
        if self.bank.basis is not None:
            return super().apply_prior(x, now, rho2, next_rho2)
        tensors = (x, now.y, now.mu, rho2, next_rho2, self.problem.split.nu, self.bank.weights)
        y, mu, q, s, dy = self.ops.apply_prior(*tensors, *self.tables, self.bank.constants)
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
