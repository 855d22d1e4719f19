"""The Fourier sum at any points and its adjoint, with gradients to the values and the points.

The sum is read from a finer FFT through a Kaiser-Bessel window, whose blur is divided out before.
Images are (B, C, *shape), points (B or 1, M, axes) and samples (B, C, M).
"""

import functools
import importlib
import importlib.util
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from .._common import fourier
from .._common.devices import best_dtype
from .._common.sizes import fast_length
from .._common.tensors import without_autocast


class _Window(NamedTuple):
    """A window has `width` taps on a grid that is `finer` times as fine. That leaves `error`."""

    finer: float
    width: int
    error: float

    @property
    def beta(self) -> float:
        """Return the shape that leaves the least aliasing (Beatty, Nishimura and Pauly, 2005)."""
        return math.pi * math.sqrt((self.width * (1 - 0.5 / self.finer)) ** 2 - 0.8)

    @property
    def unit(self) -> float:
        """Return a factor that keeps the window under 1, and its products within float32."""
        return math.exp(-self.beta)

    def grid(self, shape: Sequence[int]) -> list[int]:
        return [fast_length(math.ceil(self.finer * length)) for length in shape]


_WINDOWS = {torch.complex64: _Window(1.5, 6, 1e-4), torch.complex128: _Window(2.0, 12, 1e-10)}
# Values in one operation: those that stay in a CPU's cache, and those that keep a GPU busy.
_CPU_CHUNK, _CHUNK = 2**20, 2**25
# Along a longer axis, FINUFFT loses the places of the points in float32.
_LONGEST_AXIS = 2048
# FINUFFT's FFT is fastest on this grid, which is too coarse for float64.
_COARSE = 1.25


def fourier_sum(values: Tensor, points: Tensor, shape: Sequence[int], adjoint: bool) -> Tensor:
    """Return Σ x[n]·exp(−i ω·(n − shape // 2)) at each point ω, or the adjoint of that."""
    # A compiler cannot follow a `jvp`.
    apply = torch.ops.torch_admm.fourier_sum if torch.compiler.is_compiling() else _Sum.apply
    return apply(values, points, list(shape), adjoint)


class _Sum(torch.autograd.Function):
    @staticmethod
    def forward(values: Tensor, points: Tensor, shape: list[int], adjoint: bool) -> Tensor:
        return torch.ops.torch_admm.fourier_sum(values, points, shape, adjoint)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        values, points, ctx.shape, ctx.adjoint = inputs
        ctx.save_for_backward(values if points.requires_grad else None, points)
        ctx.save_for_forward(values, points)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        (values, points), of_values, of_points = ctx.saved_tensors, None, None
        if ctx.needs_input_grad[0]:
            of_values = fourier_sum(gradient, points, ctx.shape, not ctx.adjoint)
        if ctx.needs_input_grad[1]:
            image, samples = (gradient, values) if ctx.adjoint else (values, gradient)
            slopes = [
                (samples.conj() * fourier_sum(image * n, points, ctx.shape, False)).imag.sum(1)
                for n in _places(ctx.shape, image)
            ]
            of_points = torch.stack(slopes, -1).sum_to_size(points.shape).to(points.dtype)
        return of_values, of_points, None, None

    @staticmethod
    def jvp(ctx: Any, of_values: Tensor, of_points: Tensor, *_: None) -> Tensor:
        values, points = ctx.saved_tensors
        again = functools.partial(fourier_sum, points=points, shape=ctx.shape, adjoint=ctx.adjoint)
        tangent = again(of_values)
        for n, move in zip(_places(ctx.shape, values), of_points.unbind(-1), strict=True):
            turn = 1j * move[:, None].to(values.real.dtype)
            tangent = tangent + (
                n * again(turn * values) if ctx.adjoint else -turn * again(n * values)
            )
        return tangent

    @staticmethod
    def vmap(info: Any, in_dims: Any, values: Tensor, points: Tensor, *rest: Any) -> Any:
        values, points = (
            each.expand(info.batch_size, *each.shape) if axis is None else each.movedim(axis, 0)
            for each, axis in zip((values, points), in_dims, strict=False)
        )
        points = points.expand(-1, values.shape[1], -1, -1)
        result = fourier_sum(values.flatten(0, 1), points.flatten(0, 1), *rest)
        return result.unflatten(0, values.shape[:2]), 0


def _places(shape: Sequence[int], like: Tensor) -> list[Tensor]:
    """Return the place of each pixel along each axis, counted from the middle."""
    return [
        (torch.arange(n, dtype=like.real.dtype, device=like.device) - n // 2).view(
            n, *[1] * (len(shape) - 1 - axis)
        )
        for axis, n in enumerate(shape)
    ]


def _sum(values: Tensor, points: Tensor, shape: list[int], adjoint: bool) -> Tensor:
    if not values.numel():
        return _blank(values, points, shape, adjoint)
    values, points = values.detach().resolve_conj().resolve_neg(), points.detach()
    # NaN would make FINUFFT write out of bounds, and its threads add up in any order.
    suits = values.is_cpu and max(shape) <= _LONGEST_AXIS and bool(points.isfinite().all())
    if suits and not torch.are_deterministic_algorithms_enabled() and _has_finufft():
        parts = zip(values.chunk(len(points)), points, strict=True)
        return torch.cat([_by_finufft(part, its, shape, adjoint) for part, its in parts])
    with without_autocast(values):
        return (_spread if adjoint else _read)(values, points, shape).contiguous()


def _blank(values: Tensor, points: Tensor, shape: list[int], adjoint: bool) -> Tensor:
    return values.new_empty(*values.shape[:2], *(shape if adjoint else points.shape[1:2]))


@functools.cache
def _has_finufft() -> bool:
    return importlib.util.find_spec("finufft") is not None


def _by_finufft(values: Tensor, points: Tensor, shape: list[int], adjoint: bool) -> Tensor:
    given, window = values.flatten(0, 1).contiguous().numpy(), _WINDOWS[values.dtype]
    plan = importlib.import_module("finufft").Plan(
        *(1 if adjoint else 2, tuple(shape), len(given), window.error),
        dtype=given.dtype,
        nthreads=torch.get_num_threads(),
        upsampfac=_COARSE if given.dtype == np.complex64 else window.finer,
    )
    plan.setpts(*points.T.to(values.real.dtype).contiguous().numpy())
    result = _blank(values, points[None], shape, adjoint)
    plan.execute(given, out=result.flatten(0, 1).numpy())
    return result


def _read(images: Tensor, points: Tensor, shape: list[int]) -> Tensor:
    window = _WINDOWS[images.dtype]
    sharpened = images * _sharpening(window, shape, images)
    spectra = fourier.fft(fourier.centred(sharpened, window.grid(shape)))
    # The images that share their points lie side by side, so each tap is looked up once.
    planes = spectra.reshape(len(points), -1, math.prod(spectra.shape[2:]))
    table = torch.view_as_real(planes.mT.contiguous()).flatten(2).flatten(0, 1)
    parts = [
        F.embedding_bag(index, table, mode="sum", per_sample_weights=weights)
        for index, weights in _taps(window, points, shape, table)
    ]
    samples = torch.view_as_complex(torch.cat(parts).view(*points.shape[:2], -1, 2))
    return samples.mT.reshape(*images.shape[:2], -1)


def _spread(samples: Tensor, points: Tensor, shape: list[int]) -> Tensor:
    window = _WINDOWS[samples.dtype]
    planes = samples.reshape(len(points), -1, points.shape[1]).mT.contiguous()
    rows, grid, done = torch.view_as_real(planes).flatten(2).flatten(0, 1), window.grid(shape), 0
    table = rows.new_zeros(len(points) * math.prod(grid), rows.shape[1])
    for index, weights in _taps(window, points, shape, table):
        shares = (weights[..., None] * rows[done : done + len(index), None]).flatten(0, 1)
        table.scatter_add_(0, index.view(-1, 1).expand_as(shares), shares)
        done += len(index)
    images = torch.view_as_complex(table.view(len(points), math.prod(grid), -1, 2))
    images = images.mT.reshape(*samples.shape[:2], *grid).contiguous()
    images = torch.fft.ifftn(images, dim=fourier.axes(images), norm="forward")
    images = images.roll([length // 2 for length in shape], fourier.axes(images))
    return fourier.crop(images, shape) * _sharpening(window, shape, samples)


def _taps(
    window: _Window, points: Tensor, shape: list[int], table: Tensor
) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield the rows of the table that each of some points reads, and their weights."""
    width, device, grid = window.width, table.device, window.grid(shape)
    values = (_CPU_CHUNK if table.is_cpu else _CHUNK) // (width ** len(shape) * table.shape[1])
    every = points.flatten(0, 1).to(best_dtype(torch.float64, device))
    offsets, starts, weights = torch.arange(width, device=device), [], []
    for along, size in zip(every.unbind(1), grid, strict=True):
        place = along * (size / (2 * math.pi))
        first = (place - width / 2).ceil()
        distance = ((first - place).to(table.dtype)[:, None] + offsets) * (2 / width)
        height = (1 - distance.square()).clamp(min=0).sqrt()
        weights.append(torch.i0(window.beta * height) * window.unit)
        starts.append((first.long()[:, None] + offsets) % size)
    owners = torch.arange(len(every), device=device)[:, None] // points.shape[1]
    for begin in range(0, len(every), count := max(values, 1)):
        part = slice(begin, begin + count)
        index, product = owners[part], weights[0].new_ones(1, 1)
        for start, weight, size in zip(starts, weights, grid, strict=True):
            index = (index[:, :, None] * size + start[part, None]).flatten(1)
            product = (product[:, :, None] * weight[part, None]).flatten(1)
        yield index, product


def _sharpening(window: _Window, shape: list[int], like: Tensor) -> Tensor:
    """Return the factors that undo the window: one over its Fourier transform."""
    factors = like.real.new_ones(())
    for n, size in zip(_places(shape, like), window.grid(shape), strict=True):
        root = (window.beta**2 - (n * (math.pi * window.width / size)).square()).sqrt()
        factors = factors * root / (root.sinh() * (window.width * window.unit))
    return factors


torch.library.define(
    "torch_admm::fourier_sum", "(Tensor values, Tensor points, int[] shape, bool adjoint) -> Tensor"
)
torch.library.impl("torch_admm::fourier_sum", "default", _sum)
torch.library.register_fake("torch_admm::fourier_sum", _blank)
torch.library.register_autograd(
    "torch_admm::fourier_sum", _Sum.backward, setup_context=_Sum.setup_context
)
