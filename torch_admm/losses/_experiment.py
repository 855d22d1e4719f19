"""A model, its measurements and their noise, as a loss sees them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._common import checks
from .._common.tensors import (
    altered,
    in_working_precision,
    per_sample,
    readable,
    without_autocast,
)
from .._layer import ADMM, checked_operator
from .._noise import GaussianNoise, Noise, PoissonNoise
from .._noise.base import huber_threshold, setting
from .._noise.observations import measured_under, states_level
from .._operators import Operator, Properties, Stack, own_code, real_frames
from .._operators.surroundings import as_scene
from .._solver.settings import Level, checked_noise

Model = Callable[..., Tensor]
# A batch is of real frames if this share shows it. Of periodic samples about 1% seem real.
_REAL_SHARE = 0.2
# The settings of photon noise grow as these powers of its variance.
_POISSON_POWERS = {"read_noise": 0.5, "gain": 1.0}


class Answer(NamedTuple):
    scene: Tensor
    # The usable values of b that it explains. A mere frame does not explain those near its rim.
    scored: Tensor


class Experiment(NamedTuple):
    model: Model
    operator: Operator
    # With zeros where nothing was measured.
    b: Tensor
    # What the model is told. `sigma` is `None` if the noise model states the level.
    sigma: Tensor | None
    noise: Noise | None
    # The values that count: measured, and not saturated.
    usable: Tensor
    norm: Tensor
    properties: Properties

    @staticmethod
    def of(model: Model, b: Tensor, operator: Any, sigma: Level, noise: Any) -> "Experiment":
        if isinstance(model, Tensor) or not callable(model):
            raise TypeError(
                f"model must be a layer or a function, got {type(model).__name__}; the loss calls "
                "it, so pass it as in loss(model, b, operator)"
            )
        if isinstance(model, ADMM):
            operator = model.operator if operator is None else operator
            noise = model.noise if noise is None else noise
        checks.signal("b", b, complex_allowed=True)
        operator, b = checked_operator(operator)._on(b.device), in_working_precision(b)
        operator.check_measurements(b)
        noise = None if noise is None else _checked(checked_noise(noise)._on(b.device), sigma, b)
        if isinstance(operator, Stack) and operator.sigmas is not None:
            raise ValueError(
                "operator must not state its own noise for a loss, got a Stack with sigmas; leave "
                "them out, and pass noise=GaussianNoise(sigma) with a level for each channel of b"
            )
        operator, described = own_code.with_gradients(operator), noise or GaussianNoise()
        with without_autocast(b):
            operator = _with_boundary(operator, b, measured_under(described, b, None))
        with torch.no_grad(), without_autocast(b):
            A = Properties(operator, b)
            measured = measured_under(described, b, A.measured)
            usable = torch.ones_like(b, dtype=torch.bool) & (True if measured is None else measured)
            b = torch.where(usable, b, 0)
            checks.finite("b", b)
            if (level := setting(described, "saturation", b)) is not None:
                usable = usable & (b < level)
            if not states_level(noise, b):
                sigma = _estimated(operator, b, usable) if sigma is None else sigma
                sigma = checks.levels("sigma", sigma, b).detach()
            return Experiment(model, operator, b, sigma, noise, usable, A.norm(), A)  # type: ignore[arg-type]

    def answer(self, b: Tensor) -> Answer:
        """Run the model on these measurements."""
        told: dict[str, Any] = {"sigma": self.sigma}
        told |= {} if self.noise is None else {"noise": self.noise}
        if isinstance(self.model, ADMM):
            return Answer(self.model.solve(b, self.operator, **told).scene, self.usable)
        x = self.model(b, self.operator, **told)
        scene, explained = as_scene(x, self.properties, self.b)
        return Answer(scene, self.usable if explained is None else self.usable & explained)

    def measure(self, scene: Tensor) -> Tensor:
        with without_autocast(scene):
            return self.operator(scene)

    @property
    def offset(self) -> Tensor:
        zero = self.b.real.new_zeros([1] * self.b.ndim)
        return zero if self.noise is None else -self.noise.remove_offset(zero + 0 * self.b).detach()

    def deviation(self, mean: Tensor) -> Tensor:
        """Return the noise of each value, whose expectation without the offset is `mean`."""
        if self.sigma is not None:
            return per_sample(self.sigma, mean)
        assert self.noise is not None
        return torch.as_tensor(self.noise.variance(mean)).sqrt().detach()

    def noisier(self, factor: float) -> "Experiment":
        """Tell the model of so many times the variance."""
        if self.sigma is not None:
            return self._replace(sigma=factor**0.5 * self.sigma)
        assert self.noise is not None
        powers = {"sigma": 0.5} if isinstance(self.noise, GaussianNoise) else _POISSON_POWERS
        scaled = {k: factor**power * setting(self.noise, k, self.b) for k, power in powers.items()}
        return self._replace(noise=altered(self.noise, **scaled))


def _with_boundary(operator: Operator, b: Tensor, measured: Tensor | None) -> Operator:
    """State one boundary for the batch, since the loss and the model must mean the same A."""
    if not real_frames.is_unstated(operator):
        return operator
    shown = real_frames.shows_real_frame(operator, b, measured)
    if readable(b) and shown.sum() < _REAL_SHARE * len(b):
        return real_frames.as_periodic(operator)
    return real_frames.as_real_frame(operator, b)


def _checked(noise: Noise, sigma: Level, b: Tensor) -> Noise:
    if not isinstance(noise, (GaussianNoise, PoissonNoise)) or noise._likelihood(b) is None:
        raise TypeError(
            f"noise must be Gaussian or Poisson, for a loss draws more of it, got {noise!r}; pass "
            "a GaussianNoise with the same variance"
        )
    if huber_threshold(noise) is not None:
        raise ValueError(
            f"noise must have no outliers, for a loss would learn to keep them, got {noise!r}; "
            "leave them out with its mask"
        )
    if states_level(noise, b) and sigma is not None:
        raise ValueError(f"sigma and noise={noise!r} both state the noise level; pass only one")
    return noise


def _estimated(operator: Operator, b: Tensor, usable: Tensor) -> Tensor:
    sigma = operator.estimate_noise(b, None if usable.all() else usable, overall=True)
    if not (sigma > 0).all():
        raise ValueError(
            f"sigma is missing, and these measurements of {type(operator).__name__} do not show "
            "it; pass sigma, the deviation of each value's noise"
        )
    return sigma
