"""A ready-made denoiser as the y-update.

The denoiser is told sigma = 1/√ρ₂. With automatic ρ that falls geometrically from 0.8 of the
image's contrast to its noise level, as in DPIR (Zhang et al., 2021). Where A leaves half of x or
more unseen, it falls only from 0.45 to 0.17 of the contrast, because a weaker denoiser fills
nothing in. λ stays 0, and ρ₁ = 1/(0.75σ²).
"""

import inspect

import torch
from torch import Tensor, nn

from .._common import checks
from .._common.tensors import per_sample
from .adaptive import ImagePrior, Levels, Memory, Step
from .base import Prior
from .plug_and_play import called, check_list

# The first strength over the contrast, as in Zhang et al.'s DPIR (2021).
_FIRST_STRENGTH = 0.8
# The prior's weight over σ². DPIR has 0.23, but no μ; with μ, under 0.5 lets noise through.
_WEIGHT = 0.75
# The last is σ, but no less than this share of the contrast.
_FAINTEST = 0.01
# The first and the faintest where half of x or more is unseen. Only the denoiser fills that in, and
# a weak one would take hundreds of steps. `scripts/benchmarks/operators.py` scores them.
_FILLING = 0.45, 0.17


class Denoiser(ImagePrior):
    """A denoiser as the prior: y = module(x + μ/ρ₂, sigma), with sigma = 1/√ρ₂ as (B, 1, ...).

    With automatic ρ that strength falls geometrically, from most of the image's contrast to its
    noise level, and λ stays 0 as with `weight`. The layer wraps a module in this by itself
    if it needs a second argument.

    Args:
        module: A denoiser of the form `module(x, sigma)`, such as DeepInverse's.
        steps: Over how many steps the strength falls, unless the layer's rule is `Fixed`.

    Examples:
        >>> import torch, torch_admm as ta
        >>> class Smooth(torch.nn.Module):
        ...     def forward(self, x, sigma):
        ...         mean = torch.nn.functional.avg_pool2d(x, 3, 1, 1)
        ...         return x - (x - mean).clamp(-sigma, sigma)
        >>> layer = ta.ADMM(ta.Blur(ta.psf.disk(2)), ta.Denoiser(Smooth()), stop=ta.Fixed(4))
        >>> layer(torch.rand(1, 1, 16, 16), sigma=0.01).shape
        torch.Size([1, 1, 16, 16])
    """

    holds_lambda = True

    def __init__(self, module: nn.Module, steps: int = 8) -> None:
        super().__init__()
        if not isinstance(module, nn.Module):
            raise TypeError(f"module must be an nn.Module that takes (x, sigma), got {module!r}")
        self.module, self.steps = module, checks.count("steps", steps)

    def update(self, v: Tensor, step: Step) -> tuple[Tensor, Memory]:
        return called(self.module, v, per_sample(step.rho.rsqrt(), v)), ()

    def penalty_schedule(self, levels: Levels, steps: int | None) -> Tensor:
        noise = (levels.sigma / levels.scale).clamp(min=_FAINTEST / 10)
        filling = 0.0 if levels.unseen is None else (2 * levels.unseen).clamp(max=1).sqrt()
        first = _FIRST_STRENGTH + filling * (_FILLING[0] - _FIRST_STRENGTH)
        last = noise.clamp(min=_FAINTEST + filling * (_FILLING[1] - _FAINTEST))
        # The last y-update of a solve is the one before its last step.
        count = self.steps if steps is None else steps
        progress = torch.arange(count, device=noise.device)[:, None] / max(count - 2, 1)
        strength = last * (first / last).clamp(min=1) ** (1 - progress.clamp(max=1))
        variances = torch.stack(
            [_WEIGHT * noise.square().expand_as(strength), strength.square()], 1
        )
        return 1 / (variances * levels.scale)


def with_its_sigma(prior: nn.Module) -> nn.Module:
    """Wrap a module in a `Denoiser` if it needs a second argument."""
    if isinstance(prior, Prior) or not isinstance(prior, nn.Module):
        return prior
    if isinstance(prior, nn.ModuleList):
        check_list(prior)
        kinds = {with_its_sigma(each) is each for each in prior}
        if len(kinds) > 1:
            raise TypeError("prior lists networks with and without a noise level; use one kind")
        return prior if kinds.pop() else Denoiser(prior, len(prior) + 1)
    try:
        parameters = inspect.signature(prior.forward).parameters.values()
    except (TypeError, ValueError):  # TorchScript keeps no signature.
        return prior
    needed = [p for p in parameters if p.default is p.empty and p.kind is p.POSITIONAL_OR_KEYWORD]
    return Denoiser(prior) if len(needed) == 2 else prior
