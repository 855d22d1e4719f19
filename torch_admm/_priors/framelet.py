"""Undecimated tight wavelet frames."""

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor

from .._common import checks
from .._common.derivatives import kept_within
from .._common.tensors import readable
from .bands import BandPrior
from .stencil import FRAMELET, UNIT, Band, Stencil, Taps

# A weight this large shrinks everything to zero already, and its threshold cannot overflow.
_LARGEST_WEIGHT = 1e12
# The low-pass filter comes first.
FILTERS: dict[str, tuple[Taps, ...]] = {
    "haar": (((0, 0.5), (1, 0.5)), ((0, -0.5), (1, 0.5))),
    "linear": (
        ((-1, 0.25), (0, 0.5), (1, 0.25)),
        ((-1, -(2**0.5) / 4), (1, 2**0.5 / 4)),
        ((-1, -0.25), (0, 0.5), (1, -0.25)),
    ),
}


class Framelet(BandPrior):
    """The prior for photographs: the image is sparse in a bank of small filters.

    W is a tight frame (WᵀW = I) and f(y) = Σ w|y| + (ν/2)‖y‖², with w = 0 on the low-pass band.

    The bands run from the finest level to the coarsest, and the low-pass band comes last.

    Args:
        kind: "haar", or "linear" for the piecewise-linear B-spline framelet.
        levels: The number of scales.
        weights: One w per level, or per high-pass band. Pass an `nn.Parameter` to learn them.
            The default is 2^(−level), with the finest level as 0.
        isotropic: Shrink the bands of a level as one vector. The weights are then per level.
        couple_channels: Shrink the channels as one vector, so that they share their edges.
        nu: The weight ν of the quadratic term.

    Examples:
        >>> import torch, torch_admm as ta
        >>> prior = ta.Framelet("haar", levels=2)
        >>> prior(torch.rand(1, 3, 16, 16)).shape  # three bands a level, and the low-pass one
        torch.Size([1, 7, 3, 16, 16])
    """

    weights: Tensor

    def __init__(
        self,
        kind: str = "linear",
        levels: int = 1,
        *,
        weights: Tensor | Sequence[float] | None = None,
        isotropic: bool = False,
        couple_channels: bool = False,
        nu: float = 1e-3,
    ) -> None:
        super().__init__(nu, couple_channels=couple_channels)
        self.kind = checks.choice("kind", kind, FILTERS)
        self.levels = checks.count("levels", levels)
        self.isotropic = bool(isotropic)
        if weights is None:
            weights = 0.5 ** torch.arange(self.levels)
        weights = checks.real_tensor("weights", weights)
        checks.finite("weights", weights)
        if weights.ndim != 1 or (readable(weights) and (weights < 0).any()):
            raise ValueError(f"weights must be a flat list of values ≥ 0, got {weights.tolist()}")
        checks.hold(self, "weights", weights)

    def forward(self, x: Tensor) -> Tensor:
        high: list[Tensor] = []
        for level in range(self.levels):
            bands = [x]
            for axis in range(2, x.ndim):
                bands = [
                    _correlate(band, taps, 2**level, axis)
                    for band in bands
                    for taps in FILTERS[self.kind]
                ]
            x = bands[0]
            high += bands[1:]
        return torch.stack([*high, x], 1)

    def adjoint(self, y: Tensor) -> Tensor:
        filters, detail = FILTERS[self.kind], self._per_level(y.ndim - 3)
        *high, x = y.unbind(1)
        for level in reversed(range(self.levels)):
            bands = [x, *high[level * detail : (level + 1) * detail]]
            for axis in reversed(range(2, x.ndim)):
                parts = [
                    _correlate(band, filters[index % len(filters)], -(2**level), axis)
                    for index, band in enumerate(bands)
                ]
                bands = [
                    sum(parts[start + 1 : start + len(filters)], parts[start])
                    for start in range(0, len(parts), len(filters))
                ]
            x = bands[0]
        return x

    def symbol(self, x: Tensor) -> Tensor | float:
        return 1.0

    def _per_level(self, rank: int) -> int:
        return len(FILTERS[self.kind]) ** rank - 1

    def _bands(self, rank: int) -> tuple[Band, ...]:
        low: Taps = UNIT
        bands: list[Band] = []
        for level in range(self.levels):
            cascades = [_cascade(low, taps, 2**level) for taps in FILTERS[self.kind]]
            bands += list(itertools.product(cascades, repeat=rank))[1:]
            low = cascades[0]
        return (*bands, (low,) * rank)

    def _groups(self, rank: int) -> tuple[int, ...]:
        detail = self._per_level(rank)
        return (
            (detail,) * self.levels + (1,) if self.isotropic else (1,) * (detail * self.levels + 1)
        )

    def _weights(self, rank: int, like: Tensor) -> Tensor:
        wanted, given = len(self._groups(rank)) - 1, self.weights.shape[0]
        if given not in (self.levels, wanted):
            per_band = f" or {wanted}, one per high-pass band" if wanted != self.levels else ""
            raise ValueError(
                f"weights must have {self.levels} value(s), one per level{per_band}, got {given}"
            )
        # An optimiser may step below zero, where f would no longer be convex.
        weights = kept_within(self.weights.to(like), 0.0, _LARGEST_WEIGHT)
        weights = weights[:, None].expand(-1, wanted // given)
        return torch.cat([weights.flatten(), like.new_zeros(1)])

    def _stencil(self, x: Tensor) -> Stencil | None:
        stencil, usual = super()._stencil(x), (self.kind, self.levels, x.ndim) == ("linear", 1, 4)
        if stencil is None or stencil.couple_channels or not usual:
            return stencil
        return stencil._replace(kind=FRAMELET)

    def extra_repr(self) -> str:
        return (
            f"{self.kind!r}, levels={self.levels}, isotropic={self.isotropic}, "
            f"couple_channels={self.couple_channels}, nu={self.nu}"
        )


def _correlate(x: Tensor, taps: Taps, dilation: int, axis: int) -> Tensor:
    moved = [x.roll(-offset * dilation, axis) if offset else x for offset, _ in taps]
    result = moved[0] * taps[0][1]
    for part, (_, coefficient) in zip(moved[1:], taps[1:], strict=True):
        result = result.add(part, alpha=coefficient)
    return result


def _cascade(first: Taps, second: Taps, dilation: int) -> Taps:
    merged: dict[int, float] = {}
    for (offset, value), (step, factor) in itertools.product(first, second):
        merged[offset + dilation * step] = merged.get(offset + dilation * step, 0) + value * factor
    return tuple(sorted(merged.items()))
