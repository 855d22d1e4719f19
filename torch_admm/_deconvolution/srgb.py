"""The sRGB transfer curve, as its standard defines it."""

import torch
from torch import Tensor


def to_linear(values: Tensor, white: float) -> Tensor:
    """Undo the sRGB curve, so that white stays white."""
    share = values / white
    curved = ((share.clamp(min=0.04045) + 0.055) / 1.055) ** 2.4
    return white * torch.where(share <= 0.04045, share / 12.92, curved)


def from_linear(values: Tensor, white: float) -> Tensor:
    share = values / white
    curved = 1.055 * share.clamp(min=0.0031308) ** (1 / 2.4) - 0.055
    return white * torch.where(share <= 0.0031308, share * 12.92, curved)
