"""Saved models: plain data with a format version, which loads without running code.

A file has these keys:

- `format`, `version`: `"torch_admm"` and 6. Earlier versions have fewer classes and arguments, and
  lack the mark of a network's start.
- `layer`: Nested `{"class", "arguments"}`, with tensors as `{"tensor", "trained"}`. The backend is
  not stored.
- `log_rho`: A tensor in that form, or `None`.
- `layer_version`: 4. Under 4, CG on complex128 stops at 10⁻⁴. Under 3, TV is periodic. With 1 or
  none, a `Fixed` layer takes 2% for a noise level that b does not show, as when it was trained. A
  state dict holds this in its metadata.
- `training`: Only from `torch-admm train`: the step, the optimiser's state and the settings; with
  `--blurred`, also the latest weights if they are not the best.
"""

import dataclasses
import io
import numbers
import os
import zipfile
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.serialization import config

from .._common.migrations import numpy_scalars
from .._layer import ADMM
from .._noise import GaussianNoise, PoissonNoise
from .._operators import (
    Blur,
    Composition,
    Downsample,
    FourierSampling,
    Identity,
    Mask,
    Matrix,
    NonUniformFourier,
    Radon,
    Stack,
    VaryingBlur,
)
from .._priors import TGV, Framelet, GeneralPrior, LowRank, NetworkPrior, Sparsity, TotalVariation
from .._priors.sums import AdaptiveSum, Sum
from .._solver.settings import settings_of
from .._solver.stopping import GCV, Discrepancy, Fixed, Tolerance
from .._systems import ConjugateGradient
from .atomic import atomic_write

FORMAT = "torch_admm"
# Later versions add classes, arguments with defaults and the mark of a network's start, whose
# absence means the earlier start, a boundary of `None`, and the layer's own version.
VERSION = 6

# Each class with its constructor's arguments, which are also its attributes. Files hold these
# names, so renaming one needs a new version and a migration.
_ARGUMENTS: dict[type, tuple[str, ...]] = {
    ADMM: (
        *("operator", "prior", "rho1", "rho2", "stop", "weight", "bounds"),
        *("checkpoint", "cg", "noise", "implicit"),
    ),
    GaussianNoise: ("sigma", "mask", "saturation", "outliers"),
    PoissonNoise: ("gain", "offset", "read_noise", "mask", "saturation", "outliers"),
    Blur: ("psf", "boundary", "extent", "sensor"),
    Composition: ("outer", "inner"),
    Downsample: ("psf", "factor", "boundary", "size"),
    FourierSampling: ("mask", "maps", "domain", "centred", "dims"),
    Identity: (),
    Mask: ("mask",),
    Matrix: ("matrix", "domain"),
    NonUniformFourier: ("points", "shape", "maps", "domain"),
    Radon: ("angles", "size", "detectors", "centre", "source"),
    Stack: ("operators", "sigmas", "input_shape"),
    VaryingBlur: ("psfs", "boundary"),
    Framelet: ("kind", "levels", "weights", "isotropic", "couple_channels", "nu"),
    GeneralPrior: ("steps", "width", "rgb"),
    NetworkPrior: ("steps", "width", "rgb", "dimensions", "channels"),
    Sparsity: ("nu",),
    TotalVariation: ("isotropic", "couple_channels", "spacing", "nu", "boundary"),
    TGV: ("ratio", "couple_channels", "nu", "boundary"),
    LowRank: ("over", "patch", "nu"),
    Sum: ("priors", "factors"),
    AdaptiveSum: ("priors", "factors"),
    **{
        settings: tuple(field.name for field in dataclasses.fields(settings))
        for settings in (ConjugateGradient, Discrepancy, Fixed, GCV, Tolerance)
    },
}


def save(layer: ADMM, path: str | os.PathLike) -> None:
    """Write a layer's configuration and tensors to one file, atomically.

    Args:
        layer: One made of built-in parts. For a layer that holds your own code, save its
            `state_dict()`.
        path: Where to write. Any file there is replaced.

    Examples:
        >>> import torch_admm as ta
        >>> ta.save(ta.ADMM(stop=ta.Fixed(5), learn_rho=True), "layer.pt")
        >>> ta.load("layer.pt").stop
        Fixed(steps=5)
    """
    write_archive(path, layer)


def load(path: str | os.PathLike) -> ADMM:
    """Rebuild a saved layer. No code in the file is run.

    Args:
        path: A file from `save` or from `torch-admm train`, of this or an earlier release.

    Returns:
        The layer, on the CPU.

    Examples:
        >>> import torch_admm as ta
        >>> ta.save(ta.ADMM(stop=ta.Fixed(5), learn_rho=True), "layer.pt")
        >>> ta.load("layer.pt").stop
        Fixed(steps=5)
    """
    return read_archive(path)[0]


def write_archive(path: str | os.PathLike, layer: ADMM, **extras: Any) -> None:
    if not isinstance(layer, ADMM):
        raise TypeError(
            f"layer must be an ADMM layer, got {type(layer).__name__}; call save(layer, path), "
            "or keep a whole model's state_dict"
        )
    settings_of(layer)
    described = {"layer": _describe(layer), "log_rho": _describe(layer.log_rho)}
    described["layer_version"] = layer._version
    _rebuild(described["layer"])  # What could not be loaded is refused now.
    checksums = config.patch("save.compute_crc32", True)  # type: ignore[attr-defined]
    # In memory first, for torch reports a full disk as an obscure RuntimeError.
    data = io.BytesIO()
    with checksums:
        torch.save({"format": FORMAT, "version": VERSION, **described, **extras}, data)
    with atomic_write(path, overwrite=True) as file:
        file.write(data.getbuffer())


def read_archive(path: str | os.PathLike) -> tuple[ADMM, dict[str, Any]]:
    with open(path, "rb") as file:
        data = io.BytesIO(file.read())
    damaged = f"{path} is damaged, or is not a torch_admm model; save or copy it again"
    try:
        # torch.load skips the archive's checksums, so a flipped bit would load as a wrong value.
        archive = zipfile.ZipFile(data)
        # Release 1.0.0 wrote none if torch was set not to.
        has_checksums = any(member.CRC for member in archive.infolist())
        if has_checksums and (member := archive.testzip()) is not None:
            raise ValueError(f"wrong checksum in {member}")
        data.seek(0)
        # Leaving the block takes them off torch's list, so not those that the user put there.
        allowed = torch.serialization.get_safe_globals()
        with torch.serialization.safe_globals([n for n in numpy_scalars() if n not in allowed]):
            contents = torch.load(data, map_location="cpu", weights_only=True, mmap=False)
        if contents["format"] != FORMAT:
            raise ValueError(f"format {contents['format']!r}")
        newer = contents["version"] > VERSION
    except Exception as error:
        raise ValueError(f"{damaged} ({type(error).__name__})") from error
    if newer:
        raise ValueError(
            f"{path} has format version {contents['version']}, newer than this release's "
            f"{VERSION}; upgrade torch_admm"
        )
    try:
        layer = _rebuild(contents["layer"])
        layer.log_rho = _rebuild(contents["log_rho"])
        layer._version = contents.get("layer_version", 1)
    except (AttributeError, KeyError, RuntimeError, TypeError, ValueError) as error:
        raise ValueError(f"{damaged} ({error!r})") from error
    return layer, contents


def _describe(value: Any) -> Any:
    if isinstance(value, Tensor):
        trained = value.requires_grad if isinstance(value, nn.Parameter) else None
        return {"tensor": value.detach().cpu().clone(), "trained": trained}
    if isinstance(value, (np.generic, np.ndarray)):
        value = value.tolist()
    if isinstance(value, (tuple, list, nn.ModuleList)):
        return tuple(_describe(part.item() if isinstance(part, Tensor) else part) for part in value)
    if value is None or isinstance(value, bool):
        return value
    # Subclasses, such as enumerations, would be pickled as code.
    if isinstance(value, numbers.Real):
        return int(value) if isinstance(value, numbers.Integral) else float(value)
    if isinstance(value, str):
        return "".join(value)
    if type(value) not in _ARGUMENTS:
        raise TypeError(
            f"layer holds a {type(value).__name__}, which is code that a file cannot rebuild; "
            "save layer.state_dict() with torch.save, and build the layer yourself to load it"
        )
    arguments = {name: _describe(getattr(value, name)) for name in _ARGUMENTS[type(value)]}
    described = {"class": type(value).__name__, "arguments": arguments}
    if isinstance(value, NetworkPrior):
        tensors = (*value.named_parameters(), *value.named_buffers())
        described["weights"] = {name: _describe(part) for name, part in tensors}
    return described


def _rebuild(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_rebuild, value))
    if not isinstance(value, dict):
        return value
    if "tensor" in value:
        tensor, trained = value["tensor"], value["trained"]
        return tensor if trained is None else nn.Parameter(tensor, requires_grad=trained)
    kind = {kind.__name__: kind for kind in _ARGUMENTS}[value["class"]]
    arguments = {name: _rebuild(part) for name, part in value["arguments"].items()}
    if issubclass(kind, NetworkPrior):
        return _network(kind, arguments, value["weights"])
    # Training may leave any value in a tensor, which a constructor would take for a mistake.
    tensors = {
        name: part
        for name, part in arguments.items()
        if isinstance(part, Tensor) and part.layout == torch.strided
    }
    built = kind(**{**arguments, **{name: _ones_like(part) for name, part in tensors.items()}})
    for name, part in tensors.items():
        getattr(built, name).detach().copy_(part.detach())
    return built


def _network(
    kind: type[NetworkPrior], arguments: dict[str, Any], weights: dict[str, Any]
) -> NetworkPrior:
    # On the meta device it draws no random numbers, and a false size takes no memory.
    with torch.device("meta"):
        network = kind(**arguments)
    parameters = {name: _rebuild(part) for name, part in weights.items()}
    trained = {name: part.requires_grad for name, part in parameters.items()}
    network.load_state_dict(parameters, assign=True)
    for name, part in network.named_parameters():
        part.requires_grad_(trained[name])
    return network


def _ones_like(tensor: Tensor) -> Tensor:
    ones = torch.ones_like(tensor)
    return nn.Parameter(ones, tensor.requires_grad) if isinstance(tensor, nn.Parameter) else ones
