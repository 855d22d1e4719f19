"""The iteration on a large stack, a few planes or rows at a time, in plain torch.

Each half of the step is the same arithmetic as in `Iteration`. But all that lies between two
x-updates is pointwise, so a plane goes from its spectrum through a half and back while it is in
the cache, and nothing as large as the stack is made or freed.
"""

from collections.abc import Iterator
from typing import Any, cast

import torch
from torch import Tensor

from .._common.tensors import per_sample
from .._systems import BorderSystem
from .problem import Problem
from .schedule import Rho
from .step import DataStep, Iterate, Iteration, PriorStep, prior_updates

# So many values fit in a CPU's cache. An accelerator wants far more at once.
_AT_ONCE, _OFF_THE_CPU = 2**18, 2**23


class Planewise(Iteration):
    """This form serves a run with no graph, of which only the last x and its misfit are needed.

    It overwrites λ and μ, and keeps q and ρ₁z − λ to itself, as the spectra of their planes. Its
    prior must act on each value alone, and give its part for some planes by `in_planes`.
    """

    def __init__(self, problem: Problem, k: int) -> None:
        super().__init__(problem, k)
        assert isinstance(problem.system, BorderSystem)
        self.system = problem.system
        self.at_once = _AT_ONCE if problem.zeros.device.type == "cpu" else _OFF_THE_CPU
        self.q, self.h = (torch.empty_like(self.system.H) for _ in range(2))

    def fit_data(self, now: Iterate, rho: Rho) -> DataStep:
        """Form x itself only at the last step, where z has room for it."""
        if self.k == 1:
            self._begin(now, per_sample(rho.rho1, now.z))
        self._solve(rho)
        is_last = self.k == self.problem.last_step
        x, misfit = now.z if is_last else now.x, self.zero
        for planes, measured in self._planes():
            if measured:
                misfit = misfit + self._fit_planes(planes, now.lam, rho)
            else:
                # There z is Ax and λ is zero, so that the spectrum is all that is needed.
                self.h[:, :, planes] *= per_sample(self.rho.rho1, x)
            if is_last:
                x[:, :, planes] = self._decoded(self.q, planes)
        return DataStep(x, now.lam, now.z, self.zero, self.zero, misfit)

    def apply_prior(self, x: Tensor, now: Iterate, rho2: Tensor, next_rho2: Tensor) -> PriorStep:
        whole = self.problem.split
        for planes, _ in self._planes():
            split = whole._replace(prior=cast(Any, whole.prior).in_planes(planes))
            x, mu = self._decoded(self.q, planes), now.mu[:, :, planes]
            _, _, new_mu, q, _ = prior_updates(split, 1, x, x, mu, rho2, next_rho2, self.k)
            mu.copy_(new_mu)
            self.q[:, :, planes] = torch.fft.rfft2(q)
        return PriorStep(now.y, now.mu, now.q, self.zero, self.zero)

    def _begin(self, now: Iterate, rho1: Tensor) -> None:
        for planes, _ in self._planes():
            q, z, lam = (values[:, :, planes] for values in (now.q, now.z, now.lam))
            self.q[:, :, planes] = torch.fft.rfft2(q)
            self.h[:, :, planes] = torch.fft.rfft2(rho1 * z - lam)

    def _solve(self, rho: Rho) -> None:
        """Solve the x-update, and leave x in `q` and Ax in `h`."""
        system, (rho1, rho2) = self.system, (per_sample(each, self.q) for each in rho)
        count = max(1, self.at_once // (2 * self.q[:, :, :, 0].numel()))
        parts = (v.split(count, 3) for v in (self.q, self.h, system.H, system.AtA, system.WtW))
        for q, h, H, AtA, WtW in zip(*parts, strict=True):
            X = torch.fft.fft(q, dim=2).addcmul_(torch.fft.fft(h, dim=2), H.conj())
            X *= torch.addcmul(rho2 * WtW, rho1, AtA).reciprocal_()
            q.copy_(torch.fft.ifft(X, dim=2))
            h.copy_(torch.fft.ifft(X.mul_(H), dim=2))

    def _fit_planes(self, planes: slice, lam: Tensor, rho: Rho) -> Tensor:
        """Update z and λ in some planes, and return their share of the misfit."""
        assert self.problem.term is not None
        term = self.problem.term.mapped(lambda v: v[:, :, planes] if v.shape[2] > 1 else v)
        Ax, lam, rho1 = self._decoded(self.h, planes), lam[:, :, planes], per_sample(rho.rho1, lam)
        z, r = term.step(Ax, Ax, lam, rho1)
        lam.addcmul_(rho1, r)
        self.h[:, :, planes] = torch.fft.rfft2(z.mul_(per_sample(self.rho.rho1, z)).sub_(lam))
        return term.misfit(Ax) if self.takes_norms else self.zero

    def _decoded(self, spectra: Tensor, planes: slice) -> Tensor:
        return torch.fft.irfft2(spectra[:, :, planes], self.system.shape[1:])

    def _planes(self) -> Iterator[tuple[slice, bool]]:
        """Yield a few planes at a time, and whether they were measured."""
        (depth, height, width), inside = self.system.shape, self.system.frame[0]
        count = max(1, self.at_once // (height * width))
        for first, last in ((0, inside), (inside, depth)):
            for start in range(first, last, count):
                yield slice(start, min(start + count, last)), start < inside
