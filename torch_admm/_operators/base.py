"""The interface of an operator, and the product of two."""

import itertools
from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor

from .._common import checks, fourier
from .._common.devices import Portable
from .._common.tensors import inner, per_sample, probe, readable, snapshot, squared_norm
from .._noise import estimate
from .._priors import Prior, Split
from .._systems import ConjugateGradient, Diagonalisation, GeneralSystem, System
from .._systems.base import require_regular
from .._systems.response import probed
from . import probing


def checked_domain(domain: str | None) -> str | None:
    return None if domain is None else checks.choice("domain", domain, ("real", "complex"))


class Operator(Portable, ABC):
    """A linear map with its adjoint. `outer @ inner` applies `inner` first.

    The underscored methods tell the layer what it needs. Their defaults serve any operator; a
    subclass overrides those for which it knows better.
    """

    # Whether the measurements are still an image, in which noise can be told from signal.
    is_image = False
    # Whether AᵀA is known to have eigenvalues of all sizes, down to nearly zero.
    _ill_conditioned = False
    # Whether it measures x several times over, so that the noise in x is under that in b.
    _repeats = False
    # Whether the scene ends, so that `_support` may have something to say.
    _ends = False
    # Its own settings for conjugate gradients, unless the user has asked for exact iterates.
    _usual_cg: ConjugateGradient | None = None

    @abstractmethod
    def forward(self, x: Tensor) -> Tensor:
        """Ax."""

    @abstractmethod
    def adjoint(self, y: Tensor) -> Tensor:
        """Aᵀy."""

    def __matmul__(self, inner: "Operator") -> "Operator":
        if not isinstance(inner, Operator):
            raise TypeError(
                f"@ composes two operators, got {type(inner).__name__}; to apply one, call it"
            )
        return Composition(self, inner)

    def _check(self, b: Any) -> None:
        """Refuse measurements that this operator cannot have made, and bad values of its own."""
        checks.signal("b", b)

    def _plainest(self, b: Tensor) -> "Operator":
        """The same map as a simpler operator, if there is one."""
        return self

    def _whitened(self, b: Tensor) -> "tuple[Operator, Tensor, Tensor] | None":
        """If it states its own uneven noise: itself weighted, the weights on b, and then σ."""
        return None

    def _overhang(self, rank: int) -> list[int]:
        """By how much the scene is larger than the frame, along each axis of x."""
        return [0] * rank

    def _blank(self, b: Tensor) -> Tensor:
        """Zeros on the domain of `forward`."""
        with torch.no_grad():
            return torch.zeros_like(self.adjoint(torch.zeros_like(b)))

    def _domain(self, b: Tensor, prior: Prior) -> Tensor:
        """Zeros on the domain of the iteration."""
        return self._blank(b)

    def _frame(self, x: Tensor, b: Tensor) -> Tensor:
        """The part of the iteration's x that the user gets."""
        return x

    def _whole(self, x: Tensor, b: Tensor) -> Tensor:
        """The iteration's x as `forward` takes it."""
        return x

    def _support(self, x: Tensor, b: Tensor) -> Tensor | None:
        """1 where the iteration's x may differ from zero, if that is not everywhere."""
        return None

    def _unevenness(self, b: Tensor) -> Tensor | None:
        """What a blur makes of an even scene of 1, less 1, if that is not zero."""
        return None

    def _image_of(self, x: Tensor, b: Tensor) -> Tensor:
        """A of the iteration's x."""
        return self(self._whole(x, b))

    def _observed(self, b: Tensor) -> Tensor | None:
        """Which entries of b were measured, if not all."""
        return None

    def _gain(self, b: Tensor) -> Tensor:
        """About ‖A‖, as (B,)."""
        return probing.norm(self, self.adjoint, self._blank(b))

    def _sharpness(self, b: Tensor, norm: Tensor) -> Tensor:
        """The mean eigenvalue of AᵀA over its largest, as (B,): 1 for the identity."""
        white = probe(self._blank(b))
        passed = self(white)
        passed = passed / per_sample(norm, passed)
        return inner(passed, passed) / squared_norm(white)

    def _constant_fit(self, b: Tensor) -> tuple[Tensor, Tensor]:
        """The means of Aᵀb and AᵀA1 in each channel. Their ratio is the best constant x."""
        ones = torch.ones_like(self._blank(b))
        fit, weight = (self.adjoint(v).mean(fourier.axes(ones), True) for v in (b, self(ones)))
        return fit, weight

    def _noise(self, b: Tensor, observed: Tensor | None, *, overall: bool = False) -> Tensor:
        """An estimate of σ as (B,), with NaN where there is none. See `estimate.under_blur`."""
        if not self.is_image or b.is_complex():
            return b.real.new_full(b.shape[:1], torch.nan)
        return (
            estimate.in_flat_regions(b) if observed is None else estimate.between_gaps(b, observed)
        )

    def _symbol(self, x: Tensor) -> Tensor:
        """The diagonal of AᵀA in the Fourier basis."""
        return probing.symbol(self, self.adjoint, x)

    def _shared(self) -> bool:
        """Whether all samples are sure to have the same A."""
        tensors = itertools.chain(self.parameters(), self.buffers())
        return all(tensor.ndim < 3 or tensor.shape[0] == 1 for tensor in tensors)

    def _diagonalise(self, x: Tensor, WtW: Tensor, known: bool) -> Diagonalisation | None:
        """A better basis than Fourier's. The symbol `WtW` is only an estimate unless `known`."""
        return None

    def _closed_form(self, b: Tensor, x: Tensor, symbol: Tensor) -> System | None:
        """An x-update by FFTs, for a prior with this symbol, if there is one."""
        return None

    def _system(
        self, b: Tensor, x: Tensor, split: Split, norm: Tensor, cg: ConjugateGradient
    ) -> System:
        """The solver of the x-update."""
        symbol = split.symbol(x)
        if symbol is not None and (system := self._closed_form(b, x, symbol)) is not None:
            return system
        if readable(x):
            # Constants are what derivatives miss, so they are what makes a system singular.
            ones = torch.ones_like(x)
            seen_by_prior = (squared_norm(split.W(ones)) > 1e-10 * squared_norm(ones)).to(norm)
            require_regular(squared_norm(self(ones)) / squared_norm(ones), norm**2, seen_by_prior)
        WtW = probing.symbol(split.W, split.Wt, x[:1].real) if symbol is None else symbol
        if x.is_complex():
            WtW = fourier.unfolded(WtW, x.shape[-1])
        diagonalisation, response = self._diagonalise(x, WtW, symbol is not None), None
        if diagonalisation is None and cg.truncate and WtW.ndim == 0:
            # The diagonal would mix what A sees with what it does not, for too many steps.
            response = probed(self, self.adjoint, b, norm)
            AtA = response.eigenvalue * per_sample(norm.square(), x)
            diagonalisation = Diagonalisation(AtA, WtW, fourier.multiply)
        diagonalisation = diagonalisation or Diagonalisation(self._symbol(x), WtW, fourier.multiply)
        split = split._replace(prior=snapshot(split.prior))
        return GeneralSystem(b, snapshot(self), split, diagonalisation, norm, cg, response)


class Composition(Operator):
    """Two operators in a row, x ↦ outer(inner(x)). It is what `outer @ inner` returns.

    Args:
        outer: The operator that acts last.
        inner: The operator that acts first.

    Examples:
        >>> import torch, torch_admm as ta
        >>> holes = ta.Mask(torch.rand(32, 32) < 0.8) @ ta.Blur(ta.psf.disk(2))
        >>> ta.ADMM(holes)(holes(torch.rand(1, 1, 32, 32)), sigma=0.02).shape
        torch.Size([1, 1, 32, 32])
    """

    def __init__(self, outer: Operator, inner: Operator) -> None:
        super().__init__()
        self.outer, self.inner = outer, inner
        self.is_image = outer.is_image and inner.is_image

    def forward(self, x: Tensor) -> Tensor:
        return self.outer(self.inner(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.inner.adjoint(self.outer.adjoint(y))

    def _check(self, b: Any) -> None:
        self.outer._check(b)
        self.inner._check(self.outer._blank(b))

    def _frame(self, x: Tensor, b: Tensor) -> Tensor:
        between = self.outer._blank(b)
        x = self.inner._frame(x, between)
        return self.outer._frame(x, b) if x.shape == between.shape else x

    def _overhang(self, rank: int) -> list[int]:
        pairs = zip(self.outer._overhang(rank), self.inner._overhang(rank), strict=True)
        return [outer + inner for outer, inner in pairs]

    def _observed(self, b: Tensor) -> Tensor | None:
        if self.inner._observed(self.outer._blank(b)) is None:
            return self.outer._observed(b)
        return probing.support(self, self._blank(b))

    def _gain(self, b: Tensor) -> Tensor:
        if self.is_image:
            return self.outer._gain(b) * self.inner._gain(self.outer._blank(b))
        return super()._gain(b)

    def _symbol(self, x: Tensor) -> Tensor:
        between = self.inner(x)
        if between.shape != x.shape or between.is_complex() or x.is_complex():
            return super()._symbol(x)
        return self.outer._symbol(between) * self.inner._symbol(x)

    def _shared(self) -> bool:
        return self.outer._shared() and self.inner._shared()
