"""Luminance and chroma. The basis is orthonormal, so white noise stays white and as strong."""

import torch
from torch import Tensor

_ROOT_2, _ROOT_3, _ROOT_6 = 2**0.5, 3**0.5, 6**0.5


def to_opponent(rgb: Tensor) -> Tensor:
    """Luminance, red against blue, and magenta against green, along axis 1."""
    red, green, blue = rgb.unbind(1)
    magenta = red + blue
    parts = (magenta + green) / _ROOT_3, (red - blue) / _ROOT_2, (magenta - 2 * green) / _ROOT_6
    return torch.stack(parts, 1)


def to_rgb(opponent: Tensor) -> Tensor:
    luminance, red, magenta = opponent.unbind(1)
    grey, red, magenta = luminance / _ROOT_3, red / _ROOT_2, magenta / _ROOT_6
    return torch.stack([grey + magenta + red, grey - 2 * magenta, grey + magenta - red], 1)
