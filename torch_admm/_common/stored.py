"""The small networks and fitted tables that ship in the package's `weights` folder."""

import functools
import json
from collections.abc import Callable
from importlib import resources
from typing import Any, TypeVar

import torch
from torch import nn

Network = TypeVar("Network", bound=nn.Module)


@functools.cache
def table_of(name: str) -> Any:
    return json.loads(resources.files("torch_admm").joinpath(f"weights/{name}.json").read_bytes())


# A cache outlives the call, and a tensor made in inference mode is of no use outside it.
@torch.inference_mode(False)
def weights_of(name: str, build: Callable[..., Network]) -> tuple[Network, dict[str, Any]]:
    """Load a network, frozen and in float32 on the CPU, with the settings that built it."""
    with resources.files("torch_admm").joinpath(f"weights/{name}.pt").open("rb") as file:
        stored = torch.load(file, "cpu", weights_only=True)
    # On the meta device nothing is drawn from the caller's random state.
    with torch.device("meta"):
        network = build(**stored["settings"])
    network.load_state_dict({k: v.float() for k, v in stored["weights"].items()}, assign=True)
    return network.requires_grad_(False), stored["settings"]
