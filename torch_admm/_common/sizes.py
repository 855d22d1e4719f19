"""Arithmetic on sizes that `torch.jit.trace` can follow.

Under the tracer a size is a tensor. Python's `min`, `int` and `if`, and `Size.numel`, would freeze
its value, and the traced layer would be wrong at any other size.
"""

import math
from typing import Any

import torch
from torch import Tensor

# The multiples of 4 with no prime factor above 5, up to a size that no axis reaches.
_FAST_LENGTHS = sorted(
    length
    for twos in range(2, 35)
    for threes in range(13)
    for fives in range(13)
    if (length := 2**twos * 3**threes * 5**fives) <= 2**34
)


def elements(x: Tensor) -> Any:
    """The number of values in one sample."""
    return math.prod(x.shape[1:])


def smaller(first: Any, second: Any) -> Any:
    return (
        (first + second - abs(first - second)) // 2
        if _traced(first, second)
        else min(first, second)
    )


def larger(first: Any, second: Any) -> Any:
    return -smaller(-first, -second)


def share_of(length: Any, share: float) -> Any:
    """Rounded down."""
    return (length.double() * share).long() if _traced(length) else int(length * share)


def fast_length(least: Any) -> Any:
    """The next length at which FFTs are fast."""
    if _traced(least):
        lengths = torch.tensor(_FAST_LENGTHS, device=least.device)
        return lengths[lengths >= least].min()
    return next(length for length in _FAST_LENGTHS if length >= least)


def _traced(*sizes: Any) -> bool:
    return any(isinstance(size, Tensor) for size in sizes)
