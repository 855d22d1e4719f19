"""A blur that differs from place to place."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._common import checks, fourier
from .._common.field import Field, FieldFilter, Nodes
from .._common.sizes import same
from .._common.tensors import in_working_precision, readable, total
from .._priors import Split
from .._systems import ConjugateGradient, System
from .._systems.varying import USUAL_BUDGET, VaryingSystem
from . import probing, scattered
from .base import Operator
from .blur import Blur
from .convolution import BOUNDARIES, Convolution, check_values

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
        boundary: "periodic" or "unknown", as for `Blur`. `deconvolve` goes by its own.

    Examples:
        >>> import torch, torch_admm as ta
        >>> widths = torch.tensor([[0.6], [1.0], [2.0]])
        >>> tilt = ta.VaryingBlur(ta.psf.gaussian(11, widths))  # 3 rows and 1 column of PSFs
        >>> ta.ADMM(tilt)(tilt(torch.rand(2, 3, 48, 48)), sigma=0.01).shape
        torch.Size([2, 3, 48, 48])
    """

    psfs: Tensor
    _usual_cg = USUAL_BUDGET
    # For a tile of a larger frame: where the nodes of that frame lie.
    _nodes: Sequence[Nodes] | None = None

    def __init__(self, psfs: Any, boundary: str = "periodic") -> None:
        super().__init__()
        self.boundary = checks.choice("boundary", boundary, BOUNDARIES)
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
        boundary: str = "periodic",
    ) -> "VaryingBlur":
        """The grid that PSFs at scattered places imply, such as those of stars or beads.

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
        return self._valid(self._filter(x, adjoint=False))

    def adjoint(self, y: Tensor) -> Tensor:
        checks.signal("y", y)
        return self._filter(self._in_scene(y), adjoint=True)

    def extra_repr(self) -> str:
        return f"psfs={tuple(self.psfs.shape)}, boundary={self.boundary!r}"

    @property
    def _stored(self) -> Tensor:
        return self.psfs

    def _kernels(self, x: Tensor) -> Tensor:
        """As (B or 1, C or 1, *nodes, *size), with the dtype and device of x."""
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

    def _filter(self, x: Tensor, *, adjoint: bool) -> Tensor:
        """On the scene, taken as periodic."""
        scene, psfs = in_working_precision(x), self._kernels(x)
        self._check_fits(x)
        if x.shape[0] == 0:
            return x * psfs.sum()
        field = self._field(scene, self._valid(x).shape[2:])
        if self.boundary == "unknown":
            field = field.moved(self._lead(x))
        blur = FieldFilter(field, x.shape[2:], [range(length) for length in x.shape[2:]])
        return (blur.adjoint if adjoint else blur.forward)(scene).to(x.dtype)

    def _check(self, b: Any) -> None:
        super()._check(b)
        check_values("psfs", self.psfs, self._kernels(in_working_precision(b)).flatten(0, 1))
        if self.boundary == "periodic":
            self._check_fits(b)

    def _plainest(self, b: Tensor) -> Operator:
        psfs = self._kernels(b.new_empty(b.shape[:2] + (0,) * (b.ndim - 2), dtype=self.psfs.dtype))
        if psfs.requires_grad or not readable(psfs):
            return self
        psfs = psfs.flatten(2, b.ndim - 1)
        return Blur(psfs[:, :, 0], self.boundary) if (psfs == psfs[:, :, :1]).all() else self

    def _unevenness(self, b: Tensor) -> Tensor:
        """Where the PSF changes, light piles up or thins out. Each PSF must sum to one."""
        channels = self._kernels(b).shape[1]
        return self(torch.ones_like(self._blank(b[: len(self._kernels(b)), :channels]))) - 1

    def _typical(self, b: Tensor) -> Tensor:
        return self._field(b, b.shape[2:]).typical(b.shape[2:])

    def _gain(self, b: Tensor) -> Tensor:
        spectra = torch.fft.rfftn(self._kernels(b), dim=tuple(range(2 - b.ndim, 0)))
        return fourier.power(spectra).flatten(1).amax(1).sqrt().expand(b.shape[0])

    def _sharpness(self, b: Tensor, norm: Tensor) -> Tensor:
        """A harmonic mean over the nodes, for the most blurred parts have most of the error."""
        each = self._kernels(b).flatten(b.ndim).square().sum(-1).mean(1).flatten(1)
        # A node may be dark, and then has no error to speak of.
        return (
            total(each > 0)
            / total(torch.where(each > 0, 1 / each.clamp(min=1e-30), 0))
            / norm.square()
        )

    def _symbol(self, x: Tensor) -> Tensor:
        return self._field(x, x.shape[2:]).mean_power(x.shape[2:], x.shape[2:])

    def _shared(self) -> bool:
        # Four axes may be those of a batch of signals, and six those of a batch of images.
        return self.psfs.shape[0] == 1 or self.psfs.ndim == 2

    def _system(
        self, b: Tensor, x: Tensor, split: Split, norm: Tensor, cg: ConjugateGradient
    ) -> System:
        known = split.symbol(x)
        symbol = probing.symbol(split.W, split.Wt, x[:1]) if known is None else known
        is_scene = self.boundary == "unknown" and same(x.shape[2:], self._scene(b))
        start = self._lead(b) if is_scene else [0] * (b.ndim - 2)
        field = self._field(b, b.shape[2:])
        return VaryingSystem(b, x, field, start, split, (symbol, known is not None), norm, cg)
