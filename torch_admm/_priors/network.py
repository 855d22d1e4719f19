"""The package's own network prior.

It sees v, v − y and x − y in luminance and chroma, divided by the expected error, and is modulated
by the step, the noise and the width of the blur.
"""

import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .._common import checks
from .._common.derivatives import kept_within
from .._common.devices import copy_on
from .._common.tensors import autocast_dtype, exporting, per_sample, readable, without_autocast
from .._common.waits import surely
from . import colour
from .adaptive import ImagePrior, Levels, Memory, Step
from .blocks import from_blocks, in_blocks, resized
from .unet import CODE, Modulation, UNet, initial

# A usual noise level, over the contrast, and a usual blur. The network sees ratios to these.
_USUAL_NOISE, _USUAL_SHARPNESS = 0.045, 0.04
# What it is trained on. Beyond these, it acts as at the nearest end.
_NOISE_RANGE, _SHARPNESS_RANGE = (0.002, 2.0), (0.004, 1.0)
# The error of a deblurred image goes as the root of the noise, and is about this much of it.
_ERROR_SHARE = 0.7
# No optimiser step can take a learned logarithm of ρ past this.
_LOG_LIMIT = 20.0
# Photographs stay under this. On harsh black and white, an unlimited memory can grow without end.
_MEMORY_LIMIT = 20.0
# Bands have faint detail. With less gain than this, the U-Net long stays a linear filter.
_BAND_SCALE = 3.0
# At a width of 48, the kernel saves as much on a value as those of TV do on 48² over this many.
_WIDTHS_TO_WORK = 50
_LAYOUTS = torch.contiguous_format, torch.channels_last, torch.channels_last_3d


class NetworkPrior(ImagePrior):
    """A compact U-Net as the y-update. It also learns each step's ρ.

    One set of weights serves every step, noise level and intensity scale, and grey as well as
    RGB. Use it with `stop=Fixed(steps)`.

    Args:
        steps: How many steps it tells apart. Later ones repeat the last.
        width: The channels at half resolution; there are twice as many at a quarter.
        rgb: Whether three channels of an image are red, green and blue.
        dimensions: 1 for signals, 2 for images and 3 for volumes.
        channels: It restores exactly so many together, such as the bands of a spectrum. With
            `None` it takes any number, and restores all but RGB one by one.

    Examples:
        >>> import torch, torch_admm as ta
        >>> prior = ta.NetworkPrior(3, width=16, dimensions=3, channels=2)
        >>> layer = ta.ADMM(ta.Blur(ta.psf.gaussian((5, 5, 5), 1)), prior, stop=ta.Fixed(3))
        >>> layer(torch.rand(1, 2, 10, 16, 16), sigma=0.01).shape
        torch.Size([1, 2, 10, 16, 16])
    """

    def __init__(
        self,
        steps: int = 6,
        width: int = 48,
        *,
        rgb: bool = True,
        dimensions: int = 2,
        channels: int | None = None,
    ) -> None:
        super().__init__()
        self.steps, self.width = checks.count("steps", steps), checks.count("width", width)
        self.rgb, self.dimensions = bool(rgb), checks.count("dimensions", dimensions)
        if self.dimensions > 3:
            raise ValueError(f"dimensions must be 1, 2 or 3, got {dimensions}")
        self.channels = None if channels is None else checks.count("channels", channels)
        self.unet = self._new_unet()
        self.step_codes = nn.Parameter(initial(self.steps, CODE, divisor=2))
        self.level_code = nn.Linear(3, CODE)
        self.schedule = nn.Parameter(_first_schedule(self.steps))
        if self._has_bands():
            self.smoothing = Modulation(self._planes() * 2**self.dimensions)
            self._favour_first_planes()

    def update(self, v: Tensor, step: Step) -> tuple[Tensor, Memory]:
        self._check_data(v)
        noise, unit = self._noise_and_unit(v, step)
        with without_autocast(v):
            code = F.silu(self._code(step, noise, self._in_colour(v))) / 2
        inputs = [self._as_planes(part / unit) for part in (v, v - step.y, step.Wx - step.y)]
        features = in_blocks(torch.cat(inputs, 1), self._planes())
        change, memory = self._change(features, code, step.memory, v)
        return torch.addcmul(v, unit, change), memory

    def extra_repr(self) -> str:
        shown = f"steps={self.steps}, width={self.width}"
        if self._is_for_pictures():
            return f"{shown}, rgb={self.rgb}"
        return f"{shown}, dimensions={self.dimensions}, channels={self.channels}"

    @property
    def _convolution_work(self) -> float:
        return self.width**2 / _WIDTHS_TO_WORK

    def _check_data(self, v: Tensor) -> None:
        if v.ndim - 2 != self.dimensions or v.is_complex():
            raise ValueError(
                f"this NetworkPrior restores real {self.dimensions}-D data, got {v.dtype} of shape "
                f"(B, C, *spatial) = {tuple(v.shape)}; use a convex prior, such as TotalVariation, "
                + (
                    "or pretrained('general') for a complex image"
                    if v.is_complex()
                    else f"or train a NetworkPrior(dimensions={v.ndim - 2})"
                )
            )
        if self.channels not in (None, v.shape[1]):
            raise ValueError(
                f"this NetworkPrior restores {self.channels} channel(s) together, got shape "
                f"(B, C, *spatial) = {tuple(v.shape)}; train one with channels={v.shape[1]}, or "
                "with channels=None for any number"
            )

    def _is_for_pictures(self) -> bool:
        """Tell whether it takes grey and RGB images alike, as three planes."""
        return self.dimensions == 2 and self.channels is None

    def _has_bands(self) -> bool:
        return (self.channels or 1) > 1

    @torch.no_grad()
    def _favour_first_planes(self) -> None:
        """Weight down the later planes of like channels, whose noise would drown the rest."""
        order = torch.arange(1.0, self._planes() + 1)[:, None]
        heard = order**-2 / order.pow(-4).mean().sqrt()
        self.unet.head.weight.unflatten(1, (3, len(order), -1)).mul_(_BAND_SCALE * heard)
        self.smoothing.bias.unflatten(0, (len(order), -1)).copy_(torch.where(order > 3, 3, -3))

    def _child_on(self, child: Any, device: torch.device) -> Any:
        return child and copy_on(child, device)

    def _planes(self) -> int:
        return 3 if self._is_for_pictures() else self.channels or 1

    def _check_depth(self, done: Tensor, steps: int, *, fixed: bool) -> None:
        # A rule that watches the data notices by itself.
        if not (self._shipped_as and fixed and readable(done)):
            return
        if steps > self.steps or surely(done.max() > self.steps - steps):
            checks.warn(
                f"pretrained({self._shipped_as!r}) was trained for {self.steps} steps, and can "
                f"diverge after them; use stop=Fixed({self.steps})",
                UserWarning,
            )

    def _new_unet(self) -> UNet:
        # Three inputs and one output, each in blocks of two pixels a side.
        values = self._planes() * 2**self.dimensions
        return UNet(3 * values, values, self.width, self.dimensions)

    def _sees_rgb(self) -> bool:
        return self.rgb and self._is_for_pictures()

    def _in_colour(self, v: Tensor) -> bool:
        return self._sees_rgb() and v.shape[1] == 3 and not v.is_complex()

    def _noise_and_unit(self, v: Tensor, step: Step) -> tuple[Tensor, Tensor]:
        """Return σ over the contrast, and the error to expect in v."""
        # The first plane of C like channels has √C times the contrast of one.
        scale = step.scale * (3 if self._in_colour(v) else self.channels or 1) ** 0.5
        noise = (step.sigma / scale).clamp(*_NOISE_RANGE)
        return noise, per_sample(_ERROR_SHARE * scale * noise.sqrt(), v)

    def _as_planes(self, image: Tensor) -> Tensor:
        """Return the channels' mean and their differences. Separate ones each become a sample.

        An imaginary part takes the place of the first chroma.
        """
        if self.channels is not None:
            return colour.to_cosines(image)
        if self._in_colour(image):
            return colour.to_opponent(image)
        image = image.flatten(0, 1)[:, None]
        planes = torch.cat([image.real, image.imag], 1) if image.is_complex() else image
        return F.pad(planes, (0, 0, 0, 0, 0, self._planes() - planes.shape[1]))

    def _change(
        self, features: Tensor, code: Tensor, memory: Memory, v: Tensor
    ) -> tuple[Tensor, Memory]:
        """Compute what the U-Net would add to v, in units of its error, and what it remembers."""
        batch, channels, *shape = v.shape
        in_colour = self._in_colour(v)
        code = code if in_colour or self.channels else code.repeat_interleave(channels, 0)
        # Only the convolutions follow autocast, and a frozen network keeps its numbers.
        lowered = autocast_dtype(v) if self.unet.head.weight.requires_grad else None
        features = features.to(lowered if lowered and code.dtype == torch.float32 else code.dtype)
        # Neither an exporter nor vmap can reason about such strides.
        if not (exporting() or torch._C._are_functorch_transforms_active()):
            features = features.contiguous(memory_format=_LAYOUTS[self.dimensions - 1])
        recalled = tuple(F.hardtanh(m.flatten(0, 1), -_MEMORY_LIMIT, _MEMORY_LIMIT) for m in memory)
        with without_autocast(v):
            planes, memory = self.unet(features, code, recalled)
            if self._has_bands():  # The U-Net is too narrow to carry every plane's noise.
                detail = features[:, : planes.shape[1]]
                planes = planes - self.smoothing.of(code, detail).sigmoid() * detail

        planes = resized(from_blocks(planes).to(v.real.dtype), shape)
        if self.channels is not None:
            change = colour.from_cosines(planes)
        elif in_colour:
            change = colour.to_rgb(planes)
        else:
            change = torch.complex(planes[:, 0], planes[:, 1]) if v.is_complex() else planes[:, 0]
        return change.reshape(v.shape), tuple(m.unflatten(0, (batch, -1)) for m in memory)

    def _code(self, step: Step, noise: Tensor, in_colour: bool) -> Tensor:
        levels = [*_log_levels(noise, step.sharpness), torch.full_like(noise, 2 * in_colour - 1)]
        level_code = self.level_code(torch.stack(levels, 1).to(self.step_codes.dtype))
        return self.step_codes[step.k.clamp(max=self.steps) - 1] + level_code

    def penalty_schedule(self, levels: Levels, steps: int | None) -> Tensor:
        log_ratio, log_rho2 = self._log_schedule(levels).unbind(1)
        logs = torch.stack([log_ratio + log_rho2, log_rho2], 1)
        return kept_within(logs, -_LOG_LIMIT, _LOG_LIMIT).exp()

    def _log_schedule(self, levels: Levels) -> Tensor:
        """Return log(ρ₁/ρ₂) and log ρ₂, as (steps, 2, B)."""
        log_noise, log_sharpness = _log_levels(levels.sigma / levels.scale, levels.sharpness)
        terms = torch.stack([torch.ones_like(log_noise), log_noise, log_sharpness])
        return (self.schedule.to(terms)[..., None] * terms).sum(2)


def _log_levels(noise: Tensor, sharpness: Tensor) -> tuple[Tensor, Tensor]:
    # The noise is not held down: the x-update must follow it wherever it goes.
    return (noise / _USUAL_NOISE).log(), (
        sharpness.clamp(*_SHARPNESS_RANGE) / _USUAL_SHARPNESS
    ).log()


def _first_schedule(steps: int) -> Tensor:
    """Start each step's log(ρ₁/ρ₂) and log ρ₂, as weights on 1 and the two `_log_levels`.

    The data count for less as y improves. Both ρ grow, so that the multipliers soon forget.
    """
    schedule = torch.zeros(steps, 2, 3)
    if schedule.is_meta:  # As in `initial`.
        return schedule
    progress = torch.linspace(0, 1, steps)
    schedule[:, 0, 0] = math.log(120) + progress * math.log(25 / 120)
    schedule[:, 0, 1] = -1.8 + 0.6 * progress
    schedule[:, 0, 2] = -0.3
    schedule[:, 1, 0] = 1.0 * torch.arange(steps)
    return schedule
