"""What a run trains on, and for how long."""

import dataclasses

from torch import Tensor

from .._layer import ADMM
from .._priors import GeneralPrior, NetworkPrior
from .captures import RANDOM_PSF_SIZE, Captures
from .data import Supply
from .distributed import Place
from .mixture import GROUP, Mixture
from .sources import Source


@dataclasses.dataclass(frozen=True)
class Recipe:
    """All that decides the result, apart from the layer and the images."""

    steps: int
    batch_size: int
    size: int
    noise: tuple[float, float]
    learning_rate: float
    held_out: float
    seed: int
    psf: Tensor | None
    channels: str  # "grey", "colour" or "both"
    bfloat16: bool
    # The name of the model that is fine-tuned, if one is.
    model: str | None
    # The families of `mixture.FAMILIES`, or `None` for blurs alone.
    operators: tuple[str, ...] | None = None


def check_recipe(layer: ADMM, recipe: Recipe, place: Place) -> None:
    if recipe.batch_size % place.world:
        raise ValueError(
            f"--batch-size must be a multiple of the {place.world} processes, got "
            f"{recipe.batch_size}"
        )
    if recipe.operators is not None and recipe.batch_size % (GROUP * place.world):
        raise ValueError(
            f"--batch-size must be a multiple of {GROUP * place.world}, since each process takes "
            f"groups of {GROUP} crops with one operator, got {recipe.batch_size}"
        )
    shape = (RANDOM_PSF_SIZE,) * 2 if recipe.psf is None else tuple(recipe.psf.shape)
    if len(shape) != 2 or max(shape) > recipe.size:
        raise ValueError(
            f"the PSF must be 2-D, grey and no larger than --size {recipe.size}, got shape {shape}"
        )


def supply_of(layer: ADMM, recipe: Recipe, sources: list[Source], *, held_out: bool) -> Supply:
    seed, network = (recipe.seed, int(held_out)), isinstance(layer.prior, NetworkPrior)
    varied = network and recipe.model is None and not held_out
    if recipe.operators is not None:
        return Mixture(
            *(sources, recipe.size, recipe.operators, recipe.noise, seed),
            channels=recipe.channels,
            varied=varied,
            complex_images=isinstance(layer.prior, GeneralPrior),
        )
    return Captures(
        *(sources, recipe.size, recipe.psf, recipe.noise, seed, recipe.batch_size, recipe.channels),
        varied=varied,
        faulty=network,
    )
