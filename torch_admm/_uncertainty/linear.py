"""What the best linear method would get wrong under an operator, found by trying it on noise."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._common import fourier
from .._common.cg import Map, Polling, conjugate_gradient
from .._common.tensors import per_sample, squared_norm
from .._systems.smoothest import free_laplacian, roughness

# A scene has the power 1/(∇ᵀ∇ + this), which is that of photographs up to about 50 pixels.
_FLAT_BELOW = 1 / 64
# The weight falls in stages, as in `smoothest`, so that a few steps fill what A does not see.
_STAGES, _STEPS = 4, 3
# A stage ends at this share of its squared residual.
_ENOUGH = 1e-4


class LinearModel(NamedTuple):
    """A Gaussian scene under an operator with unit noise.

    `weight` is (σ/g)² for each sample, where g is the scene's usual gradient. If A
    `convolves` periodically, its `eigenvalue` says all about it.
    """

    normal: Map
    eigenvalue: Tensor
    weight: Tensor
    convolves: bool

    def simulated(self, scene_noise: Tensor, adjoint_of_noise: Tensor) -> tuple[Tensor, Tensor]:
        """Make a scene and its posterior mean in units of g, from two draws of white noise."""
        scene = fourier.multiply(scene_noise, _stiffness(scene_noise).rsqrt())
        pull = self.normal(scene) + per_sample(self.weight.sqrt(), scene) * adjoint_of_noise
        if self.convolves:
            return scene, self.inverse(scene)(pull)
        x, first = torch.zeros_like(scene), self.weight.clamp(min=1)
        for stage in range(_STAGES):
            model = self._replace(weight=first * (self.weight / first) ** (stage / (_STAGES - 1)))
            left = pull - model._matrix(x) if stage else pull
            goal = _ENOUGH * squared_norm(left)
            x += conjugate_gradient(
                model._matrix, model.inverse(x), left, max_iter=_STEPS, goal=goal, polling=Polling()
            ).x
        return scene, x

    def inverse(self, like: Tensor) -> Map:
        """Return about the map from Aᵀb to the posterior mean, as one filter."""
        symbol = 1 / (self.eigenvalue + per_sample(self.weight, like) * _stiffness(like))
        return lambda values: fourier.multiply(values, symbol)

    def lost(self, x: Tensor) -> Tensor:
        """Return the part of x that the posterior mean would smooth away."""
        prior = per_sample(self.weight, x) * _stiffness(x)
        return fourier.multiply(x, prior / (self.eigenvalue + prior))

    def _matrix(self, x: Tensor) -> Tensor:
        stiffness = free_laplacian(x).add_(x, alpha=_FLAT_BELOW)
        return torch.addcmul(self.normal(x), per_sample(self.weight, x), stiffness)


def _stiffness(x: Tensor) -> Tensor:
    return roughness(x) + _FLAT_BELOW
