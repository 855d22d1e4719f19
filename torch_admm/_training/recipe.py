"""What a run trains on, and for how long."""

import dataclasses

from torch import Tensor

from .._deconvolution.crops import without_background
from .._layer import ADMM
from .._operators.band_pass import is_blur
from .._priors import GeneralPrior, NetworkPrior
from .captures import RANDOM_PSF_SIZE, Captures
from .data import Supply
from .distributed import Place
from .frames import Frames
from .mixture import GROUP, Mixture
from .sources import FileLayout, Source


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
    channels: str  # "grey", "colour", "both" or "all"
    bfloat16: bool
    # The name of the model that is fine-tuned, if one is.
    model: str | None
    # The families of `mixture.FAMILIES`, or `None` for blurs alone.
    operators: tuple[str, ...] | None = None
    # With channels "all", how many there are.
    bands: int | None = None
    # Whether the files are measurements. Their σ is then estimated, unless `noise` is one level.
    blurred: bool = False

    @property
    def rank(self) -> int:
        return 2 if self.psf is None else self.psf.ndim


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
    if len(shape) != 3 and (len(shape) != 2 or max(shape) > recipe.size):
        raise ValueError(
            f"the PSF must be 3-D, or 2-D and no larger than --size {recipe.size}, got {shape}"
        )
    if isinstance(layer.prior, NetworkPrior) and layer.prior.dimensions != recipe.rank:
        raise ValueError(
            f"the model restores {layer.prior.dimensions}-D data, but the PSF is {recipe.rank}-D; "
            "give another --psf, or train a new model with --prior network"
        )


def supply_of(layer: ADMM, recipe: Recipe, sources: list[Source], *, held_out: bool) -> Supply:
    seed, layout = (recipe.seed, int(held_out)), None
    if recipe.rank == 3 or recipe.channels == "all":
        layout = FileLayout(recipe.rank, recipe.bands)
    network = isinstance(layer.prior, NetworkPrior) and layout is None
    varied = network and recipe.model is None and not held_out
    psf = None if recipe.psf is None else _as_deblur_takes_it(recipe.psf)
    if recipe.blurred:
        assert psf is not None
        sigma = recipe.noise[0] if recipe.noise[0] == recipe.noise[1] else None
        layout = FileLayout(recipe.rank, recipe.bands)
        return Frames(sources, recipe.size, psf, sigma, seed, recipe.batch_size, layout)
    if recipe.operators is not None:
        return Mixture(
            *(sources, recipe.size, recipe.operators, recipe.noise, seed),
            channels=recipe.channels,
            varied=varied,
            complex_images=isinstance(layer.prior, GeneralPrior),
        )
    return Captures(
        *(sources, recipe.size, psf, recipe.noise, seed, recipe.batch_size, recipe.channels),
        varied=varied,
        faulty=network,
        layout=layout,
    )


def _as_deblur_takes_it(psf: Tensor) -> Tensor:
    """Normalise a PSF, for a file's own scale would change what σ means."""
    if not is_blur(psf[None]):
        return psf
    psf = without_background(psf[None], True)[0]
    return psf / psf.sum()
