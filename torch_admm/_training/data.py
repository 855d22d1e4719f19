"""Batches of crops, made on the fly."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from .._noise import Noise
from .._solver.settings import Call
from .distributed import Place

HELD_OUT_CROPS = 16


class CropGroup(NamedTuple):
    """Crops that share an operator, as the solver takes them."""

    sharp: Tensor | None
    call: Call
    noise: Noise | None
    # Added to each crop's squared error in the loss.
    floor: Tensor

    def to(self, device: torch.device) -> "CropGroup":
        moved = (part.to(device) if isinstance(part, Tensor) else part for part in self.call)
        call = Call(*moved)._replace(operator=self.call.operator._on(device))  # type: ignore[arg-type]
        noise = None if self.noise is None else self.noise._on(device)
        sharp = None if self.sharp is None else self.sharp.to(device)
        return CropGroup(sharp, call, noise, self.floor.to(device))


def least_error(sigma: Tensor) -> Tensor:
    """Floor a crop's error, for an image's PSNR is decided by its hard parts."""
    return torch.minimum(sigma.square(), 0.01 * sigma**0.8)


@contextmanager
def seeded(seed: Sequence[int], index: int) -> Iterator[None]:
    """Seed torch's global generator for a while, and then put it back."""
    with torch.random.fork_rng(devices=[]):
        state = np.random.SeedSequence([*seed, index]).generate_state(1)
        torch.default_generator.manual_seed(int(state[0]))
        yield


class Supply(Protocol):
    """Numbered items, each of which depends on nothing but a seed and its number.

    That is what lets a run resume exactly, and lets processes share a batch.
    """

    crops_per_item: int

    def groups(self, numbers: Sequence[int]) -> list[CropGroup]:
        """Make the items with those numbers, which are of one batch."""

    def probes(self) -> dict[str, list[CropGroup]]:
        """Make the crops to validate on, by family."""


class Batches(Dataset):
    """Item k is this process's share of the k-th batch, from 1."""

    def __init__(self, supply: Supply, batch_size: int, place: Place) -> None:
        self.supply, self.place = supply, place
        self.count = batch_size // supply.crops_per_item

    def __getitem__(self, step: int) -> list[CropGroup]:
        numbers = range((step - 1) * self.count, step * self.count)
        return self.supply.groups(numbers[self.place.rank :: self.place.world])
