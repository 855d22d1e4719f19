"""What to make of a model that returns only the frame, where the operator sees past it."""

from typing import Any

import torch
from torch import Tensor

from .._common.probes import probe
from .._common.tensors import in_working_precision, per_sample, total, without_autocast
from .base import Properties

# Against ‖A‖. A measurement that takes less than this from outside the frame takes nothing.
_NEGLIGIBLE = 1e-4


def as_scene(x: Any, A: Properties, b: Tensor) -> tuple[Tensor, Tensor | None]:
    """Return a model's result as A takes it, and the values of b that it explains, if not all."""
    zeros = A.zeros()
    frame = A.operator.crop_to_frame(zeros, b)
    if not isinstance(x, Tensor) or x.shape not in (zeros.shape, frame.shape):
        got = tuple(x.shape) if isinstance(x, Tensor) else type(x).__name__
        raise ValueError(f"model must return x, of shape {tuple(frame.shape)}, got {got}")
    if x.shape == zeros.shape:
        return in_working_precision(x), None
    numbers = torch.arange(zeros.shape[2:].numel(), device=zeros.device).view(zeros.shape[2:])
    places = A.operator.crop_to_frame(numbers.expand(zeros.shape), b)[0, 0].flatten()
    return _continued(in_working_precision(x), int(places[0]), zeros), _explained(A, places)


@torch.no_grad()
def _explained(A: Properties, places: Tensor) -> Tensor:
    """Find the values of b that depend only on those `places` of the flattened scene."""
    outside = 2 + probe(A.x).contiguous()
    outside.flatten(2)[:, :, places] = 0
    with without_autocast(outside):
        leak = A.operator(outside).abs()
        explained = leak < _NEGLIGIBLE * per_sample(A.once("norm", A.norm), leak)
    if not total(explained).all():
        raise ValueError(
            f"b must be larger than the blur, got shape {tuple(leak.shape)}; take larger crops, or "
            "pass the ADMM layer itself as the model"
        )
    return explained


def _continued(frame: Tensor, first: int, zeros: Tensor) -> Tensor:
    """Extend a frame by its outermost values. It begins at `first` in the flattened scene."""
    for axis in reversed(range(2, zeros.ndim)):
        first, start = divmod(first, zeros.shape[axis])
        index = torch.arange(zeros.shape[axis], device=zeros.device) - start
        frame = frame.index_select(axis, index.clamp(0, frame.shape[axis] - 1))
    return frame
