"""Frames in register with the first, and on its scale.

1. Each frame is inspected for faults and for its noise.
2. It is compared with the first, each blurred by the other's PSF. That gives its shift, to a
   fraction of a pixel and up to half the frame, and its brightness and offset, so exposures may
   differ.
3. The frames are merged into one picture with one PSF, weighted by their noise. What a frame lacks,
   at its edge or under a mask, is filled in from the others. Clipped values are restored first,
   which takes a whole solve more.
4. That picture is restored like any other, by any method or model.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor

from ..._common import fourier
from ..._operators import Blur, Downsample, Stack
from .registration import Placement, Shot, shifted_spans

# Half the width of the sinc that moves a PSF between pixels, and the β of its Kaiser window. Up to
# 0.35 cycles per pixel it is right to a thousandth.
_SINC_RADIUS, _KAISER = 6, 6.0


class Burst(NamedTuple):
    """A burst reads as a `Frame` does, with the frames in place of the batch.

    Whole pixels of a shift are undone in reading. The rest of it goes into the frame's PSF.
    """

    shots: Sequence[Shot]
    placements: Sequence[Placement]
    periodic: bool
    # The PSFs of a scene that is finer by that factor, as (frames, C or 1, *size).
    fine_psfs: Tensor
    factor: int

    @property
    def solved_dtype(self) -> torch.dtype:
        return self.shots[0].frame.solved_dtype

    @property
    def device(self) -> torch.device:
        return self.shots[0].frame.device

    @property
    def psfs(self) -> Tensor:
        """Return the PSFs on the frames' own pixels."""
        return torch.stack([shot.psf for shot in self.shots])

    @property
    def noises(self) -> list[float]:
        return [
            shot.noise / at.brightness.gain
            for shot, at in zip(self.shots, self.placements, strict=True)
        ]

    @property
    def errors(self) -> list[float]:
        """Return each frame's noise, with whatever else sets it apart from the first."""
        pairs = zip(self.noises, self.placements, strict=True)
        return [(noise**2 + at.brightness.excess) ** 0.5 for noise, at in pairs]

    @property
    def weights(self) -> list[float]:
        """Weight the frames by their errors, with 1 for the best."""
        least = min(errors := self.errors)
        return [least / error for error in errors]

    @property
    def worth(self) -> float:
        """Find how many times less noise the frames have together than the best has."""
        return math.hypot(*self.weights)

    @property
    def saturation(self) -> list[float] | None:
        """List the levels of each frame's channels in turn, if any is clipped."""
        levels = [
            (level - at.brightness.offset) / at.brightness.gain
            for shot, at in zip(self.shots, self.placements, strict=True)
            for level in shot.saturation
        ]
        return levels if min(levels) < math.inf else None

    def on(self, device: torch.device) -> Self:
        shots = [s._replace(frame=s.frame.on(device), psf=s.psf.to(device)) for s in self.shots]
        return self._replace(shots=shots, fine_psfs=self.fine_psfs.to(device))

    def some_channels(self, chosen: slice) -> Self:
        shots = [
            shot._replace(
                frame=shot.frame.some_channels(chosen),
                psf=shot.psf if len(shot.psf) == 1 else shot.psf[chosen],
                saturation=shot.saturation[chosen],
            )
            for shot in self.shots
        ]
        fine = self.fine_psfs if self.fine_psfs.shape[1] == 1 else self.fine_psfs[:, chosen]
        return self._replace(shots=shots, fine_psfs=fine)

    def read(self, spans: Sequence[range]) -> Tensor:
        pieces = []
        for shot, at in zip(self.shots, self.placements, strict=True):
            gain, offset, _ = at.brightness
            pieces.append((shot.frame.read(shifted_spans(spans, at.shift)) - offset) / gain)
        return torch.cat(pieces)

    def read_measured(self, spans: Sequence[range]) -> Tensor | None:
        frame = self.shots[0].frame
        shape = (len(self.shots), frame.channels, *map(len, spans))
        measured = torch.ones(shape, dtype=torch.bool, device=frame.home)
        for seen, shot, at in zip(measured, self.shots, self.placements, strict=True):
            there = shifted_spans(spans, at.shift)
            if (own := shot.frame.read_measured(there)) is not None:
                seen.copy_(own[0])
            for axis, (span, length) in enumerate(zip(there, frame.shape, strict=True), start=1):
                if not self.periodic:
                    seen.movedim(axis, 0)[: max(-span.start, 0)] = False
                    seen.movedim(axis, 0)[max(length - span.start, 0) :] = False
        return None if measured.all() else measured

    def shifted(self, psfs: Tensor, factor: int = 1) -> Tensor:
        """Move each frame's PSFs, (C or 1, *size), by the fraction of a pixel in its shift."""
        rests = psfs.new_tensor(
            [[factor * (v - round(v)) for v in at.shift] for at in self.placements]
        )
        for axis, rest in enumerate(rests.T, start=2):
            reach, size = _SINC_RADIUS + factor // 2, psfs.shape[axis]
            old, new = (torch.arange(n, device=psfs.device) for n in (size, size + 2 * reach))
            distance = (new - reach - old[:, None]) - rest[:, None, None]
            inside = (1 - (distance / _SINC_RADIUS).square()).clamp(min=0)
            taps = torch.sinc(distance) * torch.i0(_KAISER * inside.sqrt()) * (inside > 0)
            taps = taps / taps.sum(-1, keepdim=True)
            rows = psfs.movedim(axis, -1)
            psfs = (rows.flatten(1, -2) @ taps).unflatten(1, rows.shape[1:-1]).movedim(-1, axis)
        return psfs

    def operator(self, boundary: str, *, enlarging: bool) -> Stack:
        """Build the operator from a piece of the scene to the same piece of each frame."""
        factor = self.factor if enlarging else 1
        psfs = self.fine_psfs if enlarging else self.psfs
        psfs = self.shifted(psfs, factor)
        if boundary == "periodic":
            psfs = fourier.within(psfs, [factor * n for n in self.shots[0].frame.shape])
        parts = [
            Downsample(psf, factor, boundary) if enlarging else Blur(psf, boundary)
            for psf in psfs.split(1)
        ]
        return Stack(parts, psfs.new_tensor([1 / weight for weight in self.weights]))


def coarser(psfs: Tensor, factor: int) -> Tensor:
    """Resample PSFs of (count, *size) to the frames' own pixels, without aliasing."""
    for axis in range(1, psfs.ndim) if factor > 1 else ():
        size = psfs.shape[axis]
        reach = size // (2 * factor) + 2
        old, new = (torch.arange(n, device=psfs.device) for n in (size, 2 * reach + 1))
        taps = torch.sinc(((old[:, None] - size // 2) / factor - (new - reach)).to(psfs.dtype))
        psfs = (psfs.movedim(axis, -1) @ (taps / taps.sum(1, keepdim=True))).movedim(-1, axis)
    return psfs
