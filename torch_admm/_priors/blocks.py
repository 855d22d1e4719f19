"""Images as blocks of two pixels a side, which is how the U-Net takes them."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from .._common.tensors import transformed


def in_blocks(inputs: Tensor) -> Tensor:
    """Blocks of 2 × 2 pixels as channels. The first three inputs lose their local mean.

    So an offset changes nothing, and the rest is small enough for half precision.
    """
    blocks = F.pixel_unshuffle(in_whole_blocks(inputs), 2)
    image, others = blocks[:, :12].unflatten(1, (3, 4)), blocks[:, 12:]
    mean = resized(image.mean(2), [length + 2 for length in blocks.shape[2:]], before=1)
    mean = F.avg_pool2d(mean, 3, stride=1)
    return torch.cat([(image - mean[:, :, None]).flatten(1, 2), others], 1)


def in_whole_blocks(images: Tensor) -> Tensor:
    """With sides that the U-Net can halve twice."""
    return resized(images, [4 * ((length + 3) // 4) for length in images.shape[2:]])


def resized(images: Tensor, shape: Sequence[int], before: int = 0) -> Tensor:
    """Cut, or continued by their outer rows and columns, of which so many come `before`."""
    if not torch.compiler.is_compiling():
        down, across = (
            new - old - before for new, old in zip(shape, images.shape[2:], strict=True)
        )
        same = not transformed() and before == down == across == 0
        return images if same else F.pad(images, (before, across, before, down), "replicate")
    # An exporter cannot prove that such padding serves all sizes, and Inductor expects other
    # strides of its gradient than it gets.
    for axis, length in enumerate(shape, start=2):
        index = torch.arange(length, device=images.device) - before
        images = images.index_select(axis, index.clamp(0, images.shape[axis] - 1))
    return images
