"""Whether the channels of an image belong together."""

from collections.abc import Sequence

import torch

from .._noise import NOISE_FLOOR, levels
from .frames import Frame
from .inspection import Channel

# Channels whose contrast, or whose noise's variance, differs by this factor are solved apart.
_UNLIKE = 4.0
# In a photograph, one colour's edges are correlated with both others' by more than this.
_LEAST_CORRELATION = 0.3


def are_alike(channels: Sequence[Channel], *, colours: bool = False) -> bool:
    """Compare the channels' contrast and noise. `colours` may differ more, as a camera's do."""
    contrasts = [channel.prediction.contrast for channel in channels]
    # Noise that is too faint to see may differ as it likes.
    faint = (10 * NOISE_FLOOR * max(contrasts)) ** 2
    variances = [channel.prediction.noise**2 + faint for channel in channels]
    noises = [variance**0.5 for variance in variances] if colours else variances
    return all(max(each) <= _UNLIKE * min(each) for each in (contrasts, noises))


@torch.no_grad()
def is_rgb(frame: Frame) -> bool:
    """Tell whether three channels share their edges, as colours do and different dyes do not."""
    if frame.channels != 3 or len(frame.shape) != 2:
        return False
    products = torch.zeros(3, 3, dtype=torch.float64, device="cpu")
    for window in frame.some_windows():
        b, measured = frame.read(window), frame.read_measured(window)
        b = b if measured is None else b.where(measured, torch.nan)
        coarse = levels.block_means(b)[0].cpu().double()
        edges = torch.cat([coarse.diff(dim=axis).flatten(1) for axis in (1, 2)], 1)
        edges = edges[:, edges.isfinite().all(0)]
        products += edges @ edges.T
    sizes = products.diagonal().sqrt()
    # With no edges to go by, three channels are most likely colours.
    unrelated_pairs = int((products < _LEAST_CORRELATION * sizes * sizes[:, None]).sum()) // 2
    return unrelated_pairs < 2 and bool(sizes.all() or not sizes.any())
