"""What training makes small, and how it is validated."""

import torch
from torch import Tensor, nn
from torch.utils.tensorboard import SummaryWriter

from .._common.tensors import squared_modulus
from .._layer import ADMM
from .._solver.settings import settings_of
from .._solver.solution import Solution
from .._solver.solve import solve, solve_for_x
from .data import Group
from .logger import image_grid, psnr
from .recipe import Recipe

# Under most operators the seam of a periodic crop, this wide, holds much of its error. In a whole
# image it holds little, so it counts for only this much.
_RIM, _RIM_WEIGHT = 4, 0.25


class Objective(nn.Module):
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
def validate(
    objective: Objective, probes: dict[str, list[Group]], writer: SummaryWriter | None, step: int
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
