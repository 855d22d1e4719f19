"""Runs a model on its measurements, and again on measurements of its own result."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._common import checks
from .._common.tensors import in_working_precision, per_sample, total, without_autocast
from .._layer import ADMM, checked_operator
from .._noise import GaussianNoise, Noise
from .._noise.base import huber_threshold, setting
from .._noise.observations import measured_under, residual
from .._operators import Operator, Properties, Stack, real_frames
from .._operators.surroundings import as_scene
from .._solver.settings import Level, checked_noise
from .._systems.response import white_like

Model = Callable[..., Tensor]
# Past the seeds with which operators are probed, so that a model cannot meet its own noise.
_SEED = 11


class Trial(NamedTuple):
    """What a model makes of b. Its images have the shape that the operator takes."""

    A: Properties
    b: Tensor
    scene: Tensor
    # This is Ax − b, and zero where it says nothing.
    residual: Tensor
    # The typical noise of each sample, (B,), and its ratio to each value's: zero if not measured.
    sigma: Tensor
    weights: Tensor
    is_real_frame: Tensor
    # How the result moves when it is measured and restored again: on average, and with the noise.
    bias: Tensor | None
    scatter: Tensor | None


class _Answer(NamedTuple):
    scene: Tensor
    residual: Tensor
    # NaN, unless the model tells.
    sigma: Tensor


def checked_call(model: Model, b: Tensor, operator: Any) -> Operator:
    """Refuse bad arguments, and return the operator: the given one, or else the layer's."""
    if isinstance(model, Tensor) or not callable(model):
        raise TypeError(
            f"model must be a layer or a function, got {type(model).__name__}; pass the model "
            "itself, as in uncertainty(model, b, operator)"
        )
    operator = model.operator if operator is None and isinstance(model, ADMM) else operator
    checked_operator(operator).check_measurements(b)
    return operator


def run_trial(model: Model, b: Tensor, operator: Operator, sigma: Level, noise: Any) -> Trial:
    """Solve once if the network knows the model's habits, and otherwise three times."""
    told: dict[str, Any] = {"sigma": sigma}
    told |= {} if noise is None else {"noise": checked_noise(noise)}
    noise = model.noise if noise is None and isinstance(model, ADMM) else noise
    given, b = b, in_working_precision(b)
    noise = (GaussianNoise() if noise is None else noise)._on(b.device)
    with without_autocast(b):
        A = Properties(operator._on(b.device), b)
        usable = _usable(noise, b, A.measured)
        is_real_frame = real_frames.shows_real_frame(A.operator, b, _unless_all(usable))

    def answer(data: Tensor) -> _Answer:
        if not isinstance(model, ADMM):
            x = model(data.to(given.dtype), operator, **told)
            return _answer_of(x, A, data, noise, is_real_frame)
        solution = model.solve(data, operator, **told)
        return _Answer(solution.scene, solution.residual, solution.sigma)

    def scene_of(data: Tensor) -> Tensor:
        # A plain call is quicker, but leaves out the surroundings of a frame.
        is_whole = isinstance(model, ADMM) and A.operator.crop_to_frame(A.x, b).shape == A.x.shape
        return model(data, operator, **told) if is_whole else answer(data).scene

    first = answer(b)
    checks.finite("the model's result", first.scene)
    fitted = torch.where(usable, b + first.residual, 0)
    level = _noise_level(A, b, noise, noise.remove_offset(fitted), sigma, first.sigma)
    typical, weights = _evened(level, usable)
    bias = scatter = None
    if not _is_known(model):
        # Opposite draws, so that the noise cancels in the mean.
        draw = level * _gaussian(b)
        up, down = (scene_of(torch.where(usable, fitted + each, b)) for each in (draw, -draw))
        bias, scatter = (up + down) / 2 - first.scene, (up - down) / 2
    misfit = first.residual
    if (threshold := huber_threshold(noise)) is not None:
        misfit = misfit.sgn() * torch.minimum(misfit.abs(), threshold * level)
    return Trial(A, b, first.scene, misfit, typical, weights, is_real_frame, bias, scatter)


def _is_known(model: Model) -> bool:
    """Tell whether a model is a pretrained one, as it was shipped."""
    if not isinstance(model, ADMM) or not getattr(model.prior, "_shipped_as", None):
        return False
    is_tuned = any(each is not None for each in (model.rho1, model.rho2, model.weight))
    is_trained = any(parameter.requires_grad for parameter in model.parameters())
    return model.stop.max_iter == model.prior.steps and not (is_tuned or is_trained)


def _usable(noise: Noise, b: Tensor, measured: Tensor | None) -> Tensor:
    measured = measured_under(noise, b, measured)
    usable = torch.ones_like(b, dtype=torch.bool) & (True if measured is None else measured)
    saturation = setting(noise, "saturation", b)
    return usable if saturation is None else usable & (b < saturation)


def _unless_all(mask: Tensor) -> Tensor | None:
    return None if mask.all() else mask


def _answer_of(x: Any, A: Properties, b: Tensor, noise: Noise, is_real_frame: Tensor) -> _Answer:
    """Find the residual of a function's result, under the boundary that each sample shows."""

    def fit(A: Properties) -> tuple[Tensor, Tensor]:
        scene, explained = as_scene(x, A, b)
        difference = residual(noise, A.operator(scene.to(A.x)), b, A.measured)
        return scene, difference if explained is None else difference * explained

    with without_autocast(b):
        scene, difference = fit(A)
        if is_real_frame.any():
            opened = Properties(real_frames.as_real_frame(A.operator, b), b)
            difference = torch.where(per_sample(is_real_frame, b), fit(opened)[1], difference)
    return _Answer(scene.to(A.x), difference, b.real.new_full(b.shape[:1], math.nan))


def _noise_level(
    A: Properties, b: Tensor, noise: Noise, mean: Tensor, given: Level, found: Tensor
) -> Tensor:
    """Find the noise of each value: from the noise model, the solve, the call, or else from b."""
    if (stated := noise.levels(mean, None, False)) is not None:
        return stated[0]
    operator: Operator = A.operator
    weights: Tensor | float = 1.0
    if isinstance(operator, Stack) and operator.sigmas is not None:
        _, weights, least = operator._whitened(b)
        given = least if given is None else given
    if given is not None:
        found = found.where(found.isfinite(), checks.levels("sigma", given, b, zero_allowed=True))
    elif found.isnan().any():
        found = found.where(found.isfinite(), ADMM(noise=noise).plan(b, operator).sigma)
    return per_sample(found, b) / weights


def _evened(level: Tensor, usable: Tensor) -> tuple[Tensor, Tensor]:
    """Return each sample's typical noise, and the weights that bring every value's to it."""
    logs = level.clamp(min=torch.finfo(level.dtype).tiny).log()
    typical = total(logs * usable) / total(usable).clamp(min=1)
    return typical.exp(), (per_sample(typical, usable) - logs).exp() * usable


def _gaussian(like: Tensor) -> Tensor:
    """Make fixed Gaussian noise with E|n|² = 1."""
    uniform = white_like(like, _SEED) / 3**0.5
    if like.is_complex():
        return torch.view_as_complex(torch.view_as_real(uniform).erfinv())
    return 2**0.5 * uniform.erfinv()
