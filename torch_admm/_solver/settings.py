"""A layer's attributes, checked, as the solver takes them."""

import math
from typing import Any, NamedTuple

from torch import Tensor, nn

from .._common import checks
from .._common.derivatives import kept_positive
from .._noise import Noise
from .._operators import Operator
from .._priors import PlugAndPlay, Prior
from .._systems import ConjugateGradient
from .backends import BACKENDS
from .stopping import Stop

Level = float | Tensor | None


class Settings(NamedTuple):
    """See `ADMM` for their meanings."""

    prior: Prior
    stop: Stop
    rho1: Level
    rho2: Level
    weight: Level
    log_rho: Tensor | None
    bounds: tuple[float, float] | None
    cg: ConjugateGradient
    checkpoint: bool
    backend: str
    noise: Noise | None

    @property
    def automatic(self) -> bool:
        """Whether either ρ is chosen from the data."""
        return self.rho2 is None or (self.rho1 is None and self.weight is None)

    @property
    def explicit(self) -> bool:
        """Whether the user chose either ρ."""
        return any(level is not None for level in (self.rho1, self.rho2, self.weight))

    @property
    def untuned(self) -> bool:
        """Whether nobody has chosen or learned numbers that depend on how the iteration runs."""
        return not self.explicit and self.log_rho is None and not list(self.prior.parameters())


def settings_of(layer: Any, noise: Any = None) -> Settings:
    """They are checked at each call, because users may set attributes at any time."""
    noise = layer.noise if noise is None else noise
    noise = None if noise is None else checked_noise(noise)
    kinds = {
        "prior": (nn.Module, "TotalVariation()"),
        "stop": (Stop, "Discrepancy() or Fixed(10)"),
        "cg": (ConjugateGradient, "ConjugateGradient(tol=1e-6)"),
    }
    for name, (kind, example) in kinds.items():
        value = getattr(layer, name)
        if not isinstance(value, kind) or isinstance(value, Operator):
            raise TypeError(f"{name} must be something like {example}, got {value!r}")
    return Settings(
        prior=layer.prior if isinstance(layer.prior, Prior) else PlugAndPlay(layer.prior),
        stop=layer.stop,
        rho1=_level(layer, "rho1"),
        rho2=_level(layer, "rho2"),
        weight=_level(layer, "weight"),
        log_rho=layer.log_rho,
        bounds=box(layer.bounds),
        cg=layer.cg,
        checkpoint=layer.checkpoint,
        backend=checks.choice("backend", layer.backend, BACKENDS),
        noise=None if noise is None or noise._says_nothing() else noise,
    )


def checked_noise(noise: Any) -> Noise:
    if not isinstance(noise, Noise):
        raise TypeError(
            f"noise must be GaussianNoise(...) or PoissonNoise(...), got {noise!r}; pass a noise "
            "level as sigma"
        )
    return noise


def _level(layer: nn.Module, name: str) -> Level:
    value = getattr(layer, name)
    # Under `functional_call` a parameter is a plain tensor, so its place tells what it is.
    return kept_positive(value) if value is not None and name in layer._parameters else value


def box(bounds: Any) -> tuple[float, float] | None:
    """Bounds as two floats, or `None` if they bound nothing."""
    if bounds is None:
        return None
    try:
        low, high = bounds
        low = -math.inf if low is None else float(low)
        high = math.inf if high is None else float(high)
    except (TypeError, ValueError):
        raise TypeError(
            f"bounds must be (low, high), each a number or None, got {bounds!r}"
        ) from None
    if not low < high:
        raise ValueError(f"bounds must be (low, high) with low < high, got {bounds!r}")
    return None if (low, high) == (-math.inf, math.inf) else (low, high)
