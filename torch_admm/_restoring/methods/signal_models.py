"""Finds the model that suits a 1-D signal, by trying several. Signals are cheap to solve.

    steps    x is piecewise constant: TV with a weight, solved to convergence.
    peaks    x is a baseline plus a few non-negative Gaussians of one width.
    smooth   x is a Gaussian of some width, convolved with a signal under the usual TV.

The width needs no new prior: the PSF is widened by the Gaussian, and so is the result. The model
of least risk wins, by Stein's unbiased estimate: the misfit, plus twice the degrees of freedom.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..._common import fourier
from ..._common.tensors import probe, total
from ..._layer import ADMM
from ..._noise import GaussianNoise
from ..._operators import Blur
from ..._priors import Sparsity, TotalVariation
from ..._solver.stopping import Fixed
from .layers import DEPTH

MODELS = ("steps", "peaks", "smooth")
# The trial is on the liveliest stretch of this length, and on this many channels.
LENGTH, CHANNELS = 2048, 4
# The widths grow by this factor from one pixel, up to this share of the length.
_WIDTH_RATIO, _WIDEST = 1.35, 1 / 40
# Enough for the weighted models to come close to their minimisers.
_CONVERGED = 300
# For steps, the weight that suits depends on how many there are.
_STRENGTHS = (1.0, 0.4, 0.15, 0.06)
# The nudge that measures the degrees of freedom, in σ: small, but far above rounding.
_NUDGE = 0.3
# The baseline is the level that this share of the smoothed signal is under.
_BASELINE, _SMOOTHING = 0.1, 16


class Model(NamedTuple):
    name: str
    # The Gaussian, as (1, 1, size).
    atom: Tensor
    # A factor on the usual weight.
    strength: float
    # For the peaks, (1, C, 1). It is taken off b.
    baseline: Tensor | None


def layer(name: str, psf: Tensor, sigma: Tensor, bounds: tuple[float, float] | None) -> ADMM:
    """For widened PSFs of (B, C or 1, size). A weight is the noise in what it zeroes."""
    norm = psf.detach().square().sum(2).mean(1).sqrt()
    if name == "peaks":
        return ADMM(
            prior=Sparsity(0), weight=sigma * norm, bounds=(0, None), stop=Fixed(_CONVERGED)
        )
    prior = TotalVariation(couple_channels=True)
    if name == "steps":
        return ADMM(prior=prior, weight=sigma / norm, bounds=bounds, stop=Fixed(_CONVERGED))
    return ADMM(prior=prior, bounds=bounds, stop=Fixed(DEPTH))


def widened(psf: Tensor, atoms: Tensor) -> Tensor:
    """(1, C or 1, n) under Gaussians of (B, 1, m), for an odd m. Its centre stays the centre."""
    reach = atoms.shape[-1] // 2
    padded = torch.nn.functional.pad(psf, (reach, reach))
    return fourier.multiply(padded, fourier.transfer(atoms, padded.shape[2:]))


@torch.no_grad()
def best_model(
    b: Tensor,
    measured: Tensor | None,
    psf: Tensor,
    sigma: Tensor,
    bounds: tuple[float, float] | None,
    names: tuple[str, ...],
) -> Model:
    """b is (1, C, length), and roughly filled where it was not measured."""
    smoothed = torch.nn.functional.avg_pool1d(b, min(_SMOOTHING, b.shape[-1]), 1)
    baseline = smoothed.sort().values[..., int(_BASELINE * smoothed.shape[-1]), None]
    baseline = baseline if bounds is None else baseline.clamp(min=bounds[0])
    trial = (slice(None), slice(CHANNELS), slice(start := _liveliest(b), start + LENGTH))
    b, measured = b[trial], None if measured is None else measured[trial]
    widths = list(_widths(b.shape[-1]))
    noise = GaussianNoise(mask=measured)
    nudge = probe(b).sign() * (1 if measured is None else measured)

    risks = {}
    for name in names:
        tried = [(0.0, s) for s in _STRENGTHS] if name == "steps" else [(w, 1.0) for w in widths]
        strengths = b.new_tensor([strength for _, strength in tried] * 2)
        psfs = widened(psf[:, :CHANNELS], _gaussians([width for width, _ in tried], b)).repeat(
            2, 1, 1
        )
        data = b - baseline[:, :CHANNELS] * (name == "peaks")
        both = torch.cat(
            [v.expand(len(tried), -1, -1) for v in (data, data + _NUDGE * sigma * nudge)]
        )
        solution = layer(name, psfs, sigma * strengths, bounds).solve(
            both, Blur(psfs, "unknown"), sigma=sigma, noise=noise
        )
        fit, nudged_fit = fourier.crop(Blur(psfs)(solution.state.x), b.shape[2:]).chunk(2)
        misfit = total((nudge * (fit - data) / sigma).square())
        freedom = total(nudge * (nudged_fit - fit)) / (_NUDGE * sigma)
        # A model that cannot fit at all may answer a nudge in any way.
        scores = (misfit + 2 * freedom.clamp(min=0)).nan_to_num(math.inf).tolist()
        risks.update({(name, *each): risk for each, risk in zip(tried, scores, strict=True)})
    name, width, strength = min(risks, key=risks.__getitem__)
    return Model(name, _gaussians([width], b), strength, baseline if name == "peaks" else None)


def _liveliest(b: Tensor) -> int:
    starts = range(0, max(b.shape[-1] - LENGTH, 0) + 1, LENGTH // 2)
    return max(starts, key=lambda at: float(b[..., at : at + LENGTH].var(-1, correction=0).sum()))


def _widths(length: int) -> Iterator[float]:
    yield 0.0
    width = 1.0
    while width <= _WIDEST * length:
        yield width
        width *= _WIDTH_RATIO


def _gaussians(widths: list[float], like: Tensor) -> Tensor:
    reach = math.ceil(4 * max(widths))
    position = torch.arange(-reach, reach + 1, dtype=like.dtype, device=like.device)
    atoms = (-(position / like.new_tensor(widths).clamp(min=0.01)[:, None]).square() / 2).exp()
    return (atoms / atoms.sum(1, keepdim=True))[:, None]
