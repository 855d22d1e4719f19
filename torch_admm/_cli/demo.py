"""`torch-admm demo`."""

import time
from argparse import Namespace

import numpy as np
import torch
from torch.utils.tensorboard import SummaryWriter

from .. import ADMM, psf
from .._files.atomic import check_writable
from .._files.images import write_image
from .._files.picture import Picture
from .._files.pretrained import pretrained
from .._operators import Blur
from .._training.logger import TensorBoardLogger, psnr
from .._training.samples import photograph
from .terminal import printable

SIGMA = 0.002


def run(options: Namespace) -> int:
    paths = [options.output / name for name in ("before_after.png", "photo_model.png")]
    check_writable(paths[0])
    sharp, blur = photograph("astronaut")[None], Blur(psf.motion(35, 50))
    noise = torch.randn(sharp.shape, generator=torch.Generator().manual_seed(0))
    blurred = blur(sharp) + SIGMA * noise

    logs = options.output / "logs"
    with SummaryWriter(str(logs / time.strftime("%Y%m%d-%H%M%S"))) as writer:
        solution = ADMM(blur).solve(blurred, callback=TensorBoardLogger(writer, target=sharp))

    learned = pretrained("photo")(blurred, blur)

    for path, x in zip(paths, (solution.x, learned), strict=True):
        pair = torch.cat([blurred[0], x[0]], 2).permute(1, 2, 0).numpy()
        write_image(
            path, Picture(255 * pair.clip(0, 1), "YXS", np.dtype(np.uint8), "rgb"), overwrite=True
        )
    print(f"noise found: {solution.sigma.item():.4f} (added: {SIGMA})")
    print(f"stopped at iteration {solution.iterations.item()}")
    before, after = (psnr(image, sharp).item() for image in (blurred, solution.x))
    print(f"PSNR: {before:.2f} dB blurred, {after:.2f} dB restored")
    print(f"with the photo model: {psnr(learned, sharp).item():.2f} dB")
    print(printable(f"picture: {paths[0]}, {paths[1]}"))
    print(printable(f"log: tensorboard --logdir {logs}"))
    return 0
