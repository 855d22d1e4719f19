"""The small network that turns evidence into the size of the error."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .._priors.blocks import from_blocks, in_whole_blocks
from .._priors.unet import CODE, Filter, Modulation, UNet
from .evidence import FACTS, MAPS

# What the U-Net tells each pixel about its neighbourhood.
_CONTEXT = 4
# No error is further than this from the linear method's, in the logarithm.
_REACH = 6.0


class ErrorNetwork(nn.Module):
    """This gives the logarithm of each value's deviation, in the unit of the evidence."""

    def __init__(self, width: int = 16, hidden: int = 24) -> None:
        super().__init__()
        self.reader = nn.Sequential(
            nn.Linear(FACTS, CODE), nn.SiLU(), nn.Linear(CODE, CODE), nn.SiLU()
        )
        self.unet = UNet(4 * MAPS, 4 * _CONTEXT, width, scaled=True)
        self.first, self.last = Filter(MAPS + _CONTEXT, hidden, 1), Filter(hidden, 1, 1, gain=0.1)
        self.shift, self.scale, self.level = Modulation(hidden), Modulation(hidden), Modulation(1)

    def forward(self, planes: Tensor, facts: Tensor) -> Tensor:
        """Take planes of (N, MAPS, height, width) with their facts, and return one map of each."""
        code, (height, width) = self.reader(facts), planes.shape[2:]
        planes = in_whole_blocks(planes).contiguous(memory_format=torch.channels_last)
        context = from_blocks(self.unet(F.pixel_unshuffle(planes, 2), code, ())[0])
        inner = self.first(torch.cat([planes, context], 1))
        inner = torch.addcmul(self.shift.of(code, inner), inner, 1 + self.scale.of(code, inner))
        logs = self.last(F.silu(inner)) + self.level.of(code, inner)
        return _REACH * (logs[:, 0, :height, :width] / _REACH).tanh()


def as_planes(maps: Tensor, facts: Tensor) -> tuple[Tensor, Tensor]:
    """Make a plane of each channel of an image, each slice of a volume, and each signal."""
    maps = maps[..., None, :] if maps.ndim == 4 else maps
    planes = maps.movedim(2, -3).flatten(0, -4)
    return planes, facts.repeat_interleave(len(planes) // len(facts), 0)
