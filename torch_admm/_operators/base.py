"""The base class of operators, and the product of two."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._common import checks, fourier, overrides
from .._common.adjoints import checked_forward
from .._common.cg import Map
from .._common.devices import Portable
from .._common.probes import probe
from .._common.sizes import same
from .._common.tensors import inner, per_sample, readable, squared_norm, total
from .._common.waits import surely, violated
from .._noise import estimate
from .._systems import ConjugateGradient
from . import probing
from .boundaries import Grid


@dataclass(frozen=True, kw_only=True)
class Structure:
    """What an operator knows about itself. The layer measures what it leaves out, by applying it.

    Attributes:
        x: Any tensor with the shape and dtype of x. Its values are not read.
        measured: Where b depends on x, as booleans that broadcast against b, or `True` for all.
        support: Where x may differ from zero, as booleans that broadcast against it, or `True` for
            everywhere. The result is zero elsewhere, and no prior fills that in.
        norm: ‖A‖, as a number or (B,). Within 20% is near enough.
        sharpness: The mean eigenvalue of AᵀA over its largest, likewise: 1 for the identity.
        dc_gain: The factor by which A multiplies a constant x, if that stays constant.
        ill_conditioned: Whether AᵀA has eigenvalues of all sizes down to nearly zero, as a blur
            has. The automatic ρ then takes larger steps.
        repeats: Whether A measures x several times over, so that x has less noise than b.
        wraps: Whether A takes x as periodic. If not, TV lets the scene end at its edges.
        shared: Whether all samples have the same A, so that it may be given a part of the batch.
        cg: Conjugate gradients that suit it, for a layer that has not asked for exact iterates.

    Examples:
        >>> import torch, torch_admm as ta
        >>> ta.Blur(2 * ta.psf.disk(2)).structure(torch.zeros(1, 1, 16, 16)).norm
        tensor([2.0000])
    """

    x: Tensor | None = None
    measured: Tensor | bool | None = None
    support: Tensor | bool | None = None
    norm: Tensor | float | None = None
    sharpness: Tensor | float | None = None
    dc_gain: Tensor | float | None = None
    ill_conditioned: bool = False
    repeats: bool = False
    wraps: bool | None = None
    shared: bool = False
    cg: ConjugateGradient | None = None


class Operator(Portable, ABC):
    """The base class of the A in Ax = b. `outer @ inner` applies `inner` first.

    A subclass needs only `forward` and `adjoint`. Its other methods are shortcuts, whose defaults
    serve any operator. One that overrides `forward` or `adjoint` of another operator gets those
    defaults back, except in `crop_to_frame`; with `forward` alone, its adjoint is autograd's.

    Attributes:
        is_image: Whether b is still an image, so that its noise can be told from its content.

    Examples:
        >>> import torch, torch_admm as ta
        >>> class Mirror(ta.Operator):
        ...     def forward(self, x):
        ...         return x.flip(-1)
        ...     def adjoint(self, y):
        ...         return y.flip(-1)
        >>> ta.ADMM(Mirror())(torch.rand(1, 1, 16, 16), sigma=0.01).shape
        torch.Size([1, 1, 16, 16])
    """

    is_image: bool = False

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        shortcuts = "check_measurements", "structure", "estimate_noise", "symbol", "x_update"
        overrides.drop_stale(
            cls,
            Operator,
            (*shortcuts, "_grid", "_normal", "_prox", "_opened"),
            given=("forward", "adjoint"),
        )
        overrides.derive_stale_adjoint(cls)

    @abstractmethod
    def forward(self, x: Tensor) -> Tensor:
        """Return Ax, for x of shape (B, C, *spatial). The samples must stay apart."""

    @abstractmethod
    def adjoint(self, y: Tensor) -> Tensor:
        """Return Aᵀy, the conjugate transpose."""

    def prox(self, z: Tensor, b: Tensor, gamma: Tensor | float) -> Tensor:
        """Return the x that minimises (γ/2)‖Ax − b‖² + ½‖x − z‖², with gradients.

        This is the data step of a plug-and-play or diffusion loop. It is exact wherever the
        operator has a closed form on x itself, and otherwise takes conjugate gradients.

        Args:
            z: A batch like the x that the operator takes.
            b: The measurements.
            gamma: γ, as a number or one for each sample.

        Examples:
            >>> import torch, torch_admm as ta
            >>> ta.Identity().prox(torch.zeros(1, 1, 2), torch.ones(1, 1, 2), 3.0)
            tensor([[[0.7500, 0.7500]]])
        """
        from .proximal import prox  # It builds on every other operator.

        return prox(self, z, b, gamma)

    def check_measurements(self, b: Any) -> None:
        """Raise an error for a b that this operator cannot have made."""
        if not isinstance(b, Tensor) or b.ndim < 2 or not b.real.is_floating_point():
            got = f"{b.dtype} of shape {tuple(b.shape)}" if isinstance(b, Tensor) else type(b)
            raise TypeError(
                f"b must be a floating-point or complex tensor of shape (B, ...), got {got}"
            )

    def structure(self, b: Tensor) -> Structure:
        """State what is known about A, for measurements like b."""
        return Structure()

    def estimate_noise(
        self, b: Tensor, measured: Tensor | None = None, *, overall: bool = False
    ) -> Tensor:
        """Return σ for each sample, or NaN where b does not show it.

        `measured` leaves out some values. For coloured noise, `overall` asks for the level over all
        frequencies, and not for the one at which the restoration is decided.
        """
        if not self.is_image or b.is_complex() or not 3 <= b.ndim <= 5:
            return b.real.new_full(b.shape[:1], torch.nan)
        if measured is None:
            return estimate.in_flat_regions(b)
        return estimate.between_gaps(b, measured)

    def symbol(self, x: Tensor) -> Tensor:
        """Return about the diagonal of AᵀA in the Fourier basis, which preconditions CG.

        It is on the grid of `torch.fft.rfftn` over the spatial axes, or of `fftn` for a complex x.
        """
        return probing.symbol(self, self.adjoint, x)

    def x_update(self, b: Tensor, x: Tensor, symbol: Tensor | None) -> Any:
        """Return a function (rhs, rho1, rho2) ↦ (ρ₁AᵀA + ρ₂WᵀW)⁻¹rhs, or `None` to use CG.

        `x` is zero. `symbol` is that of WᵀW, as in `Prior.symbol`: it has no axes if WᵀW is a
        multiple of the identity. The function gets each ρ as (B, 1, ...).
        """
        return None

    def crop_to_frame(self, x: Tensor, b: Tensor) -> Tensor:
        """Return the part of x that is the layer's result, if x reaches past what b shows."""
        return x

    def _grid(self, b: Tensor) -> Grid | None:
        """Return the larger, periodic grid that the x-update of a built-in blur works on."""
        return None

    def _prox(self, z: Tensor, b: Tensor, gamma: Tensor | float) -> Tensor | None:
        """Return `prox`, if that takes less than setting up an x-update."""
        return None

    def _normal(self, b: Tensor) -> Map | None:
        """Return AᵀA as a function, if that is faster than applying both."""
        return None

    def _opened(self, b: Tensor) -> "tuple[Operator, Tensor] | None":
        """Return what `mask.opened` does, for an operator that ends in a mask."""
        return None

    def __matmul__(self, inner: "Operator") -> "Operator":
        if not isinstance(inner, Operator):
            raise TypeError(
                f"@ composes two operators, got {type(inner).__name__}; to apply one, call it"
            )
        return Composition(self, inner)


class Properties:
    """An operator's structure for one b, with what it does not state measured when it is needed."""

    def __init__(self, operator: Operator, b: Tensor) -> None:
        self.operator, self.stated = operator, operator.structure(b)
        self._known: dict[str, Any] = {}
        self.x = zeros_of_x(operator, b) if self.stated.x is None else self.stated.x
        measured = self._measured(b) if self.stated.measured is None else self.stated.measured
        # `None` means that every value is.
        self.measured = measured if isinstance(measured, Tensor) else None
        support = self.stated.support
        if support is None and self.stated.measured is None:
            support = self._seen_by_coils(b)
        self.support = support if isinstance(support, Tensor) else None

    def zeros(self) -> Tensor:
        return self.x.new_zeros(self.x.shape)

    def of_white(self) -> Tensor:
        return self.once("white", lambda: self.operator(probe(self.x)))

    def of_constant(self) -> Tensor:
        return self.once("constant", lambda: self.operator(self.x.new_ones(self.x.shape)))

    def wraps(self) -> bool | Tensor:
        """Tell whether A takes x as periodic: for each sample, unless all are known to agree."""
        if self.stated.wraps is not None:
            return self.stated.wraps
        A = self.operator
        tied = self.once("tied", lambda: probing.ties_edges(A, A.adjoint, self.x))
        return surely(tied.all()) or (False if surely(~tied.any()) else tied)

    def once(self, name: str, measure: Callable[[], Any]) -> Any:
        """Measure something only the first time that its name is asked for."""
        if name not in self._known:
            self._known[name] = measure()
        return self._known[name]

    def norm(self) -> Tensor:
        if self.stated.norm is None:
            return probing.norm(self.operator, self.operator.adjoint, self.x)
        return self._for_each_sample(self.stated.norm)

    def sharpness(self, norm: Tensor) -> Tensor:
        if self.stated.sharpness is not None:
            return self._for_each_sample(self.stated.sharpness)
        passed = self.of_white() / per_sample(norm, self.of_white())
        return inner(passed, passed) / squared_norm(probe(self.x))

    def constant_fit(self, b: Tensor) -> tuple[Tensor, Tensor]:
        """Return the means of Aᵀb and AᵀA1 in each channel, whose ratio is the best constant x."""
        if (gain := self.stated.dc_gain) is not None:
            gain = gain if isinstance(gain, Tensor) else b.real.new_full((), gain)
            return gain * b.mean(fourier.axes(b), keepdim=True), gain.square()
        images = map(self.operator.adjoint, (b, self.of_constant()))
        fit, weight = (each.mean(fourier.axes(each), True) for each in images)
        return fit, weight

    def _for_each_sample(self, value: Tensor | float) -> Tensor:
        like = self.x.real
        value = value.to(like.dtype) if isinstance(value, Tensor) else like.new_full((), value)
        return value.expand(like.shape[0])

    @torch.no_grad()
    def _seen_by_coils(self, b: Tensor) -> Tensor | None:
        """Find what a user's scanner sees of a complex x, if that is not all of it."""
        if not (self.x.is_complex() and readable(b)):
            return None
        seen = probing.support(self.operator.adjoint, b)
        if surely(seen.all()):
            return None
        # A mask has one value for each pixel that it keeps, and the others are holes to be filled.
        measured = torch.ones_like(b, dtype=torch.bool) & (
            True if self.measured is None else self.measured
        )
        return seen | per_sample(total(seen) == total(measured), seen)

    def _measured(self, b: Tensor) -> Tensor | None:
        Ax = checked_forward(self.operator, self.zeros(), b, "check adjoint")
        if Ax.is_complex() != b.is_complex():
            raise TypeError(f"b must have the dtype of forward's result, {Ax.dtype}, got {b.dtype}")
        if violated(~Ax.any(), "forward must be linear, but it maps 0 to something else"):
            raise ValueError(
                "forward must be linear, but it maps 0 to something else; subtract that"
            )
        support = probing.support(self.operator, self.x, self.of_white())
        return None if surely(support.all()) else support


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

    @property
    def is_image(self) -> bool:  # type: ignore[override]
        return self.outer.is_image and self.inner.is_image

    def forward(self, x: Tensor) -> Tensor:
        return self.outer(self.inner(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.inner.adjoint(self.outer.adjoint(y))

    def check_measurements(self, b: Any) -> None:
        self.outer.check_measurements(b)
        self.inner.check_measurements(zeros_of_x(self.outer, b))

    def structure(self, b: Tensor) -> Structure:
        outer = Properties(self.outer, b)
        inner = Properties(self.inner, outer.zeros())
        measured = outer.measured if inner.measured is None else probing.support(self, inner.x)
        is_alike = self.inner.is_image and inner.x.ndim == outer.x.ndim
        is_alike = is_alike and same(inner.x.shape, outer.x.shape)
        return Structure(
            x=inner.x,
            measured=True if measured is None else measured,
            support=outer.support if inner.support is None and is_alike else inner.support,
            norm=outer.norm() * inner.norm() if self.is_image else None,
            wraps=any_wraps([outer.stated, inner.stated]),
            shared=outer.stated.shared and inner.stated.shared,
        )

    def _opened(self, b: Tensor) -> tuple[Operator, Tensor] | None:
        outer = self.outer._opened(b)
        return outer and (Composition(outer[0], self.inner), outer[1])

    def symbol(self, x: Tensor) -> Tensor:
        between = self.inner(x)
        if between.shape != x.shape or between.is_complex() or x.is_complex():
            return super().symbol(x)
        return self.outer.symbol(between) * self.inner.symbol(x)

    def crop_to_frame(self, x: Tensor, b: Tensor) -> Tensor:
        between = zeros_of_x(self.outer, b)
        x = self.inner.crop_to_frame(x, between)
        return self.outer.crop_to_frame(x, b) if x.shape == between.shape else x


def zeros_of_x(operator: Operator, b: Tensor) -> Tensor:
    """Return zeros with the shape and dtype of the x that the operator takes to b."""
    with torch.no_grad():
        return torch.zeros_like(operator.adjoint(torch.zeros_like(b)))


def require_like(x: Tensor, z: Tensor) -> None:
    """Refuse a z for `prox` that is not like the x that gives b."""
    if z.shape != x.shape or (z.is_complex() and not x.is_complex()):
        raise ValueError(
            f"z must be like the operator's x, {x.dtype} of shape {tuple(x.shape)}, got "
            f"{z.dtype} of shape {tuple(z.shape)}; operator.adjoint(b) is one"
        )


def any_wraps(parts: Sequence[Structure]) -> bool | None:
    """Tell whether any part takes x as periodic, if their structures settle that."""
    stated = [part.wraps for part in parts]
    return True if any(stated) else None if None in stated else False


def holds_no_batch(operator: Operator) -> bool:
    """Tell whether none of an operator's tensors can differ from sample to sample."""
    tensors = itertools.chain(operator.parameters(), operator.buffers())
    return all(tensor.ndim < 3 or tensor.shape[0] == 1 for tensor in tensors)


def checked_domain(domain: str | None) -> str | None:
    return None if domain is None else checks.choice("domain", domain, ("real", "complex"))
