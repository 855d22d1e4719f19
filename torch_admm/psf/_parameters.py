"""The arguments of the PSF functions, as tensors that keep their gradients."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .._common import checks
from .._common.derivatives import kept_positive
from .._common.devices import best_dtype, to_device
from .._common.tensors import readable

Size = int | Sequence[int]


def device_of(*parameters: Any) -> torch.device:
    tensors = [part for part in parameters if isinstance(part, Tensor)]
    return tensors[0].device if tensors else torch.empty(0).device


def numbers(name: str, value: Any, device: torch.device, *, positive: bool = True) -> Tensor:
    """Return a parameter in float64, on the CPU if `device` has none."""
    device = device if best_dtype(torch.float64, device) == torch.float64 else torch.device("cpu")
    check = functools.partial(checks.number, name, above=0 if positive else -math.inf)
    if not isinstance(value, Tensor):
        value = value.tolist() if hasattr(value, "tolist") else value
        if isinstance(value, Sequence) and not isinstance(value, str) and value:
            return torch.stack([numbers(name, part, device, positive=positive) for part in value])
        return torch.tensor(check(value), dtype=torch.float64, device=device)
    values = checks.real_tensor(name, value).to(device).double()
    if positive and isinstance(value, nn.Parameter):
        return kept_positive(values)
    for extreme in values.detach().aminmax() if readable(values) and values.numel() else ():
        check(extreme.item())
    return values


def per_kernel(name: str, value: Any, device: torch.device, *, positive: bool = True) -> Tensor:
    """Return one number, or a batch of them as (B, 1, 1, 1)."""
    values = numbers(name, value, device, positive=positive)
    if values.shape[1:] not in ((), (1,)) or not values.numel():
        raise ValueError(
            f"{name} must be a number or have shape (B,), got {tuple(values.shape)}; flatten it"
        )
    return values.reshape(-1, 1, 1, 1) if values.ndim else values


def sides_of(size: Any) -> list[int]:
    size = size.tolist() if hasattr(size, "tolist") else size
    sides = size if isinstance(size, Sequence) else (size, size)
    return [checks.count("size", side) for side in sides]


def indices(count: int, like: Tensor) -> Tensor:
    return torch.arange(count, dtype=like.dtype, device=like.device)


def normalised(values: Tensor, rank: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return to_device((values / values.sum(tuple(range(-rank, 0)), keepdim=True)).to(dtype), device)
