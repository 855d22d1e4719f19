"""The one model of the noise: a few small networks that read `Evidence`.

They say how much noise there is and how that grows with the signal. For each method they predict
the σ at which the result is best, and that result's error. The best σ is far above the plain noise
if that is coloured, comes from a codec or stands for a wrong PSF. See `scripts/fits/predictor.py`.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from .._common.stored import weights_of
from .evidence import Design, Evidence


class Prediction(NamedTuple):
    """These are the network's outputs for a batch, with levels as in `Evidence`."""

    # The noise overall and on the darkest ground, and the square root of its gain.
    noise: Tensor
    dark_noise: Tensor
    root_gain: Tensor
    # Above zero if the noise grows with the signal.
    grows: Tensor
    # (B, bands): all in each band that the scene and the PSF do not account for.
    in_bands: Tensor
    # (B, methods). An error is in dB, and only its differences mean anything.
    levels: Tensor
    errors: Tensor


class NoisePredictor(nn.Module):
    """This ensemble averages its members, for one alone is erratic on rare inputs."""

    def __init__(
        self, design: Sequence, methods: Sequence[str], members: int, lead: float, **sizes: int
    ) -> None:
        super().__init__()
        self.design, self.methods = Design(*design), tuple(methods)
        # In dB: by how much a method must be expected to beat those before it.
        self.lead = lead
        bands = len(self.design.strengths) + len(self.design.octaves)
        self.members = nn.ModuleList(Member(bands, len(methods), **sizes) for _ in range(members))

    def forward(self, evidence: Evidence) -> Prediction:
        outputs = [member(evidence) for member in self.members]
        return Prediction(*(torch.stack(parts).mean(0) for parts in zip(*outputs, strict=True)))


class Member(nn.Module):
    """Each level is a weighted mean of what the bands offer, so that it follows them anywhere."""

    ranges: Tensor
    whole_ranges: Tensor

    def __init__(
        self,
        bands: int,
        methods: int,
        statistics: int,
        offered: int,
        whole: int,
        width: int,
        depth: int,
    ) -> None:
        super().__init__()
        self.offered = offered
        # The least, the mean and the greatest of each input in the fit, and its spread.
        self.register_buffer("ranges", torch.zeros(4, statistics + offered))
        self.register_buffer("whole_ranges", torch.zeros(4, whole))
        self.band_code = nn.Parameter(torch.zeros(bands, width))
        self.of_band = nn.Linear(3 * (statistics + offered), width)
        self.of_whole = nn.Linear(whole, width)
        self.blocks = nn.Sequential(*(_Block(bands, width) for _ in range(depth)))
        self.band_head = nn.Linear(width, offered + 1)
        self.noise_head = nn.Linear(width, 3 * (offered + 1))
        self.of_noise, self.last_block = nn.Linear(4, width), _Block(bands, width)
        self.level_head = nn.Linear(width, methods * 6)
        self.error_head = nn.Linear(2 * width, methods + 1)

    def band_inputs(self, bands: Tensor) -> Tensor:
        return torch.cat([bands, bands[..., : self.offered] - bands[..., 2:3]], -1)

    def forward(self, evidence: Evidence) -> Prediction:
        bands = _standardised(self.band_inputs(evidence.bands), self.ranges)
        slopes = bands.diff(dim=1, prepend=bands[:, :1], append=bands[:, -1:])
        state = self.of_band(torch.cat([bands, slopes[:, 1:], slopes[:, :-1]], -1)) + self.band_code
        whole = self.of_whole(_standardised(evidence.whole, self.whole_ranges))
        state = self.blocks(state + whole[:, None])

        offers = evidence.bands[..., : self.offered]
        in_bands = _mixed(
            offers.flatten(0, 1)[:, None], self.band_head(state).flatten(0, 1)[:, None]
        )
        in_bands, noise = in_bands.reshape(len(state), -1), _mixed(offers, self.noise_head(state))
        # A method's σ is built on the noise, which can be taught from far more cases.
        overall = noise[:, :1].expand_as(in_bands)
        offers = torch.stack([in_bands, overall, *offers[..., [0, 2, 3]].unbind(-1)], -1).detach()
        state = self.last_block(state + self.of_noise((offers[..., 1:] - offers[..., :1]).asinh()))
        errors = self.error_head(torch.cat([state.mean(1), state.amax(1)], -1))
        levels = _mixed(offers, self.level_head(state))
        return Prediction(
            noise[:, 0], noise[:, 1], noise[:, 2], errors[:, 0], in_bands, levels, errors[:, 1:]
        )


def _mixed(offers: Tensor, heads: Tensor) -> Tensor:
    """Mix the offers of all bands. `heads` has a logit for each, and a shift for them all."""
    heads = heads.unflatten(-1, (-1, offers.shape[-1] + 1)).transpose(1, 2)
    shifted = offers[:, None] + heads[..., -1:]
    return (heads[..., :-1].flatten(2).softmax(-1) * shifted.flatten(2)).sum(-1)


class _Block(nn.Module):
    """Mixes the bands, and then the features of each."""

    def __init__(self, bands: int, width: int) -> None:
        super().__init__()
        self.norm = nn.LayerNorm(width)
        self.across = nn.Linear(bands, bands)
        self.pooled = nn.Linear(2 * width, 2 * width)
        self.inner, self.outer = nn.Linear(2 * width, 2 * width), nn.Linear(2 * width, width)

    def forward(self, state: Tensor) -> Tensor:
        normal = self.norm(state)
        context = self.pooled(torch.cat([normal.mean(1), normal.amax(1)], -1))[:, None]
        hidden = self.inner(torch.cat([normal, self.across(normal.mT).mT], -1)) + context
        return state + self.outer(nn.functional.gelu(hidden))


def _standardised(values: Tensor, ranges: Tensor) -> Tensor:
    least, mean, greatest, spread = ranges
    return (values.clamp(least, greatest) - mean) / spread


@functools.cache
def shipped_predictor() -> NoisePredictor:
    return weights_of("predictor", NoisePredictor)[0]
