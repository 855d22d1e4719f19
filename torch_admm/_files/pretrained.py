"""The trained models that come with the package."""

import os
from importlib import resources
from pathlib import Path

import torch

from .._common import checks
from .._layer import ADMM
from .models import load

# A name with a version always gives the same numbers. One without gives the newest.
_VERSIONS = {
    "photo": "photo-1",
    "photo-1": "photo-1",
    "general": "general-1",
    "general-1": "general-1",
}


def pretrained(name: str) -> ADMM:
    """A trained layer from the package's own files, on the CPU and frozen. Nothing is downloaded.

    It has no operator: give one with each call, or pass the layer to `deconvolve` as `model=`.
    Call `requires_grad_()` to fine-tune it.

    Args:
        name: "general", for any operator on grey, RGB or complex images, or "photo", a quicker one
            for blurred photographs. "general-1" and "photo-1" are today's, in every later release.

    Returns:
        An `ADMM` layer of eight steps.

    Examples:
        >>> import torch, torch_admm as ta
        >>> model, blur = ta.pretrained("photo"), ta.Blur(ta.psf.motion(9, 30))
        >>> model(blur(torch.rand(1, 3, 32, 32)), blur).shape
        torch.Size([1, 3, 32, 32])
    """
    file = f"{_VERSIONS[checks.choice('name', name, _VERSIONS)]}.pt"
    with resources.as_file(resources.files("torch_admm") / "weights" / file) as path:
        layer = load(path).requires_grad_(False)
    # "photo-1" is older than this start, but has seen only blurs, for which nothing changed.
    layer.prior.register_buffer("smooth_start", torch.empty(0, device="cpu"))
    layer.prior._shipped_as = name  # type: ignore[assignment]
    return layer


def named_or_saved(source: Path) -> ADMM:
    """Load the model that `--model` names."""
    return pretrained(str(source)) if is_named(source) else load(source)


def is_named(source: Path) -> bool:
    """Tell whether a path names a pretrained model, and no file."""
    return str(source) in _VERSIONS and not os.path.isfile(source)
