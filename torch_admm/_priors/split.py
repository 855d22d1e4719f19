"""The constraint Wx = y of one solve: a prior with its ν per sample, and any bounds."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._common import allocation
from .._common.tensors import per_sample, rows_of
from .adaptive import AdaptivePrior, Levels, Memory, Step
from .base import Prior

# Bounds add the rows c·I to W, so their penalty is c²ρ₂.
BOUND_SCALE = 1.0


class Split(NamedTuple):
    """With bounds, W becomes [W; cI] and f gains the indicator of the box; y is then flat.

    An adaptive prior with W = I has its y clipped instead, which leaves its ρ as it was trained.
    A `support` narrows the box to zero wherever it is zero itself.
    """

    prior: Prior
    prox_of_g: Callable[[Tensor, Tensor], Tensor]
    nu: Tensor
    bounds: tuple[float, float] | None
    x_shape: tuple[int, ...]
    y_shape: tuple[int, ...]
    levels: Levels | None = None
    clip: tuple[float, float] | None = None
    # The caller's autocast, which is off for all but the y-update of a network.
    autocast: torch.dtype | None = None
    support: Tensor | None = None

    @staticmethod
    def of(
        prior: Prior,
        x: Tensor,
        nu: Tensor,
        bounds: tuple[float, float] | None,
        support: Tensor | None,
    ) -> "Split":
        if bounds is not None and x.is_complex():
            raise ValueError(
                f"bounds need a real x, got {bounds} for a complex one; leave them out"
            )
        clip = None
        if support is not None and bounds is None:
            bounds = (-math.inf, math.inf)
        if isinstance(prior, AdaptivePrior) and type(prior).forward is AdaptivePrior.forward:
            bounds, clip = None, bounds
        y_shape = prior.coefficient_shape(x)
        return Split(
            prior, prior.prox, nu, bounds, tuple(x.shape[1:]), y_shape, clip=clip, support=support
        )

    def W(self, x: Tensor) -> Tensor:
        if self.bounds is None:
            return self.prior(x)
        return torch.cat([self.prior(x).flatten(1), BOUND_SCALE * x.flatten(1)], 1)

    def Wt(self, y: Tensor) -> Tensor:
        if self.bounds is None:
            return self.prior.adjoint(y)
        y, z = self._parts(y)
        return self.prior.adjoint(y).add(z, alpha=BOUND_SCALE)

    def prox(
        self, v: Tensor, rho: Tensor, k: int, Wx: Tensor, y: Tensor, memory: Memory
    ) -> tuple[Tensor, Memory]:
        """Return the y that minimises f(y) + ρ/2 ‖y − v/ρ‖², and an adaptive prior's memory."""
        if self.bounds is None:
            y, memory = self._prox_of_f(v, rho, k, Wx, y, memory)
            return self._supported(y), memory
        v, z = self._parts(v)
        z = (z / per_sample(rho, z)).clamp(*[BOUND_SCALE * end for end in self.bounds])
        y, memory = self._prox_of_f(v, rho, k, self._parts(Wx)[0], self._parts(y)[0], memory)
        return torch.cat([y.flatten(1), self._supported(z).flatten(1)], 1), memory

    def symbol(self, x: Tensor) -> Tensor | None:
        """Return the symbol of WᵀW: a scalar, or shaped to broadcast against `rfft(x)`."""
        x = x.real
        symbol = self.prior.symbol(x)
        if symbol is None:
            return None
        if not isinstance(symbol, Tensor):
            symbol = x.new_full((), symbol)
        if symbol.ndim:
            grid = (*x.shape[:-1], x.shape[-1] // 2 + 1)
            given = (1,) * (x.ndim - symbol.ndim) + tuple(symbol.shape)
            if len(given) != len(grid) or any(
                size not in (1, wanted) for size, wanted in zip(given, grid, strict=True)
            ):
                raise ValueError(
                    f"prior.symbol must broadcast to {grid}, the grid of torch.fft.rfftn, got "
                    f"shape {tuple(symbol.shape)}"
                )
            symbol = symbol.real.to(x).reshape(given).expand(*given[:2], *grid[2:])
        symbol = symbol.to(x)
        return symbol if self.bounds is None else symbol + BOUND_SCALE**2

    def zeros(self, x: Tensor) -> Tensor:
        """Return the paper's starting value of y and of μ."""
        shape = self.y_shape if self.bounds is None else (sum(self._sizes()),)
        return allocation.zeros((x.shape[0], *shape), x)

    def select(self, rows: Tensor, normal: Callable[[Tensor], Tensor]) -> "Split":
        """Keep some samples, whose AᵀA is `normal`."""
        levels = self.levels and self.levels.select(rows, normal)
        return self._replace(nu=rows_of(self.nu, rows), levels=levels)

    def _prox_of_f(
        self, v: Tensor, rho: Tensor, k: int, Wx: Tensor, y: Tensor, memory: Memory
    ) -> tuple[Tensor, Memory]:
        if self.autocast is not None:
            # Casts that are cached would outlive a step that is recomputed or has no gradient.
            with torch.autocast(v.device.type, self.autocast, cache_enabled=False):
                y, memory = self._replace(autocast=None)._prox_of_f(v, rho, k, Wx, y, memory)
            return y.to(v.dtype), memory
        stiffness = per_sample(rho + self.nu, v)
        if not isinstance(self.prior, AdaptivePrior) or self.levels is None:
            return self.prox_of_g(v / stiffness, stiffness), ()
        done, sigma, scale, sharpness, features, _ = self.levels
        step = Step(done + k, rho + self.nu, sigma, scale, sharpness, Wx, y, memory)
        told = (step,) if features is None else (step, features)
        y, memory = _checked(self.prior.update(v / stiffness, *told), v)
        return (y if self.clip is None else y.clamp(*self.clip)), memory

    def _supported(self, x: Tensor) -> Tensor:
        return x if self.support is None else x * self.support

    def _sizes(self) -> list[int]:
        return [math.prod(shape) for shape in (self.y_shape, self.x_shape)]

    def _parts(self, flat: Tensor) -> tuple[Tensor, Tensor]:
        y, z = flat.split(self._sizes(), 1)
        return y.unflatten(1, self.y_shape), z.unflatten(1, self.x_shape)


def _checked(result: Any, v: Tensor) -> tuple[Tensor, Memory]:
    y, memory = result if isinstance(result, tuple) and len(result) == 2 else (None, None)
    if not isinstance(y, Tensor) or y.shape != v.shape or not isinstance(memory, (tuple, list)):
        got = tuple(y.shape) if isinstance(y, Tensor) else type(result).__name__
        raise ValueError(
            f"prior.update must return (y, memory), with y of shape {tuple(v.shape)} and a tuple "
            f"as memory, got {got} and {type(memory).__name__}; with nothing to keep, return y, ()"
        )
    if not all(isinstance(part, Tensor) and part.shape[:1] == v.shape[:1] for part in memory):
        raise ValueError(
            f"prior.update must remember tensors with a row for each of {v.shape[0]} sample(s), "
            f"got {[getattr(part, 'shape', part) for part in memory]}; expand what they share"
        )
    return y.to(v.dtype), tuple(memory)
