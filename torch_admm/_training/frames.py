"""Crops of blurred files, for training with no sharp ones."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._common import checks, fourier
from .._operators import Blur
from .._solver.settings import Call
from .data import HELD_OUT_CROPS, CropGroup
from .sources import FileLayout, Source, pixels_of, window_of

# σ is estimated on about this many values from the middle of a file.
_SAMPLE = 2**18
# With more of its values at one end of the range, much of a file's noise is cut off.
_CLIPPED = 0.05
# Channels that are restored together share one σ, which may be off by this factor.
_UNLIKE = 1.5


class _Frame(NamedTuple):
    """Channels of one file that are restored together."""

    source: Source
    channels: slice
    shape: torch.Size
    sigma: float


class Frames:
    """A `Supply` of measurements. Their scene goes on past each crop, so its boundary is unknown.

    `sigma` is the noise of all, or `None` to estimate that of each.
    """

    crops_per_item = 1

    def __init__(
        self,
        sources: Sequence[Source],
        size: int,
        psf: Tensor,
        sigma: float | None,
        seed: Sequence[int],
        batch_size: int,
        layout: FileLayout,
    ) -> None:
        self.blur, self.seed, self.batch_size = Blur(psf, "unknown"), seed, batch_size
        self.layout = layout
        self.frames = [frame for source in sources for frame in self._frames_of(source, sigma)]
        lengths = zip(*(frame.shape[1:] for frame in self.frames), strict=True)
        self.sides = [min(size, *along) for along in lengths]
        # A flip that leaves the PSF as it is gives another measurement that could have been made.
        axes = range(-psf.ndim, 0)
        flips = (f for n in range(psf.ndim + 1) for f in itertools.combinations(axes, n))
        self.flips = [flip for flip in flips if torch.allclose(psf.flip(flip), psf, atol=1e-7)]

    def groups(self, numbers: Sequence[int]) -> list[CropGroup]:
        # A batch is all grey or all colour.
        first = np.random.default_rng([*self.seed, 0, numbers[0] // self.batch_size])
        channels = self.frames[first.integers(len(self.frames))].shape[0]
        frames = [frame for frame in self.frames if frame.shape[0] == channels]
        crops, sigmas = [], []
        for number in numbers:
            rng = np.random.default_rng([*self.seed, 1, number])
            frame = frames[rng.integers(len(frames))]
            crop = window_of(pixels_of(frame.source, self.layout)[frame.channels], self.sides, rng)
            crops.append(crop.flip(self.flips[rng.integers(len(self.flips))]))
            sigmas.append(frame.sigma)
        sigma = torch.tensor(sigmas)
        return [CropGroup(None, Call(torch.stack(crops), self.blur, sigma), None, 0 * sigma)]

    def probes(self) -> dict[str, list[CropGroup]]:
        # An estimate of the error needs more crops than the error itself.
        size = self.batch_size
        batches = (range(start, start + size) for start in range(0, 2 * HELD_OUT_CROPS, size))
        return {"blur": [self.groups(numbers)[0] for numbers in batches]}

    def _frames_of(self, source: Source, sigma: float | None) -> list[_Frame]:
        pixels = pixels_of(source, self.layout)
        side = round(_SAMPLE ** (1 / self.layout.rank))
        shape = [min(side, length) for length in pixels.shape[1:]]
        if sigma is None:
            sigmas = self.blur.estimate_noise(
                fourier.middle(pixels[:, None], shape), None, overall=True
            )
        else:
            sigmas = torch.full((len(pixels),), sigma)
        if not (sigmas > 0).all():
            raise ValueError(f"{source}: it shows no noise; move it away, or give --sigma")
        share = max(float((pixels == end).float().mean()) for end in pixels.aminmax())
        if share > _CLIPPED:
            checks.warn(
                f"{source}: {share:.0%} of its values are clipped, which misleads training without "
                "sharp images; use files with room at both ends of their range",
                UserWarning,
            )
        is_rgb = len(pixels) == 3 and self.layout.rank == 2
        unlike = sigmas.max() > _UNLIKE * sigmas.min()
        if self.layout.channels and unlike:
            checks.warn(
                f"{source}: the noise of its channels runs from {sigmas.min():.2g} to "
                f"{sigmas.max():.2g}, but they share one level; scale them to a like noise",
                UserWarning,
            )
        if self.layout.channels or (is_rgb and not unlike):
            return [_Frame(source, slice(None), pixels.shape, float(sigmas.square().mean().sqrt()))]
        return [
            _Frame(source, slice(index, index + 1), pixels[:1].shape, float(level))
            for index, level in enumerate(sigmas)
        ]
