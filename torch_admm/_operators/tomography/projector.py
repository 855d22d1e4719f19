"""The sums along a scanner's rays and their transpose, by the fastest way that fits in memory.

Plain torch serves any device. On the CPU a small scanner keeps two sparse matrices, and a large one
takes a Numba kernel. All three have the same weights.
"""

import functools
import json
import warnings
import weakref
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..._common.tensors import without_autocast
from .geometry import MARGIN, Geometry

# Crossings of a ray with a line. The two matrices of so many take about 0.35 GB in float32.
_MOST_STORED = 13_000_000
# Values in one operation: those that stay in a CPU's cache, and those that keep a GPU busy.
_CPU_CHUNK, _CHUNK = 2**18, 2**24


class Projector:
    """This holds what has been built for one geometry, for as long as an operator holds it."""

    def __init__(self, name: str, *, stores: bool) -> None:
        angles, shape, *rest = json.loads(name)
        # A compiled graph can hold a string, and finds the projector by it.
        self.name, self.geometry = name, Geometry(tuple(angles), tuple(shape), *rest)
        self._rays = self.geometry.rays()
        self._stores = stores and self._rays.shape[1] * self.geometry.side <= _MOST_STORED
        self._built: dict[tuple[Any, ...], Tensor] = {}

    def product(self, values: Tensor, adjoint: bool) -> Tensor:
        """Take real (..., H, W) to (..., views, detectors), or back."""
        geometry, planes = self.geometry, values.detach().resolve_neg().flatten(0, -3)
        if planes.is_cpu and self._stores:
            result = self._by_matrix(planes.flatten(1), adjoint)
        else:
            given = planes.flatten(1) if adjoint else geometry.as_lines(planes)
            if planes.is_cpu and (traced := _kernel()) is not None:
                result = traced(self._rays, geometry.side, given, adjoint=adjoint)
            else:
                result = (self._spread if adjoint else self._summed)(given)
            result = geometry.from_lines(result) if adjoint else result
        shape = geometry.shape if adjoint else geometry.sinogram
        return result.contiguous().view(*values.shape[:-2], *shape)

    def _by_matrix(self, planes: Tensor, adjoint: bool) -> Tensor:
        matrix = self._matrix(planes.dtype, adjoint)
        return matrix @ planes[0].contiguous() if len(planes) == 1 else (matrix @ planes.T).T

    def _summed(self, lines: Tensor) -> Tensor:
        slopes, sums = lines.diff(), []
        for rays in self._in_chunks(lines):
            index, share = self.geometry.crossings(rays)
            before, slope = (
                each.gather(1, index.flatten().expand(len(lines), -1)) for each in (lines, slopes)
            )
            crossed = before.addcmul_(slope, share.flatten()).unflatten(1, index.shape)
            sums.append(crossed.sum(2) * rays[2])
        return torch.cat(sums, 1)

    def _spread(self, sums: Tensor) -> Tensor:
        side, chunks = self.geometry.side, self._in_chunks(sums)
        whole, after = sums.new_zeros((2, len(sums), 2 * side * (side + MARGIN)))
        for rays, part in zip(chunks, sums.split(chunks[0].shape[1], 1), strict=True):
            index, share = self.geometry.crossings(rays)
            index, value = index.flatten().expand(len(sums), -1), (part * rays[2])[..., None]
            whole.scatter_add_(1, index, value.expand(-1, -1, side).flatten(1))
            after.scatter_add_(1, index, (value * share).flatten(1))
        return whole - after + after.roll(1, 1)

    def _in_chunks(self, planes: Tensor) -> tuple[Tensor, ...]:
        if (key := (planes.dtype, planes.device)) not in self._built:
            self._built[key] = torch.from_numpy(self._rays).to(planes.dtype).to(planes.device)
        values = _CPU_CHUNK if planes.is_cpu else _CHUNK
        return self._built[key].split(max(values // (len(planes) * self.geometry.side), 1), 1)

    def _matrix(self, dtype: torch.dtype, adjoint: bool) -> Tensor:
        if (dtype, adjoint) not in self._built:
            parts = _transposed(self._matrix(dtype, False)) if adjoint else self._rows(dtype)
            with warnings.catch_warnings(action="ignore"):  # Torch calls this layout a beta.
                self._built[dtype, adjoint] = torch.sparse_csr_tensor(*parts)
        return self._built[dtype, adjoint]

    def _rows(self, dtype: torch.dtype) -> tuple[Any, ...]:
        geometry, pixels = self.geometry, self.geometry.shape[0] * self.geometry.shape[1]
        # With indices of 32 bits, a product takes under half the time.
        numbers = torch.arange(1, pixels + 1, dtype=torch.int32, device="cpu")
        pixel_at = geometry.as_lines(numbers.view(1, *geometry.shape))[0] - 1
        pairs, rows = torch.stack([pixel_at[:-1], pixel_at[1:]], 1), []
        for rays in torch.from_numpy(self._rays).split(max(_CPU_CHUNK // geometry.side, 1), 1):
            index, share = geometry.crossings(rays)
            after, length = share.to(dtype), rays[2, :, None, None].to(dtype)
            weights = torch.stack([1 - after, after], 2).mul_(length).flatten(1).numpy()
            columns = pairs.index_select(0, index.flatten()).view(weights.shape).numpy()
            kept = (columns >= 0) & (weights > 0)
            rows.append([*map(torch.from_numpy, (kept.sum(1), columns[kept], weights[kept]))])
        counts, *entries = map(torch.cat, zip(*rows, strict=True))
        starts = torch.cat([counts.new_zeros(1), counts.cumsum(0)]).int()
        return starts, *entries, (len(counts), pixels)


def _transposed(matrix: Tensor) -> tuple[Any, ...]:
    from scipy import sparse  # It takes a moment to import, and transposes faster than torch.

    parts = matrix.values(), matrix.col_indices(), matrix.crow_indices()
    turned = sparse.csr_array(tuple(part.numpy() for part in parts), matrix.shape).T.tocsr()
    return *map(torch.from_numpy, (turned.indptr, turned.indices, turned.data)), turned.shape


@functools.cache
def _kernel() -> Callable[..., Tensor] | None:
    try:
        from . import kernel
    except (ImportError, OSError):
        return None
    return kernel.traced if kernel.IS_COMPILED else None


_held: weakref.WeakValueDictionary[str, Projector] = weakref.WeakValueDictionary()


def projector_named(name: str) -> Projector:
    """Return the one projector that all operators of a geometry share."""
    return _held.get(name) or _held.setdefault(name, Projector(name, stores=True))


def projected(values: Tensor, name: str, adjoint: bool) -> Tensor:
    """Apply a named projector or its transpose to real values, with derivatives of any order."""
    # A compiler cannot follow a `jvp`.
    apply = torch.ops.torch_admm.project if torch.compiler.is_compiling() else _Projection.apply
    return apply(values, name, adjoint)


class _Projection(torch.autograd.Function):
    @staticmethod
    def forward(values: Tensor, name: str, adjoint: bool) -> Tensor:
        return torch.ops.torch_admm.project(values, name, adjoint)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, str, bool], output: Tensor) -> None:
        _, ctx.geometry, ctx.adjoint = inputs
        ctx.projector = _held.get(ctx.geometry)  # The operator may be gone by the backward pass.

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return projected(gradient, ctx.geometry, not ctx.adjoint), None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: None) -> Tensor:
        return projected(tangent, ctx.geometry, ctx.adjoint)

    @staticmethod
    def vmap(info: Any, in_dims: Any, values: Tensor, name: str, adjoint: bool) -> Any:
        return projected(values.movedim(in_dims[0], 0), name, adjoint), 0


def _project(values: Tensor, name: str, adjoint: bool) -> Tensor:
    if not values.numel():
        return _blank(values, name, adjoint)
    # An exported graph has no operator that would keep the matrices.
    projector = _held.get(name) or Projector(name, stores=False)
    with without_autocast(values):
        return projector.product(values, adjoint)


def _blank(values: Tensor, name: str, adjoint: bool) -> Tensor:
    geometry = Geometry(*json.loads(name))
    return values.new_empty(*values.shape[:-2], *(geometry.shape if adjoint else geometry.sinogram))


torch.library.define("torch_admm::project", "(Tensor values, str name, bool adjoint) -> Tensor")
torch.library.impl("torch_admm::project", "default", _project)
torch.library.register_fake("torch_admm::project", _blank)
torch.library.register_autograd(
    "torch_admm::project", _Projection.backward, setup_context=_Projection.setup_context
)
