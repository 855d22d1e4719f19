"""What every method has: a grouping of channels, a set-up, a solve, and a need for memory."""

import dataclasses
import math
import statistics
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from ..._layer import ADMM
from ..._noise import GaussianNoise, Noise, levels
from ..._noise.models import without
from ..._operators.convolution import Convolution
from ..._solver.penalties import NOISE_FLOOR, NOMINAL_NOISE
from ..._solver.settings import Settings, settings_of
from ..._solver.solution import Progress, Solution
from ..._solver.solve import Call, Callback, checked, solve
from ..._solver.stopping import Discrepancy
from ..._solver.wanted import Wanted
from ..._systems import ConjugateGradient
from ..bursts.burst import Burst
from ..channels import are_alike
from ..frames import Frame
from ..inspection import Channel
from ..optics import Optics
from ..options import Options
from ..scale import Scale
from ..sigma import MappedNoise, Stated, level_of_map, read_map

# With 3 steps the iteration can diverge. 10 are within 0.3 dB of these, and 30 gain nothing.
_ENLARGING = ConjugateGradient(max_iter=20, truncate=True)
# A solve holds so many arrays of the size of its scene. Most methods hold twice as many.
_LEAST_ARRAYS = 30


class Group(NamedTuple):
    """Some channels of an image, with their blur and what they showed of themselves."""

    frame: Frame
    optics: Optics
    channels: Sequence[Channel]
    stated: Stated
    # To enlarge: the frames that were merged into `frame`, which are solved in its place.
    burst: Burst | None = None

    def some_channels(self, chosen: slice) -> "Group":
        frame, optics = self.frame.some_channels(chosen), self.optics.some_channels(chosen)
        burst = self.burst and self.burst.some_channels(chosen)
        return Group(frame, optics, self.channels[chosen], self.stated.some_channels(chosen), burst)


class Piece(NamedTuple):
    """One tile, as the solver sees it. `None` means all measured, none clipped, even noise."""

    b: Tensor
    blur: Convolution
    measured: Tensor | None
    clipped: Tensor | None
    sigmas: Tensor | None
    # The level at which the `clipped` values are.
    saturation: Tensor | None


class TileOutcome(NamedTuple):
    """As in `Report`."""

    iterations: int
    converged: bool
    misfit: float


class Method:
    """Set up once for a group, so that its tiles agree.

    `contrast` and `sigma` are (1,), as the solver sees them. That σ is the one at which the method
    does best. `noise` is what the data really have, on the image's scale.
    """

    sigma: Tensor
    noise: float
    name: ClassVar[str]
    # Whether it takes a stopping rule.
    can_stop: ClassVar[bool] = True

    @classmethod
    def check(cls, frame: Frame, options: Options) -> None:
        """Refuse an image that it is not for, before any work."""

    @classmethod
    def suits(cls, group: Group, options: Options) -> bool:
        """Whether it may be chosen without being asked for."""
        return options.stop is None or cls.can_stop

    @classmethod
    def appraised_as(cls, rank: int) -> str:
        """The method whose predicted σ and error stand for its own."""
        return cls.name

    @classmethod
    def takes_together(cls, group: Group, options: Options) -> bool:
        """Channels that are alike share their edges and their noise level."""
        return are_alike(group.channels)

    def __init__(self, group: Group, options: Options) -> None:
        self.frame, self.optics, self.channels, self.stated, self.burst = group
        self.options, self.meter = options, options.meter
        mean, contrast = self.frame.moments()
        self.scale = self._scale(mean, contrast)
        self.contrast = (contrast.reshape(1) / self.scale.unit).to(self.optics.kernel.dtype)
        self.contrast = self.contrast.to(self.frame.device)
        counts = all(c.curve is not None and c.lowest >= 0 for c in self.channels)
        # Under which the result is cut off, on the image's scale.
        self.floor = 0.0 if counts and self.optics.is_blur else -math.inf
        self._set_up()

    @property
    def tile_factor(self) -> float:
        """How many times less memory it holds than a network does, and so how large a tile is."""
        if len(self.frame.shape) == 1 and not self.can_stop:
            return 1 / 32  # An FFT along one axis is several times faster within the cache.
        return 1 if len(self.frame.shape) == 2 else 2

    @property
    def reach(self) -> Sequence[int]:
        """How far past its core a tile must see along each axis."""
        return self.optics.reach()

    @property
    def least_tile(self) -> Sequence[int]:
        return self.optics.size

    def values_held(self, sides: Sequence[int]) -> float:
        """At least, for one channel of a tile."""
        unknown = self.options.boundary == "unknown"
        pairs = zip(sides, self.optics.size, strict=True)
        return _LEAST_ARRAYS * math.prod(side + unknown * (size - 1) for side, size in pairs)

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
    def noise_share(self) -> float | None:
        """The noise over σ, if there are lights."""
        if not any(channel.lights for channel in self.channels):
            return None
        return float(self._appraised_noise().detach() / self.sigma.detach().clamp(min=NOISE_FLOOR))

    def solve_tile(self, spans: Sequence[range], boundary: str) -> tuple[Tensor, TileOutcome]:
        """x as (C, *size), on the image's scale."""
        scale, callback = self.scale, self.options.callback

        def report(progress: Progress) -> None:
            if callback is not None:
                x = scale.undone_there(self._shown(progress.x))
                callback(dataclasses.replace(progress, x=self.frame.encoded(x)))

        b, measured = scale.read(self.burst or self.frame, spans)
        if self.burst is None:
            blur: Any = self.optics.within(spans).operator(boundary)
        else:
            b = b.flatten(0, 1)[None]
            measured = None if measured is None else measured.flatten(0, 1)[None]
            blur = self.burst.operator(boundary, enlarging=True)
        clipped = None if (level := self.saturation) is None else b >= level
        clipped = clipped if clipped is not None and clipped.any() else None
        level = None if clipped is None else level
        if (change := scale.seen_through(blur, b)) is not None:
            b, level = b + change, None if level is None else level + change
        usable = without(measured, clipped)
        number = b.numel() if usable is None else int(usable.count_nonzero())
        if not number:
            blank = b if self.burst is None else blur._frame(blur._blank(b), b)
            return scale.undo(blank)[0], TileOutcome(0, True, 0.0)
        least = NOISE_FLOOR * self.contrast.detach()
        sigmas = (
            None if self.stated.map is None else read_map(self.stated.map, spans, scale.unit, least)
        )
        piece = Piece(b, blur, measured, clipped, sigmas, level)
        solution = self._solve(piece, callback and report)
        misfit = self._misfit(solution) / number**0.5
        outcome = TileOutcome(int(solution.iterations), bool(solution.converged), misfit)
        x = scale.undo(solution.x)[0]
        return x if self.floor == -math.inf else x.clamp(min=self.floor), outcome

    def _scale(self, mean: Tensor, contrast: Tensor) -> Scale:
        # Dividing by a power of two is exact, and brings data of any scale near 1.
        unit = 2.0 ** math.frexp(float(contrast.detach()))[1]
        # All channels share their bounds.
        offset = mean if self.options.bounds is None else mean.detach().mean().expand_as(mean)
        if not self.optics.is_blur:
            # An offset is the sensor's where the kernel passes next to none of x's.
            passed = self.optics.psfs.detach().flatten(1).sum(1).abs().max()
            offset = mean * float(passed < NOMINAL_NOISE)
        return Scale(offset, unit, self.optics.norm)

    def _layer(self) -> ADMM:
        raise NotImplementedError

    def _set_up(self) -> None:
        layer, options = self._layer(), self.options
        for name, value in (("stop", options.stop), ("bounds", options.bounds)):
            if value is not None:
                setattr(layer, name, value)
        self.settings = settings_of(layer)
        if options.bounds is not None and self.settings.bounds is not None:
            low, high = map(self.scale.bound, self.settings.bounds)
            self.settings = self.settings._replace(bounds=(low, high))
        self._set_levels(overall=isinstance(self.settings.stop, Discrepancy))
        if self.burst is not None:
            self._turn_to_frames(self.burst)

    def _turn_to_frames(self, burst: Burst) -> None:
        """From the levels of the merged picture to those of the best frame."""
        self.sigma, self.noise = burst.worth * self.sigma, burst.worth * self.noise
        self.contrast = self.contrast * burst.worth / len(burst.shots) ** 0.5
        self.settings = self.settings._replace(cg=_ENLARGING)
        if (levels := burst.saturation) is not None and self.settings.noise is None:
            saturation = self.scale.levels(levels, self.frame).flatten(0, 1)
            self.settings = self.settings._replace(noise=GaussianNoise(saturation=saturation))

    def _set_levels(self, *, overall: bool) -> None:
        """A rule that holds the residual against the noise needs the `overall` noise as its σ."""
        (level, sigmas), unit, least = self.stated, self.scale.unit, NOISE_FLOOR * self.contrast
        if sigmas is not None:
            noise = level_of_map(sigmas, self.frame, unit, least.detach())
            self.sigma = self._stated_sigma(noise)
        elif level is not None:
            noise = (level / unit).clamp(max=levels.HIGHEST).to(least.dtype).to(least.device)
            self.sigma = self._stated_sigma(noise)
        else:
            noise, self.sigma = self._estimated(overall=overall)
            if self.options.psf_error:
                error = self.options.psf_error * self.contrast
                noise, self.sigma = torch.hypot(noise, error), torch.hypot(self.sigma, error)
            noise, self.sigma = torch.fmax(noise, least), torch.fmax(self.sigma, least)
        self.noise = float(noise.detach()) * unit

    def _stated_sigma(self, sigma: Tensor) -> Tensor:
        """σ for a noise level that the user states."""
        return sigma

    def _estimated(self, *, overall: bool) -> tuple[Tensor, Tensor]:
        """The noise, and σ."""
        noise = self._appraised_noise()
        return noise, noise if overall else self._appraised_sigma()

    def _appraised_noise(self) -> Tensor:
        return self._in_steps([channel.appraisal.noise for channel in self.channels])

    def _appraised_sigma(self) -> Tensor:
        name = self.appraised_as(len(self.frame.shape))
        return self._in_steps([channel.appraisal.sigmas[name] for channel in self.channels])

    def _in_steps(self, found: Sequence[float]) -> Tensor:
        """One level for all channels, in steps of about 2% of a multiple of the contrast.

        A small change of the image then changes it only through the contrast, as gradients assume.
        """
        contrast = float(self.contrast.detach()) * self.scale.unit
        logs = (math.log2(max(level / contrast, NOISE_FLOOR)) for level in found)
        return self.contrast * 2 ** (round(32 * statistics.fmean(logs)) / 32)

    def _misfit(self, solution: Solution) -> float:
        """The residual's norm over the noise."""
        noise = self.noise / self.scale.unit
        if self.settings.noise is not None and self.settings.noise._states_its_level():
            noise = float(solution.sigma)
        least = NOISE_FLOOR * float(self.contrast.detach())
        return float(solution.history.data_residual[-1]) / max(noise, least)

    def _noise_model(self, piece: Piece) -> Noise:
        saturation = piece.saturation
        if piece.sigmas is None:
            return GaussianNoise(mask=piece.measured, saturation=saturation)
        sigmas = self._stated_sigma(piece.sigmas)
        return MappedNoise(sigmas, self.sigma, mask=piece.measured, saturation=saturation)

    def _settings_for(self, piece: Piece) -> Settings:
        settings = self.settings
        if settings.noise is not None:  # A model's own.
            return settings._replace(noise=settings.noise._with_mask(piece.b, piece.measured))
        if piece.sigmas is not None and settings.weight is not None:
            # A map turns the distance into one in units of σ.
            settings = settings._replace(weight=settings.weight / self.sigma.square())
        noise = self._noise_model(piece)
        return settings._replace(noise=None if noise._says_nothing() else noise)

    def _solve(self, piece: Piece, callback: Callback) -> Solution:
        settings = self._settings_for(piece)
        stated = settings.noise is not None and settings.noise._states_its_level()
        call = Call(piece.b, piece.blur, None if stated else self.sigma, contrast=self.contrast)
        return self._run(*checked(settings, call), callback)

    def _run(self, settings: Settings, call: Call, callback: Callback) -> Solution:
        return solve(settings, call._replace(meter=self.meter), callback, Wanted.LAST_MISFIT)

    def _shown(self, x: Tensor) -> Tensor:
        """An iterate as a callback sees it."""
        return x
