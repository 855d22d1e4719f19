"""Sums along rays, as a CT scanner takes them."""

import json
import math
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from .._common import checks
from .._common.tensors import in_working_precision
from .._common.waits import at_hand, surely
from .._systems.cg import for_scanner
from . import probing
from .base import Operator, Structure
from .tomography.back_projection import filtered_back_projection
from .tomography.geometry import Geometry
from .tomography.projector import projected, projector_named

# So many angles, over more than one unit and all within about 2π, are hardly degrees.
_FEWEST_RADIANS, _MOST_RADIANS = 4, 6.3
# Every view sums to about the same. In a transposed sinogram the sums vary by over this share of
# their size, and this many times as much as those along the other axis.
_UNEVEN, _MORE_UNEVEN = 0.2, 4.0


class Radon(Operator):
    """b is the sinogram of x: its sums along parallel rays, or along fans onto a flat detector.

    x is (B, C, H, W), and b is (B, C, views, detectors). A stack of slices has its depth before
    those two axes. Lengths are in pixels of x, and a detector cell is one pixel wide at the axis of
    rotation, which passes through pixel `size // 2`. With the defaults, b is that of
    `skimage.transform.radon`, transposed.

    Args:
        angles: The angle of each view in degrees, in any order. They get no gradient.
        size: The side of x, or (H, W).
        detectors: The cells in a view. The default is the longer side of x.
        centre: The cell on which the axis falls, which may be a fraction; `detectors // 2` if none.
        source: For a fan beam, the distance from its source to the axis. At 0° that is below x.

    Examples:
        >>> import torch, torch_admm as ta
        >>> scanner = ta.Radon(torch.arange(0, 180, 9), 32)
        >>> sinogram = scanner(torch.rand(1, 1, 32, 32))
        >>> sinogram.shape, ta.ADMM(scanner)(sinogram).shape
        (torch.Size([1, 1, 20, 32]), torch.Size([1, 1, 32, 32]))
    """

    def __init__(
        self,
        angles: Any,
        size: int | Sequence[int],
        *,
        detectors: int | None = None,
        centre: float | None = None,
        source: float | None = None,
    ) -> None:
        super().__init__()
        height, width = checks.shape("size", size if isinstance(size, Sequence) else [size] * 2, 2)
        detectors = checks.count(
            "detectors", max(height, width) if detectors is None else detectors
        )
        centre = checks.number(
            "centre", detectors // 2 if centre is None else centre, above=-math.inf
        )
        if not -1 < centre < detectors:
            raise ValueError(
                f"centre must lie on the {detectors} detector cells, got {centre:g}; count it from "
                "the first cell, and not from the middle"
            )
        corner = math.hypot(height // 2, width // 2) + 1
        if source is not None and (source := checks.number("source", source)) <= corner:
            raise ValueError(
                f"source must lie outside x, over {corner:.0f} pixels from the axis, got "
                f"{source:g}; divide the distance by the size of a pixel"
            )
        geometry = Geometry(_degrees(angles), (height, width), detectors, centre, source)
        self._projector = projector_named(json.dumps(geometry))

    def __getstate__(self) -> dict[str, Any]:
        # A pickle then holds no matrix, and names nothing private.
        return {**super().__getstate__(), "_projector": self._projector.name}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({**state, "_projector": projector_named(state["_projector"])})

    angles = property(lambda self: self._projector.geometry.angles)
    size = property(lambda self: self._projector.geometry.shape)
    detectors = property(lambda self: self._projector.geometry.detectors)
    centre = property(lambda self: self._projector.geometry.centre)
    source = property(lambda self: self._projector.geometry.source)

    def forward(self, x: Tensor) -> Tensor:
        checks.signal("x", x)
        if x.ndim < 4 or x.shape[-2:] != self._projector.geometry.shape:
            raise ValueError(
                f"x must be (B, C, H, W) or (B, C, depth, H, W) with (H, W) = {self.size}, got "
                f"{tuple(x.shape)}; give Radon the size of x"
            )
        return projected(in_working_precision(x), self._projector.name, False)

    def adjoint(self, y: Tensor) -> Tensor:
        self._require_sinogram("y", y)
        return projected(in_working_precision(y), self._projector.name, True)

    def filtered_back_projection(self, b: Tensor) -> Tensor:
        """Return the classical reconstruction, which has no prior and needs many views.

        Uneven angles, and the rays that a short scan with a fan beam takes twice, are weighted.

        Examples:
            >>> import torch, torch_admm as ta
            >>> scanner = ta.Radon(torch.arange(180), 32, detectors=48)
            >>> x = scanner.filtered_back_projection(scanner(torch.ones(1, 1, 32, 32)))
            >>> round(x[..., 8:24, 8:24].mean().item(), 2)
            1.0
        """
        self.check_measurements(b)
        x = filtered_back_projection(in_working_precision(b), self._projector.geometry)
        return x.to(b.dtype)

    def extra_repr(self) -> str:
        fan = "" if self.source is None else f", source={self.source:g}"
        return (
            f"views={len(self.angles)}, size={self.size}, detectors={self.detectors}, "
            f"centre={self.centre:g}{fan}"
        )

    def check_measurements(self, b: Any) -> None:
        self._require_sinogram("b", b)
        if at_hand(b) and b.shape[-2] == b.shape[-1] and b.numel():
            of_views, of_cells = (_unevenness(b.detach(), axis) for axis in (-1, -2))
            if surely((of_views > _UNEVEN) & (of_views > _MORE_UNEVEN * of_cells)):
                checks.warn(
                    "b looks transposed: its columns have like sums, as views do, but it must be "
                    "(..., views, detectors); pass b.mT",
                    UserWarning,
                )

    def structure(self, b: Tensor) -> Structure:
        x = b.new_empty(()).expand(*b.shape[:-2], *self._projector.geometry.shape)
        return Structure(
            x=x, measured=True, support=True, wraps=False, shared=True, cg=for_scanner(b)
        )

    def symbol(self, x: Tensor) -> Tensor:
        return probing.symbol_of_echo(self.adjoint(self(probing.point(x))))

    def _require_sinogram(self, name: str, values: Any) -> None:
        checks.signal(name, values)
        geometry = self._projector.geometry
        views, cells = len(geometry.angles), geometry.detectors
        if values.ndim > 3 and values.shape[-2:] == (views, cells):
            return
        advice = "give Radon an angle for each view, and the number of detectors"
        if values.ndim == 3:
            advice = "add an axis for the channel"
        elif values.shape[-2] != views == values.shape[-1]:
            advice = f"it looks transposed, so pass {name}.mT"
        elif values.ndim == 5 and values.shape[-2] != views == values.shape[2]:
            advice = f"it looks like a stack of projections, so pass {name}.transpose(2, 3)"
        raise ValueError(
            f"{name} must be (B, C, views, detectors) or (B, C, depth, views, detectors), with "
            f"{views} views of {cells} detectors, got {tuple(values.shape)}; {advice}"
        )


def _degrees(angles: Any) -> tuple[float, ...]:
    values = checks.real_tensor("angles", angles)
    if values.ndim != 1 or not len(values):
        raise ValueError(
            f"angles must have one value for each view, got shape {tuple(values.shape)}; for n "
            "even views pass torch.arange(n) * 180 / n"
        )
    if values.requires_grad:
        raise ValueError("angles cannot be learned, but got a tensor that requires grad; detach it")
    checks.finite("angles", values)
    low, high = min(degrees := values.tolist()), max(degrees)
    if len(degrees) >= _FEWEST_RADIANS and -_MOST_RADIANS < low < high - 1 < _MOST_RADIANS - 1:
        checks.warn(
            f"angles must be in degrees, but they run from {low:.3g} to {high:.3g}, as radians do; "
            "pass torch.rad2deg(angles)",
            UserWarning,
        )
    return tuple(degrees)


def _unevenness(b: Tensor, axis: int) -> Tensor:
    sums = in_working_precision(b).nansum(axis)
    return (sums - sums.mean(-1, keepdim=True)).abs().sum() / sums.abs().sum()
