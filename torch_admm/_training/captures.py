"""Crops as real cameras give them, with σ as the layer estimates it."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor
from torch.utils.data import default_collate

from .._common import fourier
from .._noise.estimate import contrast
from .._operators import Blur
from .._priors import colour
from .._solver.settings import Call
from .camera import Camera, ideal_camera, random_camera
from .data import HELD_OUT_CROPS, CropGroup, least_error, seeded
from .scenes import generated
from .sources import FileLayout, Source, pixels_of, window_of

# Shares of the batches. An unknown boundary spends most of the work outside the frame.
_GREY, _UNKNOWN_BOUNDARY = 0.27, 0.15
_PSF_SIZES = {"periodic": 31, "unknown": 25}
RANDOM_PSF_SIZE = min(_PSF_SIZES.values())
# Shares of the crops.
_WITH_LIGHTS, _ESTIMATED_IF_IDEAL = 0.02, 0.3
# Print and diagrams are mostly grey.
_GENERATED_IN_GREY, _GENERATED_IN_COLOUR = 0.33, 0.06
# σ is estimated on a window this many times as wide as the crop, as it would be on a whole image.
_WINDOW = 2


class Example(NamedTuple):
    """One crop, or a batch of them."""

    sharp: Tensor
    blurred: Tensor
    psf: Tensor
    sigma: Tensor
    # That of the whole image.
    contrast: Tensor
    unknown_boundary: Any


@dataclasses.dataclass(frozen=True)
class Captures:
    """A `Supply` of sharp and blurred crops. A batch has one boundary and one colour mode.

    `varied` is for a model of all photographs: it adds generated scenes, and changes colours and
    sizes. Fine-tuning leaves the user's images as they are. Without `faulty`, the camera is ideal.
    A `layout` is for stacks and bands.
    """

    sources: Sequence[Source]
    size: int
    psf: Tensor | None
    noise: tuple[float, float]
    seed: Sequence[int]
    batch_size: int
    channels: str
    varied: bool
    faulty: bool = True
    layout: FileLayout | None = None
    crops_per_item = 1

    def groups(self, numbers: Sequence[int]) -> list[CropGroup]:
        batch = default_collate([self.example(number) for number in numbers])
        blur = Blur(batch.psf, "unknown" if batch.unknown_boundary[0] else "periodic")
        call = Call(batch.blurred, blur, batch.sigma, contrast=batch.contrast)
        return [CropGroup(batch.sharp, call, None, least_error(batch.sigma))]

    def probes(self) -> dict[str, list[CropGroup]]:
        as_one = dataclasses.replace(self, batch_size=HELD_OUT_CROPS)
        return {"blur": as_one.groups(range(HELD_OUT_CROPS))}

    def example(self, index: int) -> Example:
        grey, unknown = np.random.default_rng([*self.seed, 0, index // self.batch_size]).random(2)
        boundary = "unknown" if unknown < _UNKNOWN_BOUNDARY else "periodic"
        with seeded(self.seed, index):
            rng = np.random.default_rng([*self.seed, 1, index])
            in_grey = self.channels == "grey" or (self.channels == "both" and grey < _GREY)
            in_grey = in_grey and self.layout is None
            drawn = rng.random() < (_GENERATED_IN_GREY if in_grey else _GENERATED_IN_COLOUR)
            if self.layout is not None:
                (window, spread), place = self._as_stored(rng), rng.random()
            elif self.varied and drawn:
                window = generated(_WINDOW * self.size, rng)
                # Drawings gain most from a prior where there is little noise.
                spread, place = contrast(window[None], None)[0], rng.triangular(0, 0.15, 1)
            else:
                window, spread = photographed(
                    self.sources, _WINDOW * self.size, rng, varied=self.varied
                )
                # Triangular in the logarithm for most, since middling noise is the most usual.
                place = rng.triangular(0, 0.7, 1) if rng.random() < 0.65 else rng.random()
            window = window.mean(0, keepdim=True) if in_grey else window
            low, high = self.noise
            widest = min(_PSF_SIZES[boundary], self.size - 1 + self.size % 2)
            blur = widest if self.psf is None else self.psf
            new_camera = random_camera if self.faulty else ideal_camera
            camera = new_camera(blur, low * (high / low) ** place, rng)
            sharp, b = self._crop(window, camera, boundary)
            sigma = self._sigma(window, camera, boundary, rng)
        # An image may be little more than this window, or very much more.
        local, share = contrast(window[None], None)[0], rng.random()
        spread = (0.85 * local**share * spread ** (1 - share)).hypot(sigma).clamp(min=0.02)
        return Example(sharp, b, camera.psf[None], sigma, spread, boundary == "unknown")

    def _as_stored(self, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        """Cut a window, with its file's contrast. White is the peak: few files fill their range."""
        assert self.layout is not None
        whole = pixels_of(self.sources[int(rng.integers(len(self.sources)))], self.layout)
        whole = whole if self.layout.channels else whole[int(rng.integers(len(whole))), None]
        white, shape = whole.abs().max().clamp(min=1e-30), [_WINDOW * n for n in self._sides()]
        window = max((window_of(whole, shape, rng) for _ in range(2)), key=self._spread_of_crop)
        flips = [axis for axis in range(1, window.ndim) if rng.random() < 0.5]
        return window.flip(flips) / white, contrast(whole[None, ..., ::4, ::4] / white, None)[0]

    def _spread_of_crop(self, window: Tensor) -> float:
        return float(_middle(window, self._sides()).std())

    def _sides(self) -> list[int]:
        """Return the sides of a crop. That of a stack grows to hold the PSF."""
        if self.psf is None:
            return [self.size] * 2
        return [max(self.size, side) for side in self.psf.shape]

    def _crop(self, window: Tensor, camera: Camera, boundary: str) -> tuple[Tensor, Tensor]:
        if boundary == "periodic":
            sharp = _middle(window, self._sides())
            return sharp, camera.capture(sharp, boundary)
        frame = [max(3 * self.size // 4, size) for size in camera.psf.shape]
        scene = _middle(window, [n + m - 1 for n, m in zip(frame, camera.psf.shape, strict=True)])
        return _middle(scene, frame), camera.capture(scene, boundary)

    def _sigma(
        self, window: Tensor, camera: Camera, boundary: str, rng: np.random.Generator
    ) -> Tensor:
        if camera.is_ideal() and rng.random() > _ESTIMATED_IF_IDEAL:
            return torch.tensor(camera.sigma * math.exp(rng.normal(0, 0.02)))
        b = camera.capture(window, boundary)[None]
        # A window that is clipped all over shows no noise, where its image would.
        return (
            Blur(camera.psf, boundary)
            .estimate_noise(b, None)[0]
            .nan_to_num()
            .clamp(min=camera.sigma / 2)
        )


def photographed(
    sources: Sequence[Source],
    size: int,
    rng: np.random.Generator,
    *,
    varied: bool,
    vivid: bool = False,
) -> tuple[Tensor, Tensor]:
    """Return a square of RGB, and the contrast of the image that it comes from."""
    zoomed = varied and rng.random() < 0.75
    side = round(size * (0.85 * 3.2 ** rng.random() if zoomed else 1))
    # Flat crops teach little, so most are the busiest of a few.
    choices = rng.integers(len(sources), size=rng.choice((1, 3, 4), p=(0.15, 0.45, 0.4)))
    images = (pixels_of(sources[choice]) for choice in choices)
    tries = [(_somewhere(image, side, rng), image) for image in images]
    window, image = max(tries, key=lambda pair: _busyness(pair[0]))
    window = window.expand(3, -1, -1)
    if window.shape[1] != size:
        window = F.interpolate(window[None], size, mode="bicubic", antialias=True)[0]
    if varied:
        window = (_vivid if vivid else _recoloured)(window.rot90(int(rng.integers(4)), (1, 2)), rng)
    window = window.flip(2) if rng.random() < 0.5 else window
    if varied and not vivid and rng.random() < _WITH_LIGHTS:
        window = _lit(window, rng)
    return window, contrast(image[None, :, ::16, ::16].float(), None)[0]


def _somewhere(image: Tensor, side: int, rng: np.random.Generator) -> Tensor:
    side = min(side, *image.shape[1:])
    top, left = (int(rng.integers(length - side + 1)) for length in image.shape[1:])
    return image[:, top : top + side, left : left + side]


def _middle(image: Tensor, shape: Sequence[int]) -> Tensor:
    return fourier.middle(image[None], shape)[0]


def _busyness(window: Tensor) -> float:
    middle = _middle(window[:1], [window.shape[1] // 2] * 2)[0, ::2, ::2].float()
    return float(middle.diff(dim=0).abs().mean() + middle.diff(dim=1).abs().mean())


def _recoloured(rgb: Tensor, rng: np.random.Generator) -> Tensor:
    if rng.random() < 0.2:
        rgb = rgb[rng.permutation(3).tolist()]
    opponent = colour.to_opponent(rgb[None])
    chroma = opponent[:, 1:] * math.exp(rng.normal(-0.1, 0.3))
    if rng.random() < 0.6:
        # Most photographs have been through a mosaic or JPEG, which keep little fine chroma.
        coarse = F.avg_pool2d(chroma, 2, ceil_mode=True)
        chroma = F.interpolate(coarse, chroma.shape[2:], mode="bicubic")
    rgb = colour.to_rgb(torch.cat([opponent[:, :1], chroma], 1))[0].clamp(0, 1)
    return rgb ** math.exp(rng.normal(0, 0.15))


def _vivid(rgb: Tensor, rng: np.random.Generator) -> Tensor:
    """Give half of the crops the strong colours of film, whose channels differ in detail."""
    if rng.random() < 0.5:
        return _recoloured(rgb, rng)
    opponent = colour.to_opponent(rgb[None])
    turn = math.exp(rng.normal(0.3, 0.3)) * np.exp(1j * rng.normal(0, 1.5))
    chroma = torch.complex(opponent[:, 1], opponent[:, 2]) * turn
    rgb = colour.to_rgb(torch.stack([opponent[:, 0], chroma.real, chroma.imag], 1))[0].clamp(0, 1)
    # Each dye has its own curve, and its own grain.
    curves, gains = torch.from_numpy(rng.normal(0, 0.3, (2, 3, 1, 1))).float().exp()
    grain = 0.012 * rng.random() ** 2 * torch.randn_like(rgb)
    return (rgb**curves * gains.clamp(max=1) + grain).clamp(0, 1)


def _lit(rgb: Tensor, rng: np.random.Generator) -> Tensor:
    """Make a dark scene with small lamps, far brighter than white."""
    rgb = rgb * rng.uniform(0.3, 1)
    for top, left in rng.integers(rgb.shape[1], size=(6, 2)):
        height, width = rng.integers(1, 5, 2)
        rgb[:, top : top + height, left : left + width] = 20 ** rng.random()
    return rgb
