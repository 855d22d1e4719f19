"""The default among the losses.

A blur hides most of the error of x, so the error of Ax is a poor guide. `balanced=True` weighs it
by about (AAᵀ + 0.01‖A‖²)⁻¹, which undoes A wherever it passes over a tenth of the most. The weights
are a fixed polynomial in AAᵀ, so they serve any operator and add no bias.

`SelfSupervised` takes `SURE`, or `Recorrupted` if most values have under five photons, both
balanced. Unless A is the `Identity`, it adds half of `Equivariance`. That shrinks a blurred scene
by up to a third, shifts and flips one whose measurements are any other image, and turns the rest by
a random angle. So it assumes that such scenes are about as likely as your own.
"""

from torch import Tensor

from .._common.sizes import elements
from .._common.tensors import total
from .._noise import PoissonNoise
from .._noise.models import gain_and_shift
from .._operators import Identity
from ._base import Loss
from ._equivariance import Equivariance
from ._experiment import Answer, Experiment
from ._risk import SURE, Recorrupted

# With 10 photons a pixel SURE trains half again as well as recorrupting. With one, it does harm.
_FEW_PHOTONS = 5
# Its target is only the model's own guess, so it counts for less than the data.
_EQUIVARIANCE_WEIGHT = 0.5


class SelfSupervised(Loss):
    """The loss that suits the operator and the noise. It stands for the mean squared error of x.

    For what A sees it takes `SURE`, or `Recorrupted` if most values have under five photons, both
    `balanced`. For what A leaves out, unless it is the `Identity`, it adds half of `Equivariance`.

    Args:
        reduction: "mean", or "none" for a value for each sample.

    Examples:
        >>> import torch, torch_admm as ta
        >>> model = ta.pretrained("photo").requires_grad_()
        >>> blur = ta.Blur(ta.psf.disk(2), "unknown")
        >>> b = blur(torch.rand(2, 1, 36, 36)) + 0.02 * torch.randn(2, 1, 32, 32)
        >>> ta.losses.SelfSupervised()(model, b, blur, sigma=0.02).backward()
    """

    def _of(self, experiment: Experiment, answer: Answer | None) -> Tensor:
        operator, b = experiment.operator, experiment.b
        risk: Loss = Recorrupted(balanced=True)
        if not _has_few_photons(experiment):
            risk, answer = SURE(balanced=True), experiment.answer(b)
        share = total(experiment.usable) / elements(
            operator.crop_to_frame(experiment.properties.x, b)
        )
        seen = share * risk._of(experiment, answer)
        if isinstance(operator, Identity):
            return seen
        return seen + _EQUIVARIANCE_WEIGHT * Equivariance()._of(experiment, answer)


def _has_few_photons(experiment: Experiment) -> bool:
    if not isinstance(experiment.noise, PoissonNoise):
        return False
    gain, shift = gain_and_shift(experiment.noise, experiment.b)
    # Read noise is Gaussian, for which SURE is exact. So its variance counts as photons.
    few = (experiment.b - experiment.offset + shift < _FEW_PHOTONS * gain) & experiment.usable
    return bool(2 * few.sum() > experiment.usable.sum())
