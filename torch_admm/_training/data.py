"""Pairs of sharp and blurred crops, made on the fly."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset
from torchvision.transforms import v2

from .._noise import Noise
from .._operators import Blur
from .._solver.solve import Call
from ..psf import random
from .sources import Source, _grey, pixels_of

RANDOM_PSF_SIZE = 25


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
            psf = random(RANDOM_PSF_SIZE).float() if self.psf is None else self.psf
            low, high = self.noise
            sigma = low * (high / low) ** torch.rand(())
            blurred = Blur(psf)(sharp[None])[0] + sigma * torch.randn_like(sharp)
        return Example(sharp, blurred, psf[None], sigma, torch.tensor(math.nan), False)
