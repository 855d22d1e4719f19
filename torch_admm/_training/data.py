"""Pairs of sharp and blurred crops, made on the fly."""

import functools
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset
from torchvision.transforms import v2

from .._files.folders import images_in
from .._files.images import read_image
from .._noise import Noise
from .._operators import Blur
from .._solver.solve import Call
from .samples import PHOTOGRAPHS, photograph, random_blur

Source = Path | str
RANDOM_PSF_SIZE = 25
# Release 1.0.0 read only these, so a run that it began must go on without any others.
_FIRST_SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".npy")
# Decoding takes longer than a step, so images are kept until they fill this many bytes.
_CACHE_BYTES = 2**31
_cache: dict[tuple[Source, int], Tensor] = {}


def split_sources(
    folder: Path | None, held_out: float, seed: int, resumed: Sequence[str] | None = None
) -> tuple[list[Source], ...]:
    """The images to train on, and those held out: at least one of each.

    `resumed` names those of a run that is to go on.
    """
    if folder is not None and not folder.is_dir():
        raise ValueError(f"{folder} is not a folder; give a folder of sharp images, or none")
    sources: list[Source] = list(PHOTOGRAPHS if folder is None else images_in(folder))
    if resumed is not None and folder is not None:
        suffixes = {*_FIRST_SUFFIXES, *(Path(name).suffix.lower() for name in resumed)}
        sources = [source for source in sources if Path(source).suffix.lower() in suffixes]
    if len(sources) < 2:
        raise ValueError(
            f"{folder} holds {len(sources)} image(s); training needs two, to hold one out"
        )
    shuffled = [sources[i] for i in np.random.default_rng(seed).permutation(len(sources))]
    count = min(max(1, round(held_out * len(sources))), len(sources) - 1)
    return shuffled[count:], shuffled[:count]


class Example(NamedTuple):
    """One crop, or a batch of them."""

    sharp: Tensor
    blurred: Tensor
    psf: Tensor
    sigma: Tensor
    # That of the whole image, or NaN for the crop's own.
    contrast: Tensor
    unknown_boundary: Any


class Group(NamedTuple):
    """Crops that share an operator, as the solver takes them."""

    sharp: Tensor
    call: Call
    noise: Noise | None
    # Added to each crop's squared error in the loss.
    floor: Tensor

    def to(self, device: torch.device) -> "Group":
        moved = (part.to(device) if isinstance(part, Tensor) else part for part in self.call)
        call = Call(*moved)._replace(operator=self.call.operator._on(device))  # type: ignore[arg-type]
        noise = None if self.noise is None else self.noise._on(device)
        return Group(self.sharp.to(device), call, noise, self.floor.to(device))


def blurred_group(batch: Example, *, for_network: bool) -> Group:
    blur = Blur(batch.psf, "unknown" if batch.unknown_boundary[0] else "periodic")
    contrast = None if batch.contrast[0].isnan() else batch.contrast
    floor = least_error(batch.sigma) if for_network else torch.full_like(batch.sigma, 1e-12)
    return Group(
        batch.sharp, Call(batch.blurred, blur, batch.sigma, contrast=contrast), None, floor
    )


def least_error(sigma: Tensor) -> Tensor:
    """An image's PSNR is decided by its hard parts, so a far easier crop counts for less."""
    return torch.minimum(sigma.square(), 0.01 * sigma**0.8)


@contextmanager
def seeded(seed: Sequence[int], index: int) -> Iterator[None]:
    """torchvision draws from the global generator, so that is lent and then put back."""
    with torch.random.fork_rng(devices=[]):
        state = np.random.SeedSequence([*seed, index]).generate_state(1)
        torch.default_generator.manual_seed(int(state[0]))
        yield


class Pairs(Dataset):
    """Ideal data, which is enough to learn ρ. Item i depends on nothing but the seed and i.

    That is what lets a run resume exactly, and lets processes share a batch.
    """

    def __init__(
        self,
        sources: Sequence[Source],
        size: int,
        psf: Tensor | None,
        noise: tuple[float, float],
        seed: Sequence[int],
        *,
        in_colour: bool = False,
    ) -> None:
        self.in_colour = in_colour
        self.sources, self.psf, self.noise, self.seed = sources, psf, noise, seed
        self.transform = v2.Compose(
            [
                v2.RandomResizedCrop(size, scale=(0.05, 0.25), ratio=(1.0, 1.0)),
                v2.RandomHorizontalFlip(),
                v2.RandomVerticalFlip(),
            ]
        )

    def __getitem__(self, index: int) -> Example:
        with seeded(self.seed, index):
            source = self.sources[int(torch.randint(len(self.sources), ()))]
            image = pixels_of(source) if self.in_colour else _grey(source)
            sharp = self.transform(image).expand(3 if self.in_colour else 1, -1, -1)
            psf = random_blur(RANDOM_PSF_SIZE) if self.psf is None else self.psf
            low, high = self.noise
            sigma = low * (high / low) ** torch.rand(())
            blurred = Blur(psf)(sharp[None])[0] + sigma * torch.randn_like(sharp)
        return Example(sharp, blurred, psf[None], sigma, torch.tensor(math.nan), False)


def pixels_of(source: Source) -> Tensor:
    """(1 or 3, H, W), with white at 1."""
    key = source, 0 if isinstance(source, str) else source.stat().st_mtime_ns
    if (pixels := _cache.get(key)) is None:
        pixels = photograph(source) if isinstance(source, str) else _read(source)
        if sum(kept.nbytes for kept in _cache.values()) < _CACHE_BYTES:
            _cache[key] = pixels
    return pixels


@functools.lru_cache(maxsize=32)
def _grey(source: Source) -> Tensor:
    return pixels_of(source).mean(0, keepdim=True)


def _read(path: Path) -> Tensor:
    picture = read_image(path)
    if picture.axes not in ("YX", "YXS", "YXC", "CYX"):
        raise ValueError(
            f"{path}: training needs 2-D images, got axes {picture.axes}; move it away"
        )
    pixels = picture.pixels.astype(np.float32) / np.float32(picture.white)
    if not np.isfinite(pixels).all():
        raise ValueError(f"{path}: it holds NaN or infinity; move it away")
    axis = picture.channel_axis
    pixels = pixels[None] if axis is None else np.moveaxis(pixels, axis, 0)
    pixels = pixels if len(pixels) == 3 else pixels.mean(0, keepdims=True)
    return torch.from_numpy(np.ascontiguousarray(pixels))
