"""A callback that logs a solve to TensorBoard."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .. import Progress
from .._common import checks
from .._common.devices import to_device

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter

_SHOWN = 8
# Errors are far smaller than the image, and have long tails.
_WHITE_OVER_RMS = 4


class TensorBoardLogger:
    """Logs a solve to TensorBoard. Pass it as `callback=`.

    Scalars are means over the batch, with k as the step.

    It writes `energy` (E_k), `data_residual`, `prior_residual`, `threshold`, `psnr`, and the
    images `x` and `target`, all under `prefix`. Give each solve its own prefix or writer.
    `add_uncertainty` puts error bars beside them.

    Args:
        writer: A `torch.utils.tensorboard.SummaryWriter`.
        target: The true x, for PSNR.
        peak: The value of white, for PSNR and for images, which are clamped to [0, peak].
        image_every: Steps between images. The last step is always shown.
        prefix: What each tag begins with.

    Examples:
        >>> import torch, torch_admm as ta
        >>> from torch.utils.tensorboard import SummaryWriter
        >>> sharp, blur = torch.rand(1, 1, 32, 32), ta.Blur(ta.psf.disk(2))
        >>> with SummaryWriter("runs/example") as writer:
        ...     logger = ta.TensorBoardLogger(writer, target=sharp)
        ...     solution = ta.ADMM(blur).solve(blur(sharp), sigma=0.01, callback=logger)
    """

    def __init__(
        self,
        writer: "SummaryWriter",
        target: Tensor | None = None,
        *,
        peak: float = 1.0,
        image_every: int = 10,
        prefix: str = "admm",
    ) -> None:
        if not hasattr(writer, "add_scalar"):
            raise TypeError(
                f"writer must be a SummaryWriter, got {writer!r}; pass SummaryWriter(folder)"
            )
        self.writer, self.prefix = writer, prefix
        self.target = None if target is None else checks.real_tensor("target", target).detach()
        self.peak = checks.number("peak", peak)
        self.image_every = checks.count("image_every", image_every)

    def __call__(self, progress: Progress) -> None:
        k, x = progress.iteration, progress.x
        scalars = {
            "energy": progress.energy,
            "data_residual": progress.data_residual,
            "prior_residual": progress.prior_residual,
            "threshold": progress.threshold,
        }
        if self.target is not None:
            if (1,) * (x.ndim - self.target.ndim) + self.target.shape not in (x.shape, x[:1].shape):
                raise ValueError(
                    f"target must have the shape of x, {tuple(x.shape)}, got "
                    f"{tuple(self.target.shape)}"
                )
            self.target = to_device(self.target, x.device)
            target = self.target.expand_as(x)
            scalars["psnr"] = psnr(x, target, self.peak)
            if k == 1:
                self.writer.add_image(f"{self.prefix}/target", image_grid(target, self.peak), k)
        for name, values in scalars.items():
            if values is not None:
                self.writer.add_scalar(f"{self.prefix}/{name}", values.mean().item(), k)
        if progress.last or k % self.image_every == 0:
            self.writer.add_image(f"{self.prefix}/x", image_grid(x, self.peak), k)
        if progress.last:
            self.writer.flush()

    def add_uncertainty(self, deviation: Tensor, step: int = 0) -> None:
        """Log what `uncertainty` returned: the image `uncertainty`, and its `predicted_psnr`.

        Args:
            deviation: The map. It is shown with white at four times its root mean square.
            step: The step to log it at.
        """
        checks.signal("deviation", deviation)
        white = _WHITE_OVER_RMS * deviation.float().square().mean().sqrt().item()
        expected = psnr(deviation, torch.zeros_like(deviation), self.peak).mean().item()
        self.writer.add_image(f"{self.prefix}/uncertainty", image_grid(deviation, white or 1), step)
        self.writer.add_scalar(f"{self.prefix}/predicted_psnr", expected, step)
        self.writer.flush()


def psnr(x: Tensor, target: Tensor, peak: float = 1.0) -> Tensor:
    """Return each sample's PSNR in dB."""
    return -10 * ((x.float() - target.float()) / peak).square().flatten(1).mean(1).log10()


def image_grid(x: Tensor, peak: float = 1.0) -> Tensor:
    """Show the first samples as one RGB image: a volume's middle slice, a signal as a strip."""
    from torchvision.utils import make_grid

    x = x[:_SHOWN].detach().float().cpu()
    if x.ndim == 5:
        x = x[:, :, x.shape[2] // 2]
    elif x.ndim == 3:
        x = x[:, :, None].expand(-1, -1, 16, -1)
    if x.shape[1] != 3:
        x = x.flatten(0, 1)[:_SHOWN, None]
    return make_grid(torch.clamp(x / peak, 0, 1), nrow=4)
