"""`calibrate`, by split conformal prediction with whole samples as the exchangeable units."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._common import checks

Samples = Tensor | Sequence[Tensor]
# Sums of shares that should meet exactly may miss by rounding.
_ROUNDING = 1e-9


@torch.no_grad()
def calibrate(result: Samples, deviation: Samples, truth: Samples, coverage: float = 0.9) -> float:
    """The factor on a deviation that gives intervals of guaranteed coverage, for any model.

    In a new sample, `factor * deviation` then bounds the error of at least that share of the
    values, on average. All that is assumed is that it is drawn as these were, and that the model
    was trained on none of them. With n samples, the guarantee can be at most n / (n + 1).

    Args:
        result: The model's results, as a batch or as a list of samples of any shapes.
        deviation: Their `uncertainty`, or any other guess at the size of the error, likewise.
        truth: The true x, likewise.
        coverage: The share of the values that the intervals must cover.

    Returns:
        The factor. For Gaussian errors and many samples, it is 1.645 at a coverage of 0.9.

    Examples:
        >>> import torch, torch_admm as ta
        >>> truth = torch.rand(20, 1, 32, 32)
        >>> result = truth + 0.1 * torch.randn_like(truth)
        >>> 1.8 < ta.calibrate(result, torch.full_like(truth, 0.1), truth) < 2.0
        True
    """
    if checks.number("coverage", coverage) >= 1:
        raise ValueError(f"coverage must be a share under 1, such as 0.9, got {coverage}")
    named = {"result": result, "deviation": deviation, "truth": truth}
    results, deviations, truths = (_listed(*each) for each in named.items())
    if not (count := len(results)) == len(deviations) == len(truths):
        raise ValueError(
            f"result, deviation and truth must have as many samples, got {count}, "
            f"{len(deviations)} and {len(truths)}; give one of each for every pair"
        )
    # A new sample may be covered nowhere, so these must make up for it.
    needed = coverage * (count + 1)
    if needed > count + _ROUNDING:
        raise ValueError(
            f"coverage={coverage} needs {math.ceil(coverage / (1 - coverage) - _ROUNDING)} "
            f"samples, got {count}; add more, or ask for {100 * count // (count + 1) / 100} or less"
        )
    ratios = list(map(_ratios, results, deviations, truths))
    ordered, order = torch.cat(ratios).sort()
    shares = torch.cat([torch.full_like(each, 1 / len(each)) for each in ratios])[order]
    place = torch.searchsorted(shares.cumsum(0), needed - _ROUNDING).clamp(max=len(order) - 1)
    if ordered[place].isinf():
        raise ValueError(
            "deviation is zero at too many values whose result is wrong, so no factor will do; add "
            "a small constant to it"
        )
    return float(ordered[place])


def _listed(name: str, samples: Samples) -> list[Tensor]:
    listed = list(samples) if isinstance(samples, (list, tuple)) or _is_batch(samples) else []
    if not listed or not all(isinstance(each, Tensor) and each.numel() for each in listed):
        got = tuple(samples.shape) if isinstance(samples, Tensor) else type(samples).__name__
        raise TypeError(
            f"{name} must be a batch or a list of tensors, none of them empty, got {got}; for one "
            "sample, pass [sample]"
        )
    for each in listed:
        checks.finite(name, each)
    return listed


def _is_batch(samples: Samples) -> bool:
    return isinstance(samples, Tensor) and samples.ndim > 1


def _ratios(result: Tensor, deviation: Tensor, truth: Tensor) -> Tensor:
    if not result.shape == deviation.shape == truth.shape:
        raise ValueError(
            f"result, deviation and truth must have one shape, got {tuple(result.shape)}, "
            f"{tuple(deviation.shape)} and {tuple(truth.shape)} for a sample; crop the truth to "
            "the result"
        )
    if deviation.is_complex() or (deviation < 0).any():
        raise ValueError("deviation must be real and not negative; pass its abs()")
    result, deviation, truth = (
        each.cpu().to(torch.promote_types(each.dtype, torch.float64))
        for each in (result, deviation, truth)
    )
    error = (result - truth).abs()
    return torch.where(error > 0, error / deviation, 0).flatten()
