"""What the losses share."""

from abc import ABC, abstractmethod

from torch import Tensor, nn

from .._common import checks
from .._noise import Noise
from .._operators import Operator
from .._solver.settings import Level
from ._experiment import Answer, Experiment, Model


class Loss(nn.Module, ABC):
    def __init__(self, *, reduction: str = "mean") -> None:
        super().__init__()
        self.reduction = checks.choice("reduction", reduction, ("mean", "none"))

    def forward(
        self,
        model: Model,
        b: Tensor,
        operator: Operator | None = None,
        *,
        sigma: Level = None,
        noise: Noise | None = None,
    ) -> Tensor:
        """Score a model: the mean over the batch, or with `reduction="none"` each sample.

        Args:
            model: An `ADMM` layer, or anything that is called as `model(b, operator, sigma=...)`,
                and with `noise=` if there is one, and returns x.
            b: The measurements, (B, C, *spatial).
            operator: A. The default is the layer's own.
            sigma: The noise level. Without one, it is estimated where b is an image.
            noise: A noise model. The default is the layer's own.

        Returns:
            The loss, with gradients for the model's parameters.
        """
        experiment = Experiment.of(model, b, operator, sigma, noise)
        values = self._of(experiment, None)
        return values.mean() if self.reduction == "mean" else values

    @abstractmethod
    def _of(self, experiment: Experiment, answer: Answer | None) -> Tensor:
        """Compute each sample's loss. `answer` is the model's to b, if that is known already."""
