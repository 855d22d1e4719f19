"""A mean that neither the operator nor the prior sees, as in interferometry or seismic data."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._common import fourier
from .._common.cg import Map
from .._common.tensors import per_sample, squared_norm
from .._common.waits import surely
from .._operators import Properties
from .._systems.base import UNSEEN

# Against ‖A‖. A mean that is seen more faintly is mostly noise.
_FAINT = 1e-3


class Means(NamedTuple):
    """Each is 1 or 0 for a sample, as (B, 1, ...). At most one of the two is 1."""

    # Whether nothing sees the mean of any channel.
    of_channels: Tensor
    # Whether only their common offset is unseen.
    of_sample: Tensor


@torch.no_grad()
def unseen_means(A: Properties, W: Map, x: Tensor, norm: Tensor, *, faintly: bool) -> Means | None:
    """Find the means that A and W miss, or with `faintly` nearly miss. `None` says that none is."""
    least = (_FAINT if faintly else UNSEEN) * norm
    gain = A.stated.dc_gain
    if gain is not None and surely((per_sample(least, x).square() < gain**2).all()):
        return None

    def is_unseen(constant: Tensor, seen: Tensor) -> Tensor:
        size = squared_norm(constant)
        by_prior = squared_norm(W(constant)) > 1e-10 * size
        return ~by_prior & (squared_norm(seen) <= least.square() * size)

    ones = x.new_ones(x.shape)
    overall = is_unseen(ones, A.of_constant() if ones.shape == A.x.shape else A.operator(ones))
    if surely(~overall.any()):
        return None
    unlike = ones.cumsum(1).square()
    each = overall & is_unseen(unlike, A.operator(unlike))
    return Means(per_sample(each.to(norm), x), per_sample((overall & ~each).to(norm), x))


def least_offset(x: Tensor, means: Means, bounds: tuple[float, float]) -> Tensor:
    """Return what to add to x, so that it has the least norm that its bounds allow."""

    def over(axes: tuple[int, ...]) -> Tensor:
        lowest, highest = bounds[0] - x.amin(axes, True), bounds[1] - x.amax(axes, True)
        offset = torch.minimum(torch.maximum(-x.mean(axes, True), lowest), highest)
        # A little more, so that rounding leaves x within the bounds.
        return torch.where(lowest <= highest, offset * (1 + 4 * torch.finfo(x.dtype).eps), 0)

    axes = fourier.axes(x)
    return means.of_channels * over(axes) + means.of_sample * over((1, *axes))
