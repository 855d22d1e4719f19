"""A network prior that is told what the operator leaves unseen.

Beside the inputs of a `NetworkPrior`, it sees:

- AᵀA applied to a constant, which shows holes, mosaics and the edge of the frame.
- AᵀA applied to its own last change, which shows how much of that the data could check.
- A's mean power and typical eigenvalue in five bands. With the noise, they set each step's ρ.
- Each block's distance from zero, which shows black backgrounds and the local colour.

A complex image loses its smooth phase first, which makes it nearly a grey one.
"""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .._common.tensors import per_sample, readable, without_autocast
from .._common.waits import violated
from .adaptive import Levels, Memory, OperatorFeatures, Step
from .blocks import in_blocks, in_whole_blocks
from .network import NetworkPrior
from .unet import CODE, UNet

# The length of a `OperatorFeatures`'s summary, with the noise level and the two kinds of image.
_FACTS = 14
# They bring the logarithms among those facts to about 1.
_LOG_UNIT, _LOG_USUAL_NOISE = 3.0, -3.0
# Over the contrast. With less noise than this, the data count as exact.
_LEAST_NOISE = 1e-3
# AᵀA may pass far more than 1 at a few frequencies. In units of the expected error.
_LARGEST_ECHO = 20.0


class GeneralPrior(NetworkPrior):
    """A `NetworkPrior` for any operator, and for complex images too.

    It also sees where A measures, how strongly in each band of frequency, and how much of its own
    last change A can see. `pretrained("general")` is a trained one. It takes only 2-D images.

    Args:
        steps: How many steps it has. A solve may not take more.
        width: The channels at half resolution; there are twice as many at a quarter.
        rgb: Whether three channels of an image are red, green and blue.

    Examples:
        >>> import torch, torch_admm as ta
        >>> layer = ta.ADMM(prior=ta.GeneralPrior(steps=3, width=16), stop=ta.Fixed(3))
        >>> holes = ta.Mask(torch.rand(32, 32) < 0.5)
        >>> layer(holes(torch.rand(1, 3, 32, 32)), holes, sigma=0.01).square().mean().backward()
    """

    _needs_features = True

    def __init__(self, steps: int = 8, width: int = 64, *, rgb: bool = True) -> None:
        super().__init__(steps, width, rgb=rgb)
        self.reader = nn.Sequential(
            nn.Linear(_FACTS, CODE), nn.SiLU(), nn.Linear(CODE, CODE), nn.SiLU()
        )
        # Corrections, from the operator, to what a network for blurs would do. All start at zero.
        self.to_code, self.to_unit = _silent(CODE), _silent(1)
        self.to_schedule = _silent(2 * self.steps)

    def update(
        self, v: Tensor, step: Step, features: OperatorFeatures | None = None
    ) -> tuple[Tensor, Memory]:
        if features is None:
            raise TypeError("GeneralPrior needs the operator; call the ADMM layer that holds it")
        if v.ndim != 4:
            raise ValueError(
                f"GeneralPrior restores 2-D images, (B, C, H, W), got shape {tuple(v.shape)}; use "
                "a convex prior, such as TotalVariation, for a signal or a volume"
            )
        *recalled, last_change = step.memory or (None,)
        with without_autocast(v):
            read = self._read(step.sigma / step.scale, features)
            noise, unit = self._noise_and_unit(v, step)
            unit = unit * per_sample(self.to_unit(read)[:, 0].exp(), v).to(unit)
            code = F.silu(self._code(step, noise, self._in_colour(v)) + self.to_code(read)) / 2
            echo, norm = torch.zeros_like(v), per_sample(features.norm, v)
            if last_change is not None:
                echo = features.normal(last_change / norm) / norm
        error = unit / per_sample(step.scale, v)
        # Without its smooth phase, a complex image is nearly a grey one.
        unit = unit if features.phase is None else unit * features.phase
        images = [part / unit for part in (v, v - step.y, step.Wx - step.y, echo)]
        change, memory = self._improve(images, features.coverage, error, code, tuple(recalled))
        change = unit * change
        return v + change, (*memory, change)

    def _improve(
        self, images: list[Tensor], coverage: Tensor, error: Tensor, code: Tensor, memory: Memory
    ) -> tuple[Tensor, Memory]:
        """Run the U-Net on `images` in units of the `error`, which is in units of the contrast."""
        v = images[0]
        *planes, echo, coverage = map(self._as_planes, (*images, coverage.to(v.dtype)))
        inputs = torch.cat([*planes, F.hardtanh(echo, -_LARGEST_ECHO, _LARGEST_ECHO), coverage], 1)
        features = torch.cat([in_blocks(inputs), self._brightness(v, error)], 1)
        return self._change(features, code, memory, v)

    def _check_depth(self, done: Tensor, steps: int, *, fixed: bool) -> None:
        fits = done.max() <= self.steps - steps
        if steps > self.steps or violated(fits, "stop must end within the GeneralPrior's steps"):
            total = steps + (int(done.max()) if readable(done) else 0)
            raise ValueError(
                f"stop must end within the {self.steps} steps that this GeneralPrior has, for it "
                f"diverges after them, got up to {total}; use Fixed({self.steps}), or train a "
                "deeper one with torch-admm train --start-from MODEL --depth STEPS"
            )

    def _new_unet(self) -> UNet:
        # Five inputs of three channels in blocks of 2 × 2 pixels, and the two of `_brightness`.
        return UNet(66, 12, self.width, scaled=True)

    def _brightness(self, image: Tensor, error: Tensor) -> Tensor:
        """Find how far each block is from black, against the error and against the contrast.

        Black is often exact, as around a patient, and detail mostly has the colour of its place.
        """
        if self._in_colour(image):
            planes = image
        else:
            planes = image.real.flatten(0, 1)[:, None]
            error = error.repeat_interleave(image.shape[1], 0)
        means = F.avg_pool2d(in_whole_blocks(planes), 2).expand(-1, 3, -1, -1)
        return torch.cat([F.softsign(means / 2), 2 * F.softsign(means * error / 2)], 1) - 0.75

    def _read(self, noise: Tensor, features: OperatorFeatures) -> Tensor:
        log_noise = noise.clamp(min=_LEAST_NOISE).log() - _LOG_USUAL_NOISE
        is_complex = features.phase is not None
        kinds = is_complex, self._in_colour(features.coverage) and not is_complex
        flags = [torch.full_like(noise, float(kind)) for kind in kinds]
        bands, unevenness = features.summary[:, :-1], features.summary[:, -1]
        others = torch.stack([2 * unevenness, log_noise / 2, *flags], 1)
        facts = torch.cat([1 + bands / _LOG_UNIT, others], 1)
        return self.reader(2 * facts.to(self.step_codes.dtype))

    def _log_schedule(self, levels: Levels) -> Tensor:
        levels = levels._replace(sigma=torch.maximum(levels.sigma, _LEAST_NOISE * levels.scale))
        assert levels.features is not None
        correction = self.to_schedule(self._read(levels.sigma / levels.scale, levels.features))
        usual = super()._log_schedule(levels)
        return usual + correction.to(usual).T.unflatten(0, (self.steps, 2))


def _silent(outputs: int) -> nn.Linear:
    layer = nn.Linear(CODE, outputs)
    nn.init.zeros_(layer.weight)
    nn.init.zeros_(layer.bias)
    return layer
