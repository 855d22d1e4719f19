"""A model, its measurements and their noise, as a loss sees them."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._common import checks
from .._common.tensors import in_working_precision, per_sample, probe, total, without_autocast
from .._layer import ADMM, checked_operator
from .._noise import GaussianNoise, Noise, PoissonNoise
from .._operators import Operator
from .._solver.settings import Level, checked_noise

Model = Callable[..., Tensor]
# Against ‖A‖. A measurement that takes less than this from outside the frame takes nothing.
_NEGLIGIBLE = 1e-4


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
        operator._check(b)
        noise = None if noise is None else _checked(checked_noise(noise), sigma)._on(b.device)
        if operator._whitened(b) is not None:
            raise ValueError(
                "operator must not state its own noise for a loss, got a Stack with sigmas; leave "
                "them out, and pass noise=GaussianNoise(sigma) with a level for each channel of b"
            )
        with torch.no_grad(), without_autocast(b):
            described = noise or GaussianNoise()
            measured = described._measured(b, operator._observed(b))
            usable = torch.ones_like(b, dtype=torch.bool) & (True if measured is None else measured)
            b = torch.where(usable, b, 0)
            checks.finite("b", b)
            if (level := described._values("saturation", b)) is not None:
                usable = usable & (b < level)
            if not described._states_its_level():
                sigma = _estimated(operator, b, usable) if sigma is None else sigma
                sigma = checks.levels("sigma", sigma, b).detach()
            return Experiment(model, operator, b, sigma, noise, usable, operator._gain(b))  # type: ignore[arg-type]

    def answer(self, b: Tensor) -> Answer:
        """The model's, to these measurements."""
        told: dict[str, Any] = {"sigma": self.sigma}
        told |= {} if self.noise is None else {"noise": self.noise}
        if isinstance(self.model, ADMM):
            return Answer(self.model.solve(b, self.operator, **told).scene, self.usable)
        x, blank = self.model(b, self.operator, **told), self.operator._blank(b)
        frame = self.operator._frame(blank, b)
        if not isinstance(x, Tensor) or x.shape not in (blank.shape, frame.shape):
            got = tuple(x.shape) if isinstance(x, Tensor) else type(x).__name__
            raise ValueError(f"model must return x, of shape {tuple(frame.shape)}, got {got}")
        if x.shape == blank.shape:
            return Answer(in_working_precision(x), self.usable)
        return Answer(
            self._continued(in_working_precision(x), blank), self._explained_by_frame(blank)
        )

    def measure(self, scene: Tensor) -> Tensor:
        with without_autocast(scene):
            return self.operator(scene)

    @property
    def offset(self) -> Tensor:
        zero = self.b.real.new_zeros([1] * self.b.ndim)
        return (
            zero if self.noise is None else -self.noise._without_offset(zero + 0 * self.b).detach()
        )

    def deviation(self, mean: Tensor) -> Tensor:
        """The noise of each value, whose expectation without the offset is `mean`."""
        if self.sigma is not None:
            return per_sample(self.sigma, mean)
        assert self.noise is not None
        if isinstance(self.noise, PoissonNoise):
            return self.noise._counts(mean).variance(mean).sqrt().detach()
        return self.noise._values("sigma", mean).detach()  # type: ignore[union-attr]

    def noisier(self, factor: float) -> "Experiment":
        """With the model told of so many times the variance."""
        if self.sigma is not None:
            return self._replace(sigma=factor**0.5 * self.sigma)
        assert self.noise is not None
        twin = copy.copy(self.noise)
        twin._parameters, twin._buffers = dict(twin._parameters), dict(twin._buffers)
        for name, power in (("sigma", 0.5), ("read_noise", 0.5), ("gain", 1)):
            if name in twin._LIMITS:
                scaled = factor**power * self.noise._values(name, self.b)  # type: ignore[operator]
                delattr(twin, name)
                setattr(twin, name, scaled)
        return self._replace(noise=twin)

    def _explained_by_frame(self, blank: Tensor) -> Tensor:
        with torch.no_grad():
            outside = 2 + probe(blank).contiguous()
            outside.flatten(2)[:, :, self._places(blank).flatten()] = 0
            leak = self.measure(outside).abs()
        scored = self.usable & (leak < _NEGLIGIBLE * per_sample(self.norm, leak))
        if not total(scored).all():
            raise ValueError(
                f"b must be larger than the blur, got shape {tuple(self.b.shape)}; take larger "
                "crops, or pass the ADMM layer itself as the model"
            )
        return scored

    def _places(self, blank: Tensor) -> Tensor:
        """Where each pixel of the frame lies in the flattened scene."""
        numbers = torch.arange(blank.shape[2:].numel(), device=blank.device)
        return self.operator._frame(numbers.view(blank.shape[2:]).expand(blank.shape), self.b)[0, 0]

    def _continued(self, frame: Tensor, blank: Tensor) -> Tensor:
        """By its outermost values, to the size of the scene."""
        first = int(self._places(blank).flatten()[0])
        for axis in reversed(range(2, blank.ndim)):
            first, start = divmod(first, blank.shape[axis])
            index = torch.arange(blank.shape[axis], device=blank.device) - start
            frame = frame.index_select(axis, index.clamp(0, frame.shape[axis] - 1))
        return frame


def _checked(noise: Noise, sigma: Level) -> Noise:
    if noise._threshold() is not None:
        raise ValueError(
            f"noise must have no outliers, for a loss would learn to keep them, got {noise!r}; "
            "leave them out with its mask"
        )
    if noise._states_its_level() and sigma is not None:
        raise ValueError(f"sigma and noise={noise!r} both state the noise level; pass only one")
    return noise


def _estimated(operator: Operator, b: Tensor, usable: Tensor) -> Tensor:
    sigma = operator._noise(b, None if usable.all() else usable, overall=True)
    if not (sigma > 0).all():
        raise ValueError(
            f"sigma is missing, and these measurements of {type(operator).__name__} do not show "
            "it; pass sigma, the deviation of each value's noise"
        )
    return sigma
