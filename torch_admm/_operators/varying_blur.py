"""A blur that differs from place to place.

A is applied exactly, by FFTs of overlapping windows. The x-update has no closed form. But within a
small window the blur is nearly a convolution, so a division in each window's spectrum nearly solves
it, and one to four steps of conjugate gradients do the rest. Gradients pass through those steps.
"""

import functools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._common import checks, fourier
from .._common.field import Field, FieldFilter, Nodes
from .._common.tensors import in_working_precision, readable, total
from .._systems.varying import USUAL_BUDGET
from . import scattered
from .base import Operator, Structure
from .blur import Blur
from .convolution import Convolution, check_values, checked_boundary, like_scene

# Along each axis of a grid that is built from scattered places, by the number of axes.
_USUAL_NODES = {1: 17, 2: 9, 3: 5}


class VaryingBlur(Convolution):
    """Spreads each point of x by the PSF of its own place.

    The PSFs belong to the nodes of an even grid, whose outer nodes are the frame's corner pixels.
    Between nodes they mix linearly: Ax = Σₖ psfₖ ∗ (wₖ·x), where wₖ falls from 1 at node k to 0
    at its neighbours. Outside the frame, the outer PSFs hold.

    Args:
        psfs: (*nodes, *size), such as (rows, columns, height, width), or the same after
            (B or 1, C or 1). One node along an axis means no change along it, so a PSF that
            varies with depth alone is (planes, 1, 1, *size). They are used as given, each with
            its centre at `size // 2`. Pass an `nn.Parameter` to learn them.
        boundary: `None`, "periodic" or "unknown", as for `Blur`. `deconvolve` goes by its own.

    Examples:
        >>> import torch, torch_admm as ta
        >>> widths = torch.tensor([[0.6], [1.0], [2.0]])
        >>> tilt = ta.VaryingBlur(ta.psf.gaussian(11, widths))  # 3 rows and 1 column of PSFs
        >>> ta.ADMM(tilt)(tilt(torch.rand(2, 3, 48, 48)), sigma=0.01).shape
        torch.Size([2, 3, 48, 48])
    """

    psfs: Tensor
    # For a tile of a larger frame: where the nodes of that frame lie.
    _nodes: Sequence[Nodes] | None = None

    def __init__(self, psfs: Any, boundary: str | None = None) -> None:
        super().__init__()
        self.boundary = checked_boundary(boundary)
        checks.hold(self, "psfs", checks.real_tensor("psfs", psfs))
        if self.psfs.ndim not in (2, 4, 6, 8) or 0 in self.psfs.shape[1:]:
            raise ValueError(
                "psfs must have an axis of nodes and an axis of pixels for each of 1 to 3 spatial "
                f"axes, such as (rows, columns, height, width), got {tuple(self.psfs.shape)}; give "
                "an axis of length 1 where they do not vary, as in psfs[:, None]"
            )
        check_values("psfs", self.psfs, self.psfs[None])

    @classmethod
    def from_places(
        cls,
        psfs: Any,
        places: Any,
        shape: Sequence[int],
        *,
        nodes: int | Sequence[int] | None = None,
        degree: int | None = None,
        boundary: str | None = None,
    ) -> "VaryingBlur":
        """Make the grid that PSFs at scattered places imply, such as those of stars.

        Args:
            psfs: (N, *size), or (N, C, *size) with one for each channel.
            places: (N, axes), in pixels of the frame, in the order of its axes.
            shape: The frame's spatial shape.
            nodes: How many along all axes, or along each. The default is 9 for an image.
            degree: Fit a polynomial of this degree over the frame, which averages out the noise
                of measured PSFs. By default a thin-plate spline passes through them all.
        """
        psfs, where = checks.real_tensor("psfs", psfs), checks.real_tensor("places", places)
        shape = checks.shape("shape", shape)
        rank, where = len(shape), where.detach().cpu().double()
        where = where[:, None] if where.ndim == 1 else where
        if where.shape != (len(psfs), rank) or psfs.ndim - rank not in (1, 2) or not len(psfs):
            raise ValueError(
                f"psfs must be (N, *size) and places (N, {rank}) for a frame of shape {shape}, got "
                f"{tuple(psfs.shape)} and {tuple(where.shape)}; give one place for each PSF"
            )
        if not ((where >= -1) & (where <= torch.tensor(shape, device="cpu"))).all():
            raise ValueError(
                f"places must lie in the frame, of shape {shape}, got {where.amin(0).tolist()} to "
                f"{where.amax(0).tolist()}; give them in pixels, with the row before the column"
            )
        nodes = _USUAL_NODES[rank] if nodes is None else nodes
        counts = checks.shape(
            "nodes", nodes if isinstance(nodes, Sequence) else [nodes] * rank, rank
        )
        degree = degree and checks.count("degree", degree)
        weights = scattered.weights_on_grid(where.numpy(), shape, counts, degree)
        grid = torch.tensordot(torch.from_numpy(weights).to(psfs), psfs, 1)
        if (psfs >= 0).all():
            # Beyond the outermost places the curve goes on, and may dip under zero.
            axes, kept = tuple(range(-rank, 0)), grid.clamp(min=0)
            grid = kept * (grid.sum(axes, keepdim=True) / kept.sum(axes, keepdim=True))
        return cls(grid if psfs.ndim == rank + 1 else grid.movedim(rank, 0)[None], boundary)

    def forward(self, x: Tensor) -> Tensor:
        checks.signal("x", x)
        return self._boundary(x, "x").forward(x, functools.partial(self._filter, self._kernels(x)))

    def adjoint(self, y: Tensor) -> Tensor:
        checks.signal("y", y)
        blur = functools.partial(self._filter, self._kernels(y), adjoint=True)
        return self._boundary(y, "b").adjoint(y, blur)

    def extra_repr(self) -> str:
        return f"psfs={tuple(self.psfs.shape)}, boundary={self.boundary!r}"

    def check_measurements(self, b: Any) -> None:
        checks.signal("b", b)
        check_values("psfs", self.psfs, self._kernels(in_working_precision(b)).flatten(0, 1))
        self._boundary(b, "b").check(b)

    def structure(self, b: Tensor) -> Structure:
        psfs = self._kernels(b)
        spectra = torch.fft.rfftn(psfs, dim=tuple(range(2 - b.ndim, 0)))
        norm = fourier.power(spectra).flatten(1).amax(1).sqrt()
        # A harmonic mean over the nodes that are not dark, for the most blurred have most error.
        each = psfs.flatten(b.ndim).square().sum(-1).mean(1).flatten(1)
        mean = total(each > 0) / total(torch.where(each > 0, 1 / each.clamp(min=1e-30), 0))
        return Structure(
            x=like_scene(b, self._boundary(b, "b")),
            measured=True,
            norm=norm,
            sharpness=mean / norm.square(),
            ill_conditioned=True,
            wraps=self._wraps,
            shared=psfs.shape[0] == 1,
            cg=USUAL_BUDGET,
        )

    def symbol(self, x: Tensor) -> Tensor:
        return self._field(x, x.shape[2:]).mean_power(x.shape[2:], x.shape[2:])

    def x_update(self, b: Tensor, x: Tensor, symbol: Tensor | None) -> Field:
        return self._field(b, b.shape[2:])

    def _psf_size(self, rank: int) -> tuple[int, ...]:
        return tuple(self.psfs.shape[-rank:])

    def _kernels(self, x: Tensor) -> Tensor:
        """Return the PSFs as (B or 1, C or 1, *nodes, *size), in the dtype of x."""
        rank = x.ndim - 2
        for axis in fourier.axes(x) if torch.compiler.is_dynamo_compiling() else ():
            torch._dynamo.mark_static(x, axis)  # The windows depend on the size.
        psfs = self.psfs[None, None] if self.psfs.ndim == 2 * rank else self.psfs
        if psfs.ndim != 2 * rank + 2 or any(psfs.shape[i] not in (1, x.shape[i]) for i in (0, 1)):
            raise ValueError(
                f"psfs must be (*nodes, *size) with {2 * rank} axes, alone or after (B or 1, C or "
                f"1), for data of shape (B, C, *spatial) = {tuple(x.shape)}, got "
                f"{tuple(self.psfs.shape)}; give an axis of length 1 where they do not vary"
            )
        return psfs.to(x)

    def _field(self, like: Tensor, frame: Sequence[int]) -> Field:
        psfs = self._kernels(like)
        return Field(psfs, self._nodes or list(map(Nodes, psfs.shape[2 : like.ndim], frame)))

    def _filter(self, psfs: Tensor, x: Tensor, *, adjoint: bool = False) -> Tensor:
        """Blur a scene as if it were periodic."""
        if x.shape[0] == 0:
            return x * psfs.sum()
        scene, overhang = in_working_precision(x), self._overhang(x.ndim - 2)
        field = self._field(
            scene, [n - more for n, more in zip(x.shape[2:], overhang, strict=True)]
        )
        if self.boundary == "unknown":
            field = field.moved([more // 2 for more in overhang])
        blur = FieldFilter(field, x.shape[2:], [range(length) for length in x.shape[2:]])
        return (blur.adjoint if adjoint else blur.forward)(scene).to(x.dtype)

    def _simplified(self, b: Tensor) -> Operator:
        """Return the same map as a `Blur`, if all nodes have the same PSF."""
        psfs = self._kernels(b.new_empty(b.shape[:2] + (0,) * (b.ndim - 2), dtype=self.psfs.dtype))
        if psfs.requires_grad or not readable(psfs):
            return self
        psfs = psfs.flatten(2, b.ndim - 1)
        return Blur(psfs[:, :, 0], self.boundary) if (psfs == psfs[:, :, :1]).all() else self

    def _typical_psf(self, b: Tensor) -> Tensor:
        return self._field(b, b.shape[2:]).typical(b.shape[2:])
