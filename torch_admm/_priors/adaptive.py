"""Priors whose y-update knows where in the iteration it is."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._common.migrations import adopt_stored_start
from .._common.tensors import rows_of
from .base import Prior

Memory = tuple[Tensor, ...]


class OperatorFeatures(NamedTuple):
    """These tell a network that serves any operator what A, at a norm of 1, shows of x."""

    # The logarithms of `Response` in a few bands of frequency, and how uneven `coverage` is.
    summary: Tensor
    # AᵀA applied to a constant, less 1: it is −1 in a hole, and 0 under a blur.
    coverage: Tensor
    # That of a complex x, smoothed, as numbers of modulus 1.
    phase: Tensor | None
    norm: Tensor
    # AᵀA, not yet scaled.
    normal: Callable[[Tensor], Tensor]

    def select(self, rows: Tensor, normal: Callable[[Tensor], Tensor]) -> "OperatorFeatures":
        summary, coverage, norm = (
            rows_of(v, rows) for v in (self.summary, self.coverage, self.norm)
        )
        phase = None if self.phase is None else self.phase[rows]
        return OperatorFeatures(summary, coverage, phase, norm, normal)


class Levels(NamedTuple):
    """These parts of a `Step` are fixed for a solve. `done` counts the steps of earlier ones."""

    done: Tensor
    sigma: Tensor
    scale: Tensor
    sharpness: Tensor
    features: OperatorFeatures | None = None
    # The share of x for which there are no measurements, where the operator was surveyed.
    unseen: Tensor | None = None

    def select(self, rows: Tensor, normal: Callable[[Tensor], Tensor]) -> "Levels":
        done, sigma, scale, sharpness = (rows_of(level, rows) for level in self[:4])
        features = self.features and self.features.select(rows, normal)
        unseen = None if self.unseen is None else self.unseen[rows]
        return Levels(done, sigma, scale, sharpness, features, unseen)


class Step(NamedTuple):
    """What an `AdaptivePrior` is told. Each tensor has a row for every sample still running.

    Attributes:
        k: The step, from 1, as integers of shape (B,). It goes on counting after `start=`.
        rho: The ρ of `Prior.prox`, (B,).
        sigma: The noise level, given or estimated, in the units of x, (B,).
        scale: About the standard deviation of x, (B,).
        sharpness: The mean eigenvalue of AᵀA over its largest, (B,): 1 for no blur.
        Wx: The new Wx.
        y: The y of the step before.
        memory: What the step before returned; empty at the first.

    Examples:
        >>> import torch, torch_admm as ta
        >>> class Telling(ta.AdaptivePrior):
        ...     def update(self, v, step):
        ...         print(step.k.tolist(), step.sigma.tolist())
        ...         return v, ()
        >>> layer = ta.ADMM(ta.Identity(), Telling(), stop=ta.Fixed(1))
        >>> _ = layer.solve(torch.arange(8.0)[None, None], sigma=0.5)
        [1] [0.5]
    """

    k: Tensor
    rho: Tensor
    sigma: Tensor
    scale: Tensor
    sharpness: Tensor
    Wx: Tensor
    y: Tensor
    memory: Memory


class AdaptivePrior(Prior):
    """The base class for a prior that needs to know the step, the noise level or its own past.

    A subclass gives `update` in place of `prox`. W is the identity unless `forward`, `adjoint` and
    `symbol` are overridden.

    Args:
        nu: The weight ν of the quadratic term.

    Attributes:
        starts_from: The x of which y starts as Wx: "zero", the "adjoint" of b, or the best linear
            "estimate".
        holds_lambda: Whether the ρ₁ of `penalty_schedule` is the reciprocal of a weight, so that λ
            stays 0.

    Examples:
        >>> import torch, torch_admm as ta
        >>> class Fading(ta.AdaptivePrior):
        ...     def update(self, v, step):
        ...         threshold = (step.sigma / step.k)[:, None, None, None]
        ...         return v - v.clamp(-threshold, threshold), ()
        >>> layer = ta.ADMM(ta.Identity(), Fading(), stop=ta.Fixed(3))
        >>> layer(torch.rand(2, 1, 16, 16), sigma=0.1).shape
        torch.Size([2, 1, 16, 16])
    """

    is_convex = False
    starts_from: str = "zero"
    holds_lambda: bool = False

    @abstractmethod
    def update(self, v: Tensor, step: Step) -> tuple[Tensor, Memory]:
        """Return the next y for v = Wx + μ/ρ₂, and tensors to remember, each with B rows.

        Keep nothing on the module: a step may be taken twice, and on a part of the batch.
        """

    def forward(self, x: Tensor) -> Tensor:
        return x

    def adjoint(self, y: Tensor) -> Tensor:
        return y

    def symbol(self, x: Tensor) -> Tensor | float | None:
        return 1.0

    def prox(self, v: Tensor, rho: Tensor) -> Tensor:
        raise TypeError(f"{type(self).__name__} depends on the step; call update(v, step)")

    def penalty_schedule(self, levels: Levels, steps: int | None) -> Tensor | None:
        """Return its own (ρ₁, ρ₂) as (steps, 2, B), for unit contrast and ‖A‖, if it has any.

        `levels` has the `sigma`, `scale` and `sharpness` of a `Step`. `steps` is `None` if the
        stopping rule watches the data.
        """
        return None


class ImagePrior(AdaptivePrior):
    """A network that expects a fair image, so that y starts from a linear estimate of x."""

    starts_from = "estimate"
    smooth_start: Tensor | None
    # Whether `update` takes `OperatorFeatures` too.
    _needs_features = False
    # Its name, if it came from `pretrained`.
    _shipped_as: str | None = None

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("smooth_start", torch.empty(0))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        adopt_stored_start(self, state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def _check_depth(self, done: Tensor, steps: int, *, fixed: bool) -> None:
        """Object to so many more steps, or unless `fixed` up to so many, if it cannot take them."""

    def _sees_rgb(self) -> bool:
        """Tell whether three channels are red, green and blue."""
        return True
