"""Adds up the kernels' partial sums, and hands out the totals as tensors.

On a small image, a NumPy reduction and a new tensor for each total would be a tenth of a step.
"""

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from .threads import kernel, run_kernel

# Tensors are made for so many steps at once, starting with one, which is all that a graph needs.
_MOST_AHEAD = 64


@kernel
def _add_up(_: int, __: int, arguments: tuple) -> None:
    parts, totals = arguments
    for kind in range(parts.shape[0]):
        for sample in range(parts.shape[1]):
            total = 0.0
            for value in parts[kind, sample]:
                total += value
            totals[kind, sample] = total


class Sums:
    """This adds up `parts`, which is (kinds, B, ...) and is filled anew at each step."""

    def __init__(self, parts: Array, real: np.dtype) -> None:
        self.parts = parts.reshape(*parts.shape[:2], -1)
        self.totals = np.empty((0, *parts.shape[:2]), real)
        self.tensors: list[tuple[Tensor, ...]] = []
        self.step = 0

    def __call__(self) -> tuple[Tensor, ...]:
        """Return a tensor of shape (B,) for each kind. No later call changes them."""
        if self.step == len(self.tensors):
            ahead = min(4 * self.step or 1, _MOST_AHEAD)
            self.totals = np.empty((ahead, *self.totals.shape[1:]), self.totals.dtype)
            self.tensors = [tuple(map(torch.from_numpy, step)) for step in self.totals]
            self.step = 0
        run_kernel(_add_up, 1, self.parts, self.totals[self.step])
        self.step += 1
        return self.tensors[self.step - 1]
