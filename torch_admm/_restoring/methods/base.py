"""What every method has: a grouping of channels, a set-up, a solve, and a need for memory."""

import dataclasses
import math
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from ..._layer import ADMM
from ..._noise import GaussianNoise, Noise
from ..._noise.models import without
from ..._operators import Blur
from ..._solver.penalties import NOISE_FLOOR
from ..._solver.settings import Settings, settings_of
from ..._solver.solution import Progress, Solution
from ..._solver.solve import Call, Callback, checked, solve
from ..._solver.stopping import Discrepancy
from ..channels import are_alike
from ..frames import Frame
from ..inspection import Channel
from ..optics import Optics
from ..options import Options
from ..scale import Scale
from ..sigma import noise_level


class Group(NamedTuple):
    """Some channels of an image, with their blur and what they showed of themselves."""

    frame: Frame
    optics: Optics
    channels: Sequence[Channel]

    def some_channels(self, chosen: slice) -> "Group":
        frame, optics = self.frame.some_channels(chosen), self.optics.some_channels(chosen)
        return Group(frame, optics, self.channels[chosen])


class Piece(NamedTuple):
    """One tile, as the solver sees it. `None` means all measured, and none clipped."""

    b: Tensor
    blur: Blur
    measured: Tensor | None
    clipped: Tensor | None


class Outcome(NamedTuple):
    """As in `Report`."""

    iterations: int
    converged: bool
    misfit: float


class Method:
    """Set up once for a group, so that its tiles agree. `contrast` and `sigma` are (1,)."""

    name: ClassVar[str]
    # Whether it takes a stopping rule.
    can_stop: ClassVar[bool] = True

    @classmethod
    def check(cls, frame: Frame) -> None:
        """Refuse an image that it is not for, before any work."""

    @classmethod
    def takes_together(cls, group: Group, options: Options) -> bool:
        """Channels that are alike share their edges and their noise level."""
        return are_alike(group.channels)

    def __init__(self, group: Group, options: Options) -> None:
        self.frame, self.optics, self.channels = group
        self.options = options
        mean, contrast = self.frame.moments()
        self.scale = self._scale(mean, contrast)
        self.contrast = (contrast.reshape(1) / self.scale.unit).to(self.optics.kernel.dtype)
        self.contrast = self.contrast.to(self.frame.device)
        counts = all(c.curve is not None and c.lowest >= 0 for c in self.channels)
        # Under which the result is cut off, on the image's scale.
        self.floor = 0.0 if counts else -math.inf
        self._set_up()

    @property
    def tile_factor(self) -> int:
        """How many times less memory it holds than a network does, and so how large a tile is."""
        return 1 if len(self.frame.shape) == 2 else 2

    @property
    def saturation(self) -> Tensor | None:
        """Each channel's level, as the solver sees it."""
        if all(channel.saturation is None for channel in self.channels):
            return None
        levels = [
            c.highest + self.scale.unit if c.saturation is None else c.saturation
            for c in self.channels
        ]
        return self.scale.levels(levels, self.frame)

    @property
    def noise(self) -> float:
        """σ on the image's scale."""
        return float(self.sigma.detach()) * self.scale.unit

    def solve_tile(self, spans: Sequence[range], boundary: str) -> tuple[Tensor, Outcome]:
        """x as (C, *size), on the image's scale."""
        scale, callback = self.scale, self.options.callback

        def report(progress: Progress) -> None:
            if callback is not None:
                x = self._shown(progress.x)
                x = x * scale.unit + scale.offset.detach().to(x)
                callback(dataclasses.replace(progress, x=self.frame.encoded(x)))

        b, measured = scale.read(self.frame, spans)
        clipped = None if (level := self.saturation) is None else b >= level
        clipped = clipped if clipped is not None and clipped.any() else None
        usable = without(measured, clipped)
        number = b.numel() if usable is None else int(usable.count_nonzero())
        if not number:
            return scale.undo(b)[0], Outcome(0, True, 0.0)
        piece = Piece(b, self.optics.operator_at(spans, boundary), measured, clipped)
        solution = self._solve(piece, callback and report)
        sigma = torch.maximum(solution.sigma, NOISE_FLOOR * self.contrast.detach())
        misfit = float(solution.history.data_residual[-1] / sigma) / number**0.5
        outcome = Outcome(int(solution.iterations), bool(solution.converged), misfit)
        x = scale.undo(solution.x)[0]
        return x if self.floor == -math.inf else x.clamp(min=self.floor), outcome

    def _scale(self, mean: Tensor, contrast: Tensor) -> Scale:
        # Dividing by a power of two is exact, and brings data of any scale near 1.
        unit = 2.0 ** math.frexp(float(contrast.detach()))[1]
        # All channels share their bounds.
        shared = self.options.bounds is not None
        return Scale(mean.detach().mean().expand_as(mean) if shared else mean, unit)

    def _layer(self) -> ADMM:
        raise NotImplementedError

    def _set_up(self) -> None:
        layer, options = self._layer(), self.options
        for name, value in (("stop", options.stop), ("bounds", options.bounds)):
            if value is not None:
                setattr(layer, name, value)
        self.settings = settings_of(layer)
        if options.bounds is not None and self.settings.bounds is not None:
            offset = float(self.scale.offset.detach().mean())
            low, high = ((end - offset) / self.scale.unit for end in self.settings.bounds)
            self.settings = self.settings._replace(bounds=(low, high))
        self.sigma = self._level(overall=isinstance(self.settings.stop, Discrepancy))

    def _level(self, *, overall: bool) -> Tensor:
        known = self.frame, self.optics, self.scale, self.saturation, self.contrast, self.options
        return noise_level(*known, overall=overall)

    def _noise_model(self, **faults: Tensor | None) -> Noise:
        return GaussianNoise(**faults)  # type: ignore[arg-type]

    def _settings_for(self, piece: Piece) -> Settings:
        if self.settings.noise is not None:  # A model's own.
            noise = self.settings.noise._with_mask(piece.b, piece.measured)
            return self.settings._replace(noise=noise)
        saturation = None if piece.clipped is None else self.saturation
        noise = self._noise_model(mask=piece.measured, saturation=saturation)
        return self.settings._replace(noise=None if noise._says_nothing() else noise)

    def _solve(self, piece: Piece, callback: Callback) -> Solution:
        settings = self._settings_for(piece)
        stated = settings.noise is not None and settings.noise._states_its_level()
        call = Call(piece.b, piece.blur, None if stated else self.sigma, contrast=self.contrast)
        return self._run(*checked(settings, call), callback)

    def _run(self, settings: Settings, call: Call, callback: Callback) -> Solution:
        return solve(settings, call, callback, brief=callback is None)

    def _shown(self, x: Tensor) -> Tensor:
        """An iterate as a callback sees it."""
        return x
