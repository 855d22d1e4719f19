"""What training makes small, and how it is validated."""

import statistics
from abc import ABC, abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.utils.tensorboard import SummaryWriter

from .._common.tensors import squared_modulus
from .._iteration.problem import Outputs
from .._layer import ADMM
from .._solver.run import solve
from .._solver.settings import settings_of
from ..losses import SURE, SelfSupervised
from .data import CropGroup, seeded
from .distributed import Place
from .logger import image_grid, psnr
from .recipe import Recipe

# Under most operators the seam of a periodic crop, this wide, holds much of its error. In a whole
# image it holds little, so it counts for only this much.
_RIM, _RIM_WEIGHT = 4, 0.25


Probes = dict[str, list[CropGroup]]


class Objective(nn.Module, ABC):
    def __init__(self, layer: ADMM, place: Place, recipe: Recipe) -> None:
        super().__init__()
        self.layer, self.place, self.recipe = layer.to(place.device), place, recipe

    def forward(self, step: int, *groups: CropGroup) -> dict[str, Tensor]:
        """Return the "loss", and anything else that is logged."""
        device = self.place.device
        with torch.autocast(device.type, torch.bfloat16, enabled=self.recipe.bfloat16):
            return self._of([group.to(device) for group in groups], step)

    @torch.no_grad()
    def validate(self, probes: Probes, writer: SummaryWriter | None = None, step: int = 0) -> float:
        moved = {name: [g.to(self.place.device) for g in groups] for name, groups in probes.items()}
        figures = self._figures(moved)
        if writer is not None:
            for name, figure in figures.items():
                writer.add_scalar(f"held_out/{name}", figure, step)
            self._show(next(iter(moved.values()))[0], writer, step)
            writer.flush()
        return next(iter(figures.values()))

    @abstractmethod
    def _of(self, groups: list[CropGroup], step: int) -> dict[str, Tensor]: ...

    @abstractmethod
    def _figures(self, probes: Probes) -> dict[str, float]:
        """Compute the held-out figures, of which the first stands for them all."""

    def _show(self, group: CropGroup, writer: SummaryWriter, step: int) -> None:
        call = group.call._replace(outputs=Outputs.EVERYTHING)
        solution = solve(settings_of(self.layer, group.noise), call)
        for name in ("energy", "rho1", "rho2"):
            for k, values in enumerate(getattr(solution.history, name), start=1):
                writer.add_scalar(f"{name}/k={k:02}", values.median().item(), step)
        pictures = {"sharp": group.sharp, "blurred": group.call.b, "restored": solution.x}
        for name, images in pictures.items():
            if images is not None and images.ndim >= 4:
                writer.add_image(f"held_out/{name}", image_grid(_shown(images)), step)


class AgainstTruth(Objective):
    def _of(self, groups: list[CropGroup], step: int) -> dict[str, Tensor]:
        losses, scores = [], []
        for sharp, call, noise, floor in groups:
            assert sharp is not None
            x = solve(settings_of(self.layer, noise), call).x
            squares = squared_modulus(x - sharp)
            errors = squares.flatten(1).mean(1)
            if self.recipe.operators is not None:
                inside = squares[..., _RIM:-_RIM, _RIM:-_RIM].flatten(1).mean(1)
                errors = inside.lerp(errors, _RIM_WEIGHT)
            # The logarithm gives every noise level the same say.
            losses.append((errors + floor).log10())
            scores.append(psnr(_shown(x.detach()), _shown(sharp)))
        return {"loss": torch.cat(losses).mean(), "psnr": torch.cat(scores).mean()}

    def _figures(self, probes: Probes) -> dict[str, float]:
        scores = {
            f"psnr_{name}": self._of(groups, 0)["psnr"].item() for name, groups in probes.items()
        }
        return {"psnr": statistics.fmean(scores.values()), **(scores if len(scores) > 1 else {})}


class WithoutTruth(Objective):
    def _of(self, groups: list[CropGroup], step: int) -> dict[str, Tensor]:
        loss = SelfSupervised(reduction="none")
        return {"loss": self._mean(loss, groups, (self.recipe.seed, 3, self.place.rank), step)}

    def _figures(self, probes: Probes) -> dict[str, float]:
        """Score by the data alone, with the same draws each time, so that layers compare fairly."""
        loss = SURE(balanced=True, reduction="none")
        return {"loss": self._mean(loss, probes["blur"], (self.recipe.seed, 4), 0).item()}

    def _mean(
        self, loss: nn.Module, groups: list[CropGroup], seed: Sequence[int], step: int
    ) -> Tensor:
        values = []
        with seeded(seed, step):
            torch.manual_seed(torch.initial_seed())  # The loss draws on the device.
            for _, (b, operator, sigma, *_), _, _ in groups:
                assert isinstance(sigma, Tensor)
                # An estimate can be negative, so it has no logarithm. This evens the files too.
                values.append(loss(self.layer, b, operator, sigma=sigma) / sigma.square())
        return torch.cat(values).mean()


def _shown(x: Tensor) -> Tensor:
    return x.abs() if x.is_complex() else x
