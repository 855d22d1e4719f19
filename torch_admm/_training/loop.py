"""The training loop, with its checkpoints and logs."""

import dataclasses
import math
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, default_collate
from torch.utils.tensorboard import SummaryWriter
from tqdm import tqdm

from .._files.models import read_archive, write_archive
from .._layer import ADMM
from .._operators import Blur
from .data import RANDOM_PSF_SIZE, Pairs, split_sources
from .distributed import Place
from .logger import image_grid, psnr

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
    _check(recipe, place)
    sources, held_out = split_sources(folder, recipe.held_out, recipe.seed)
    pairs, unseen = (
        Pairs(images, recipe.size, recipe.psf, recipe.noise, (recipe.seed, stream))
        for stream, images in enumerate((sources, held_out))
    )
    probes = [
        t.to(place.device) for t in default_collate([unseen[i] for i in range(_HELD_OUT_PAIRS)])
    ]
    identity = {
        **dataclasses.asdict(recipe),
        "psf": None if recipe.psf is None else recipe.psf.tolist(),
        "images": [Path(source).name for source in (*sources, *held_out)],
        "depth": layer.stop.max_iter,
        "prior": type(layer.prior).__name__,
    }
    optimiser = torch.optim.Adam(layer.to(place.device).parameters())
    before = _validate(layer, probes, None, 0)
    done = _restore(output, layer, optimiser, identity) if resume and output.exists() else 0

    model = layer if place.world == 1 else DistributedDataParallel(layer)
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
            rate = recipe.learning_rate * (1 + math.cos(math.pi * (step - 1) / recipe.steps)) / 2
            loss = _descend(model, optimiser, rate, [tensor.to(place.device) for tensor in batch])
            if writer is None:
                continue
            writer.add_scalar("train/loss", loss, step)
            writer.add_scalar("train/psnr", -10 * loss, step)
            if step % save_every == 0 or step == recipe.steps:
                bar.set_postfix(held_out=f"{_validate(layer, probes, writer, step):.2f} dB")
                state = {"step": step, "optimiser": optimiser.state_dict(), "identity": identity}
                write_archive(output, layer, training=state)
    return before, _validate(layer, probes, None, recipe.steps)


def _check(recipe: Recipe, place: Place) -> None:
    if recipe.batch_size % place.world:
        raise ValueError(
            f"--batch-size must be a multiple of the {place.world} processes, got "
            f"{recipe.batch_size}"
        )
    shape = (RANDOM_PSF_SIZE,) * 2 if recipe.psf is None else tuple(recipe.psf.shape)
    if len(shape) != 2 or max(shape) > recipe.size:
        raise ValueError(
            f"the PSF must be 2-D, grey and no larger than --size {recipe.size}, got shape {shape}"
        )


def _descend(
    model: nn.Module, optimiser: torch.optim.Optimizer, rate: float, batch: list[Tensor]
) -> float:
    sharp, blurred, psf, sigma = batch
    errors = (model(blurred, Blur(psf), sigma=sigma) - sharp).square().flatten(1).mean(1)
    # The logarithm gives every noise level the same say.
    loss = (errors + 1e-12).log10().mean()
    optimiser.param_groups[0]["lr"] = rate
    optimiser.zero_grad()
    loss.backward()
    nn.utils.clip_grad_norm_(model.parameters(), 0.2)
    optimiser.step()
    return loss.item()


@torch.no_grad()
def _validate(layer: ADMM, probes: list[Tensor], writer: SummaryWriter | None, step: int) -> float:
    sharp, blurred, psf, sigma = probes
    solution = layer.solve(blurred, Blur(psf), sigma=sigma)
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


def _restore(
    path: Path, layer: ADMM, optimiser: torch.optim.Optimizer, identity: dict[str, Any]
) -> int:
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
    optimiser.load_state_dict(state["optimiser"])
    return state["step"]
