"""Hands tensors to the kernels. Outputs must be contiguous, for they are written in place."""

import functools
import itertools
from collections.abc import Sequence

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from . import shrink, shrink_backward, spectral
from .stencil import UNIT, Stencil
from .threads import spread


def _array(values: Tensor) -> Array:
    return values.contiguous().numpy(force=True)


def _volume(spatial: Sequence[int]) -> tuple[int, int, int]:
    """(depth, height, width). Threads share out the depth, so an image's rows go there."""
    return (*spatial[:-1], 1, 1)[0], (*spatial[:-1], 1, 1)[1], spatial[-1]


@functools.lru_cache(maxsize=64)
def tables(stencil: Stencil, spatial: tuple[int, ...], box: float | None) -> tuple[Array, Array]:
    """The layout that `rows` describes. `box` is the gain of the band that carries the bounds."""
    bands = list(stencil.bands)
    groups = [group for group, size in enumerate(stencil.groups) for _ in range(size)]
    if box is not None:
        bands.append((*[UNIT] * (len(spatial) - 1), ((0, box),)))
        groups.append(len(stencil.groups))

    taps: list[tuple[int, int, int, float]] = []

    @functools.cache
    def place(entries: tuple[tuple[int, int, int, float], ...]) -> tuple[int, int]:
        first = 1 + len(bands) + len(taps)
        taps.extend([*entries, *[(*entries[0][:3], 0.0)] * (-len(entries) % 3)])
        return first, 1 + len(bands) + len(taps)

    headers = []
    for band, group in zip(bands, groups, strict=True):
        across = itertools.product(*(*band[:-1], UNIT, UNIT)[:2])
        column = place(tuple((dz, dy, 0, u * v) for (dz, u), (dy, v) in across))
        headers.append([*column, *place(tuple((0, 0, dx, u) for dx, u in band[-1])), group])

    depth, height, _ = _volume(spatial)
    reach = max(tap[0] for tap in taps) - min(tap[0] for tap in taps)
    slabs = max(1, depth // max(reach, 16 // height, 4) // 2 * 2)
    halo = max(abs(tap[2]) for tap in taps)
    summary = [len(bands), halo, slabs, stencil.couple_channels, box is not None]
    table = np.array([summary, *headers, *[[*tap[:3], 0, 0] for tap in taps]], np.int64)
    return table, np.array([0.0] * (1 + len(bands)) + [tap[3] for tap in taps])


class PriorKernel:
    """The y- and μ-updates for x of one shape."""

    def __init__(
        self,
        shape: Sequence[int],
        tables: tuple[Array, Array],
        weights: Tensor,
        nu: Tensor,
        constants: Sequence[float],
    ) -> None:
        table, coefficients = tables
        self.real = _array(nu).dtype
        self.x_shape = (*shape[:2], *_volume(shape[2:]))
        self.y_shape = (shape[0], int(table[0, 0]), *self.x_shape[1:])
        self.slabs = (*shape[:2], int(table[0, 2]))
        numbers = np.array(constants, self.real)
        self.fixed = (_array(nu), _array(weights), numbers, table, coefficients.astype(self.real))

    def _inputs(self, x: Tensor, y: Tensor, mu: Tensor, *rho: Tensor) -> tuple[Array, ...]:
        return (self._x(x), self._y(y), self._y(mu), *map(_array, rho), *self.fixed)

    def _x(self, values: Tensor) -> Array:
        return _array(values).reshape(self.x_shape)

    def _y(self, values: Tensor) -> Array:
        return _array(values).reshape(-1, *self.y_shape[1:])

    def forward(self, *tensors: Tensor) -> tuple[Tensor, Tensor]:
        """From x, y, μ, ρ₂ and the next ρ₂ into y, μ and q. Returns ‖Wx − y‖² and ‖Δy‖²."""
        *inputs, y, mu, q = tensors
        norms = np.zeros((2, *self.slabs))
        arrays = (*self._inputs(*inputs), self._y(y), self._y(mu), self._x(q.zero_()), norms)
        spread(shrink.forward, shrink.forward_parallel, y.numel(), *arrays)
        s, dy = norms.sum((2, 3)).astype(self.real)
        return torch.from_numpy(s), torch.from_numpy(dy)

    def backward(self, *tensors: Tensor) -> Tensor:
        """From the inputs of `forward` and the gradients of y, μ and q into those of x, y and μ.

        Returns the gradients of ρ₂, the next ρ₂, ν and each weight, as (B, 3 + groups).
        """
        *inputs, dnew_y, dnew_mu, dq, dx, dy, dmu = tensors
        sums = np.zeros((*self.slabs, 3 + self.fixed[1].size))
        arrays = (*self._inputs(*inputs), self._y(dnew_y), self._y(dnew_mu), self._x(dq))
        arrays += (self._x(dx.zero_()), self._y(dy), self._y(dmu), sums)
        spread(shrink_backward.backward, shrink_backward.backward_parallel, dmu.numel(), *arrays)
        return torch.from_numpy(sums.sum((1, 2)).astype(self.real))


class DataKernel:
    """The x- and λ-updates for one b and H. λ is held unless `ascend`."""

    def __init__(self, b: Tensor, H: Tensor, WtW: Tensor, width: int, ascend: bool) -> None:
        symbol = _array(WtW)
        self.real, self.width, self.ascend = symbol.dtype, width, ascend
        self.size = 2 * b.numel()
        symbol = symbol.reshape(*symbol.shape[:2], -1, symbol.shape[-1])
        self.fixed = (self._spectrum(b), self._spectrum(H), symbol)
        self.rows = (b.shape[0], b.shape[1] * symbol.shape[2])

    def _spectrum(self, values: Tensor) -> Array:
        array = _array(values).view(self.real)
        return array.reshape(*array.shape[:2], -1, array.shape[-1])

    def forward(
        self, Q: Tensor, lam: Tensor, rho1: Tensor, rho2: Tensor, X: Tensor, new_lam: Tensor
    ) -> Tensor:
        """Returns ‖Ax − b‖²."""
        misfits = np.empty(self.rows)
        inputs = (self._spectrum(Q), self._spectrum(lam), *self.fixed, _array(rho1), _array(rho2))
        outputs = (self._spectrum(X), self._spectrum(new_lam), misfits)
        arguments = (*inputs, self.ascend, self.width, *outputs)
        spread(spectral.forward, spectral.forward_parallel, self.size, *arguments)
        return torch.from_numpy(misfits.sum(1).astype(self.real))

    def backward(self, X: Tensor, rho1: Tensor, rho2: Tensor, *gradients: Tensor) -> Tensor:
        """From the gradients of X and λ into those of Q and λ. Returns those of ρ, as (2, B)."""
        drho = np.empty((2, *self.rows))
        inputs = (self._spectrum(X), *self.fixed, _array(rho1), _array(rho2), self.ascend)
        arguments = (*inputs, *map(self._spectrum, gradients), drho)
        spread(spectral.backward, spectral.backward_parallel, self.size, *arguments)
        return torch.from_numpy(drho.sum(2).astype(self.real))
