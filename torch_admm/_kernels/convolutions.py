"""Gives a network's 3 × 3 convolutions to the kernel in `winograd`, where no graph is kept."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .._common import allocation
from .._common.devices import rounds_products
from . import winograd
from .threads import run_kernel, thread_count
from .winograd import BATCH, SPAN

# Of float32, in a vector of `simd`.
_LANES = 16


class FastConvolutions(TorchFunctionMode):
    """This mode hands convolutions to the kernel, while a network's code and hooks run as ever."""

    def __torch_function__(
        self, function: Callable, types: Any, args: Sequence = (), kwargs: dict | None = None
    ) -> Any:
        if function is F.conv2d and _is_plain(*args):
            x, weight = args
            size = weight.shape[2:]
            if (
                size == (1, 1)
                and kwargs == {"stride": 1, "padding": 0}
                and not rounds_products("cpu")
            ):
                return _mixed(x, weight)
            if (
                size == (3, 3)
                and kwargs == {"stride": 1, "padding": 1}
                and x.shape[1] % _LANES == 0
            ):
                return convolve(x, weight)
        return function(*args, **(kwargs or {}))


def _is_plain(x: Tensor, weight: Tensor, *others: Any) -> bool:
    if others or (torch.is_grad_enabled() and (x.requires_grad or weight.requires_grad)):
        return False
    return x.ndim == 4 and x.dtype == weight.dtype == torch.float32


def _mixed(x: Tensor, weight: Tensor) -> Tensor:
    """Take a 1 × 1 convolution, in less time than torch needs to touch its new memory."""
    out = allocation.zeros((len(x), *x.shape[2:], len(weight)), x, uninitialised=True)
    for image, mixed in zip(x.permute(0, 2, 3, 1), out, strict=True):
        torch.mm(image.flatten(0, 1), weight.flatten(1).T, out=mixed.flatten(0, 1))
    return out.permute(0, 3, 1, 2)


def convolve(x: Tensor, weight: Tensor) -> Tensor:
    """Compute `F.conv2d(x, weight, padding=1)`, with the channels last in memory."""
    (batch, inputs, height, width), outputs = x.shape, len(weight)
    points = torch.from_numpy(np.kron(*[winograd.filter_points()] * 2))
    taps = F.pad(weight.detach().double().flatten(2), (0, 0, 0, 0, 0, -outputs % _LANES))
    filters = (points @ taps.unflatten(0, (-1, _LANES)).transpose(1, 3).flatten(2)).contiguous()

    out, threads = (
        allocation.zeros((batch, height, width, outputs), x, uninitialised=True),
        thread_count(x.numel()),
    )
    points_of_tiles, products, spare = (
        x.new_zeros((threads, *shape)).numpy()
        for shape in ((BATCH, SPAN**2 * inputs), (BATCH, SPAN**2 * _LANES), (SPAN**2 * _LANES,))
    )
    rows = x.permute(0, 2, 3, 1).contiguous().flatten(2).numpy(force=True)
    arguments = rows, filters.float().numpy(), out.numpy(), points_of_tiles, products, spare
    run_kernel(winograd.convolve, threads, *arguments)
    return out.permute(0, 3, 1, 2)
