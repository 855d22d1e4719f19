"""Pairs of sharp and blurred crops, made on the fly."""

import functools
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset
from torchvision.transforms import v2

from .._files.folders import images_in
from .._files.images import read_image
from .._operators import Blur
from .samples import PHOTOGRAPHS, photograph, random_blur

Source = Path | str
RANDOM_PSF_SIZE = 25


def split_sources(folder: Path | None, held_out: float, seed: int) -> tuple[list[Source], ...]:
    """The images to train on, and those held out: at least one of each."""
    if folder is not None and not folder.is_dir():
        raise ValueError(f"{folder} is not a folder; give a folder of sharp images, or none")
    sources: list[Source] = list(PHOTOGRAPHS if folder is None else images_in(folder))
    if len(sources) < 2:
        raise ValueError(
            f"{folder} holds {len(sources)} image(s); training needs two, to hold one out"
        )
    shuffled = [sources[i] for i in np.random.default_rng(seed).permutation(len(sources))]
    count = min(max(1, round(held_out * len(sources))), len(sources) - 1)
    return shuffled[count:], shuffled[:count]


class Pairs(Dataset):
    """Item i is (sharp, blurred, PSF, σ), and depends on nothing but the seed and i.

    That is what lets a run resume exactly, and lets processes share a batch.
    """

    def __init__(
        self,
        sources: Sequence[Source],
        size: int,
        psf: Tensor | None,
        noise: tuple[float, float],
        seed: Sequence[int],
    ) -> None:
        self.sources, self.psf, self.noise, self.seed = sources, psf, noise, seed
        self.transform = v2.Compose(
            [
                v2.RandomResizedCrop(size, scale=(0.05, 0.25), ratio=(1.0, 1.0)),
                v2.RandomHorizontalFlip(),
                v2.RandomVerticalFlip(),
            ]
        )

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        # torchvision draws from the global generator.
        with torch.random.fork_rng(devices=[]):
            state = np.random.SeedSequence([*self.seed, index]).generate_state(1)
            torch.default_generator.manual_seed(int(state[0]))
            sharp = self.transform(_grey(self.sources[int(torch.randint(len(self.sources), ()))]))
            psf = random_blur(RANDOM_PSF_SIZE) if self.psf is None else self.psf
            low, high = self.noise
            sigma = low * (high / low) ** torch.rand(())
            blurred = Blur(psf)(sharp[None])[0] + sigma * torch.randn_like(sharp)
        return sharp, blurred, psf[None], sigma


@functools.lru_cache(maxsize=32)
def _grey(source: Source) -> Tensor:
    """(1, H, W), with white at 1."""
    if isinstance(source, str):
        return photograph(source).mean(0, keepdim=True)
    picture = read_image(source)
    if picture.axes not in ("YX", "YXS", "YXC", "CYX"):
        raise ValueError(
            f"{source}: training needs 2-D images, got axes {picture.axes}; move it away"
        )
    pixels = picture.pixels.astype(np.float32) / np.float32(picture.white)
    if picture.channel_axis is not None:
        pixels = pixels.mean(picture.channel_axis)
    if not np.isfinite(pixels).all():
        raise ValueError(f"{source}: it holds NaN or infinity; move it away")
    return torch.from_numpy(np.ascontiguousarray(pixels))[None]
