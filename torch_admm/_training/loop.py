"""The training loop, with its checkpoints and logs."""

import dataclasses
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader
from torch.utils.tensorboard import SummaryWriter
from tqdm import tqdm

from .._common.tensors import squared_modulus
from .._files.models import read_archive, write_archive
from .._layer import ADMM
from .._priors import GeneralPrior, NetworkPrior
from .._solver.settings import settings_of
from .._solver.solution import Solution
from .._solver.solve import solve, solve_for_x
from .captures import RANDOM_PSF_SIZE, Captures
from .data import Batches, Group, Supply
from .distributed import Place
from .logger import image_grid, psnr
from .mixture import GROUP, Mixture
from .optimisers import Optimisers
from .sources import Source, split_sources

# Under most operators the seam of a periodic crop, this wide, holds much of its error. In a whole
# image it holds little, so it counts for only this much.
_RIM, _RIM_WEIGHT = 4, 0.25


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
    probes = supply_of(layer, recipe, held_out, held_out=True).probes()
    identity = {
        **dataclasses.asdict(recipe),
        "psf": None if recipe.psf is None else recipe.psf.tolist(),
        "images": [Path(source).name for source in (*sources, *held_out)],
        "depth": layer.stop.max_iter,
        "prior": type(layer.prior).__name__,
    }
    objective = _Objective(layer.to(place.device), place.device, recipe)
    optimiser = Optimisers(
        layer, recipe.learning_rate, recipe.steps, fine_tuning=bool(recipe.model)
    )
    before = _validate(objective, probes, None, 0)
    done = _restore(output, layer, optimiser, identity) if resumed else 0

    model: nn.Module = objective
    if place.world > 1:
        # x does not depend on the last y-update, so in so few steps a network's memory is unused.
        model = DistributedDataParallel(objective, find_unused_parameters=layer.stop.max_iter < 3)
    steps = range(done + 1, recipe.steps + 1)
    batches = Batches(supply_of(layer, recipe, sources, held_out=False), recipe.batch_size, place)
    loader = DataLoader(batches, None, sampler=steps, num_workers=workers, collate_fn=list)
    with ExitStack() as stack:
        writer = None
        if place.rank == 0:
            # What a killed run logged after its last checkpoint is dropped.
            writer = stack.enter_context(SummaryWriter(str(log_folder), purge_step=done + 1))
        bar = tqdm(loader, total=recipe.steps, initial=done, disable=place.rank > 0 or None)
        for step, batch in zip(steps, stack.enter_context(bar), strict=True):
            loss, score = model(*batch)
            loss.backward()
            optimiser.step()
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


class _Objective(nn.Module):
    """The loss and the PSNR of some groups."""

    def __init__(self, layer: ADMM, device: torch.device, recipe: Recipe) -> None:
        super().__init__()
        self.layer, self.device, self.spares_rim = layer, device, recipe.operators is not None
        self.bfloat16 = recipe.bfloat16

    def forward(self, *groups: Group) -> tuple[Tensor, Tensor]:
        losses, scores = [], []
        for group in groups:
            sharp, call, noise, floor = group.to(self.device)
            with torch.autocast(self.device.type, torch.bfloat16, enabled=self.bfloat16):
                x = solve_for_x(settings_of(self.layer, noise), call)
            squares = squared_modulus(x - sharp)
            errors = squares.flatten(1).mean(1)
            if self.spares_rim:
                inside = squares[..., _RIM:-_RIM, _RIM:-_RIM].flatten(1).mean(1)
                errors = inside.lerp(errors, _RIM_WEIGHT)
            # The logarithm gives every noise level the same say.
            losses.append((errors + floor).log10())
            scores.append(psnr(_shown(x.detach()), _shown(sharp)))
        return torch.cat(losses).mean(), torch.cat(scores).mean()


def _shown(x: Tensor) -> Tensor:
    return x.abs() if x.is_complex() else x


@torch.no_grad()
def _validate(
    objective: _Objective, probes: dict[str, list[Group]], writer: SummaryWriter | None, step: int
) -> float:
    def solved(group: Group) -> tuple[Group, Solution]:
        group = group.to(objective.device)
        return group, solve(settings_of(objective.layer, group.noise), group.call)

    results = {name: [solved(group) for group in groups] for name, groups in probes.items()}
    scores = {
        name: torch.cat([psnr(_shown(s.x), _shown(g.sharp)) for g, s in pairs]).mean().item()
        for name, pairs in results.items()
    }
    score = sum(scores.values()) / len(scores)
    if writer is not None:
        writer.add_scalar("held_out/psnr", score, step)
        for name in scores if len(scores) > 1 else ():
            writer.add_scalar(f"held_out/psnr_{name}", scores[name], step)
        group, solution = next(iter(results.values()))[0]
        for name in ("energy", "rho1", "rho2"):
            for k, values in enumerate(getattr(solution.history, name), start=1):
                writer.add_scalar(f"{name}/k={k:02}", values.median().item(), step)
        pictures = {"sharp": group.sharp, "blurred": group.call.b, "restored": solution.x}
        for name, images in pictures.items():
            if images.ndim == 4:
                writer.add_image(f"held_out/{name}", image_grid(_shown(images)), step)
        writer.flush()
    return score


def _restore(path: Path, layer: ADMM, optimiser: Optimisers, identity: dict[str, Any]) -> int:
    saved, contents = read_archive(path)
    if "training" not in contents:
        raise ValueError(f"{path} is a model with no training state; choose another --output")
    state = contents["training"]
    stored = {"operators": None, **state["identity"]}
    if changed := [name for name, value in stored.items() if identity[name] != value]:
        raise ValueError(
            f"{path} was trained with other {' and '.join(changed)}; resume with the same "
            "settings, or start again with --overwrite"
        )
    layer.load_state_dict(saved.state_dict())
    optimiser.restore(state)
    return state["step"]
