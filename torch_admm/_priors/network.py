"""The package's own network prior."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .._common import checks
from .._common.derivatives import kept_within
from .._common.public import public
from .._common.tensors import per_sample
from . import colour
from .adaptive import AdaptivePrior, Levels, Memory, Step
from .unet import CODE, UNet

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


@public
class NetworkPrior(AdaptivePrior):
    """A compact U-Net as the y-update, for images. It also learns each step's ρ.

    One set of weights serves every step, noise level and intensity scale, and grey as well as
    RGB. Use it with `stop=Fixed(steps)`.

    Args:
        steps: How many steps it tells apart. Later ones repeat the last.
        width: The channels at half resolution; there are twice as many at a quarter.
        rgb: Whether three channels are red, green and blue. Any others are restored one by one.
    """

    _start = "estimate"
    # Training may lower the precision of the convolutions.
    _precision: torch.dtype | None = None

    def __init__(self, steps: int = 6, width: int = 48, *, rgb: bool = True) -> None:
        super().__init__()
        self.steps, self.width = checks.count("steps", steps), checks.count("width", width)
        self.rgb = bool(rgb)
        # Three inputs and one output, each of three channels, in blocks of 2 × 2 pixels.
        self.unet = UNet(36, 12, self.width)
        self.step_codes = nn.Parameter(torch.randn(self.steps, CODE) / 2)
        self.level_code = nn.Linear(3, CODE)
        self.schedule = nn.Parameter(_first_schedule(self.steps))

    def update(self, v: Tensor, step: Step) -> tuple[Tensor, Memory]:
        if v.ndim != 4 or v.is_complex():
            raise ValueError(
                f"NetworkPrior restores real 2-D images, (B, C, H, W), got {v.dtype} of shape "
                f"{tuple(v.shape)}; use a convex prior, such as TotalVariation, for a signal, a "
                "volume or a complex image"
            )
        batch, channels, height, width = v.shape
        in_colour = self.rgb and channels == 3
        # Luminance has √3 times the contrast of one channel.
        scale = step.scale * (3**0.5 if in_colour else 1)
        noise = (step.sigma / scale).clamp(*_NOISE_RANGE)
        unit = per_sample(_ERROR_SHARE * scale * noise.sqrt(), v)
        code = self._code(step, noise, in_colour)

        inputs = [v / unit, (v - step.y) / unit, (step.Wx - step.y) / unit]
        if in_colour:
            inputs = [colour.to_opponent(part) for part in inputs]
        else:
            inputs = [F.pad(part.flatten(0, 1)[:, None], (0, 0, 0, 0, 0, 2)) for part in inputs]
            code = code.repeat_interleave(channels, 0)
        features = _in_blocks(torch.cat(inputs, 1)).to(self._precision or code.dtype)
        features = features.contiguous(memory_format=torch.channels_last)
        recalled = tuple(m.flatten(0, 1).clamp(-_MEMORY_LIMIT, _MEMORY_LIMIT) for m in step.memory)
        change, memory = self.unet(features, code, recalled)

        change = F.pixel_shuffle(change, 2)[..., :height, :width].to(v.dtype)
        change = colour.to_rgb(change) if in_colour else change[:, 0].reshape(v.shape)
        return torch.addcmul(v, unit, change), tuple(m.unflatten(0, (batch, -1)) for m in memory)

    def extra_repr(self) -> str:
        return f"steps={self.steps}, width={self.width}, rgb={self.rgb}"

    def _code(self, step: Step, noise: Tensor, in_colour: bool) -> Tensor:
        levels = [*_log_levels(noise, step.sharpness), torch.full_like(noise, 2 * in_colour - 1)]
        level_code = self.level_code(torch.stack(levels, 1).to(self.step_codes.dtype))
        return F.silu(self.step_codes[step.k.clamp(max=self.steps) - 1] + level_code) / 2

    def _penalties(self, levels: Levels, steps: int | None) -> Tensor:
        log_noise, log_sharpness = _log_levels(levels.sigma / levels.scale, levels.sharpness)
        terms = torch.stack([torch.ones_like(log_noise), log_noise, log_sharpness])
        log_ratio, log_rho2 = (self.schedule.to(terms)[..., None] * terms).sum(2).unbind(1)
        logs = torch.stack([log_ratio + log_rho2, log_rho2], 1)
        return kept_within(logs, -_LOG_LIMIT, _LOG_LIMIT).exp()


def _log_levels(noise: Tensor, sharpness: Tensor) -> tuple[Tensor, Tensor]:
    # The noise is not held down: the x-update must follow it wherever it goes.
    return (noise / _USUAL_NOISE).log(), (
        sharpness.clamp(*_SHARPNESS_RANGE) / _USUAL_SHARPNESS
    ).log()


def _first_schedule(steps: int) -> Tensor:
    """log(ρ₁/ρ₂) and log ρ₂ for each step, as weights on 1 and on the two `_log_levels`.

    The data count for less as y improves. Both ρ grow, so that the multipliers soon forget.
    """
    progress, schedule = torch.linspace(0, 1, steps), torch.zeros(steps, 2, 3)
    schedule[:, 0, 0] = math.log(120) + progress * math.log(25 / 120)
    schedule[:, 0, 1] = -1.8 + 0.6 * progress
    schedule[:, 0, 2] = -0.3
    schedule[:, 1, 0] = 1.0 * torch.arange(steps)
    return schedule


def _in_blocks(inputs: Tensor) -> Tensor:
    """Blocks of 2 × 2 pixels as channels. The first three inputs lose their local mean.

    So an offset changes nothing, and the rest is small enough for half precision.
    """
    height, width = inputs.shape[2:]
    blocks = F.pixel_unshuffle(F.pad(inputs, (0, -width % 4, 0, -height % 4), "replicate"), 2)
    image, others = blocks[:, :12].unflatten(1, (3, 4)), blocks[:, 12:]
    mean = F.avg_pool2d(F.pad(image.mean(2), (1, 1, 1, 1), "replicate"), 3, stride=1)
    return torch.cat([(image - mean[:, :, None]).flatten(1, 2), others], 1)
