"""The training loop, with its checkpoints and logs."""

import dataclasses
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, Dataset, default_collate
from torch.utils.tensorboard import SummaryWriter
from tqdm import tqdm

from .._files.models import read_archive, write_archive
from .._layer import ADMM
from .._operators import Blur
from .._priors import NetworkPrior
from .._solver.settings import settings_of
from .._solver.solve import Call, solve, solve_for_x
from .captures import LARGEST_PSF, Captures
from .data import RANDOM_PSF_SIZE, Example, Pairs, Source, split_sources
from .distributed import Place
from .logger import image_grid, psnr
from .optimisers import Optimisers

_HELD_OUT_PAIRS = 16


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


def train(
    layer: ADMM,
    recipe: Recipe,
    folder: Path | None,
    output: Path,
    log_folder: Path,
    place: Place,
    *,
    resume: bool,
    save_every: int,
    workers: int,
) -> tuple[float, float]:
    """Train into `output`, which is both checkpoint and model.

    Returns the held-out PSNR of the untrained and of the trained layer.
    """
    resumed = resume and output.exists()
    known = read_archive(output)[1].get("training", {}).get("identity", {}) if resumed else {}
    sources, held_out = split_sources(folder, recipe.held_out, recipe.seed, known.get("images"))
    pairs = _dataset(layer, recipe, sources, 0, recipe.batch_size)
    unseen = _dataset(layer, recipe, held_out, 1, _HELD_OUT_PAIRS)
    probes = default_collate([unseen[i] for i in range(_HELD_OUT_PAIRS)])
    identity = {
        **dataclasses.asdict(recipe),
        "psf": None if recipe.psf is None else recipe.psf.tolist(),
        "images": [Path(source).name for source in (*sources, *held_out)],
        "depth": layer.stop.max_iter,
        "prior": type(layer.prior).__name__,
    }
    objective = _Objective(layer.to(place.device), place.device, recipe.bfloat16)
    optimiser = Optimisers(
        layer, recipe.learning_rate, recipe.steps, fine_tuning=bool(recipe.model)
    )
    before = _validate(objective, probes, None, 0)
    done = _restore(output, layer, optimiser, identity) if resumed else 0

    model: nn.Module = objective
    if place.world > 1:
        # x does not depend on the last y-update, so in so few steps a network's memory is unused.
        model = DistributedDataParallel(objective, find_unused_parameters=layer.stop.max_iter < 3)
    size, steps = recipe.batch_size, range(done + 1, recipe.steps + 1)
    batches = [
        list(range((step - 1) * size, step * size)[place.rank :: place.world]) for step in steps
    ]
    loader = DataLoader(pairs, batch_sampler=batches, num_workers=workers)
    with ExitStack() as stack:
        writer = None
        if place.rank == 0:
            # What a killed run logged after its last checkpoint is dropped.
            writer = stack.enter_context(SummaryWriter(str(log_folder), purge_step=done + 1))
        bar = tqdm(loader, total=recipe.steps, initial=done, disable=place.rank > 0 or None)
        for step, batch in zip(steps, stack.enter_context(bar), strict=True):
            loss, score = model(*batch)
            loss.backward()
            optimiser.step(step)
            if writer is None:
                continue
            writer.add_scalar("train/loss", loss.item(), step)
            writer.add_scalar("train/psnr", score.item(), step)
            if step % save_every == 0 or step == recipe.steps:
                bar.set_postfix(held_out=f"{_validate(objective, probes, writer, step):.2f} dB")
                state = {"step": step, **optimiser.state(), "identity": identity}
                write_archive(output, layer, training=state)
    return before, _validate(objective, probes, None, recipe.steps)


def check_recipe(layer: ADMM, recipe: Recipe, place: Place) -> None:
    if recipe.batch_size % place.world:
        raise ValueError(
            f"--batch-size must be a multiple of the {place.world} processes, got "
            f"{recipe.batch_size}"
        )
    widest = LARGEST_PSF if isinstance(layer.prior, NetworkPrior) else RANDOM_PSF_SIZE
    shape = (widest,) * 2 if recipe.psf is None else tuple(recipe.psf.shape)
    if len(shape) != 2 or max(shape) > recipe.size:
        raise ValueError(
            f"the PSF must be 2-D, grey and no larger than --size {recipe.size}, got shape {shape}"
        )


def _dataset(
    layer: ADMM, recipe: Recipe, sources: list[Source], stream: int, batch_size: int
) -> Dataset:
    shared = sources, recipe.size, recipe.psf, recipe.noise, (recipe.seed, stream)
    if not isinstance(layer.prior, NetworkPrior):
        return Pairs(*shared, in_colour=recipe.channels == "colour")
    varied = recipe.model is None and stream == 0
    return Captures(*shared, batch_size=batch_size, channels=recipe.channels, varied=varied)


class _Objective(nn.Module):
    """The loss and the PSNR of a batch."""

    def __init__(self, layer: ADMM, device: torch.device, bfloat16: bool) -> None:
        super().__init__()
        self.layer, self.device = layer, device
        if bfloat16 and isinstance(layer.prior, NetworkPrior):
            layer.prior._precision = torch.bfloat16

    def posed(self, batch: Example) -> tuple[Tensor, Call]:
        sharp, blurred, psf, sigma, contrast = (part.to(self.device) for part in batch[:5])
        blur = Blur(psf, "unknown" if batch.unknown_boundary[0] else "periodic")
        known = not batch.contrast[0].isnan()
        return sharp, Call(blurred, blur, sigma, contrast=contrast if known else None)

    def forward(self, *batch: Tensor) -> tuple[Tensor, Tensor]:
        sharp, call = self.posed(Example(*batch))
        x = solve_for_x(settings_of(self.layer), call)
        floor: Tensor | float = 1e-12
        if isinstance(self.layer.prior, NetworkPrior) and isinstance(call.sigma, Tensor):
            # An image's PSNR is decided by its hard parts, so a crop far easier than is usual at
            # its noise level counts for less.
            floor = torch.minimum(call.sigma.square(), 0.01 * call.sigma**0.8)
        # The logarithm gives every noise level the same say.
        errors = (x - sharp).square().flatten(1).mean(1)
        return (errors + floor).log10().mean(), psnr(x.detach(), sharp).mean()


@torch.no_grad()
def _validate(
    objective: _Objective, probes: Example, writer: SummaryWriter | None, step: int
) -> float:
    sharp, call = objective.posed(probes)
    blurred, solution = call.b, solve(settings_of(objective.layer), call)
    score = psnr(solution.x, sharp).mean().item()
    if writer is not None:
        writer.add_scalar("held_out/psnr", score, step)
        for name in ("energy", "rho1", "rho2"):
            for k, values in enumerate(getattr(solution.history, name), start=1):
                writer.add_scalar(f"{name}/k={k:02}", values.median().item(), step)
        for name, images in (("sharp", sharp), ("blurred", blurred), ("restored", solution.x)):
            writer.add_image(f"held_out/{name}", image_grid(images), step)
        writer.flush()
    return score


def _restore(path: Path, layer: ADMM, optimiser: Optimisers, identity: dict[str, Any]) -> int:
    saved, contents = read_archive(path)
    if "training" not in contents:
        raise ValueError(f"{path} is a model with no training state; choose another --output")
    state = contents["training"]
    if changed := [name for name, value in state["identity"].items() if identity[name] != value]:
        raise ValueError(
            f"{path} was trained with other {' and '.join(changed)}; resume with the same "
            "settings, or start again with --overwrite"
        )
    layer.load_state_dict(saved.state_dict())
    optimiser.restore(state)
    return state["step"]
