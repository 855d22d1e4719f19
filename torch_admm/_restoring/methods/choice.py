"""The whole choice of a method."""

from ..._common import checks
from ..._priors import Denoiser, NetworkPrior
from ..channels import is_rgb
from ..frames import Frame
from ..inspection import Channel
from ..options import Options
from .base import Group, Method
from .colour import ColourMethod
from .emission import EmissionMethod
from .framelet import FrameletMethod
from .haar import HaarMethod
from .networks import DenoiserMethod, NetworkMethod
from .own import OwnMethod
from .signals import PeaksMethod, SignalMethod, SmoothMethod, StepsMethod
from .sparsity import SparsityMethod
from .tv import TVMethod

_NAMED = FrameletMethod, TVMethod, ColourMethod, EmissionMethod, HaarMethod, SparsityMethod
BY_NAME: dict[str, type[Method]] = {
    kind.name: kind for kind in (*_NAMED, StepsMethod, PeaksMethod, SmoothMethod)
}
_BY_PRIOR = {NetworkPrior: NetworkMethod, Denoiser: DenoiserMethod, object: OwnMethod}

# A scene glows on a dark ground if its median is this low between its darkest and highest levels.
_GLOWING, _GLOWING_COUNTS = 0.06, 0.25
# ... and its highest is this many σ up, which noise alone never is.
_LEAST_GLOW = 8.0
# An empty ground has its median within this many σ of its darkest level.
_PLAIN_GROUND = 1.5


def choose(group: Group, options: Options) -> list[tuple[type[Method], slice]]:
    """The method for each run of channels that is solved together.

    It is the one that the options ask for. Failing that, it is emission for light on a dark ground,
    and otherwise the plain one for the number of axes. If it will not take all channels together,
    each gets a choice of its own.
    """
    kind, count = asked_for(group.frame, options) or _suited(group, options), group.frame.channels
    if count == 1 or kind.takes_together(group, options):
        return [(kind, slice(0, count))]
    parts = [slice(index, index + 1) for index in range(count)]
    return [(choose(group.some_channels(part), options)[0][0], part) for part in parts]


def asked_for(frame: Frame, options: Options) -> type[Method] | None:
    """By a name, a prior or a model. It refuses what that method cannot do."""
    if isinstance(options.prior, str):
        kind = BY_NAME[checks.choice("prior", options.prior, BY_NAME)]
    elif (prior := options.own_prior) is not None:
        kind = next(method for own, method in _BY_PRIOR.items() if isinstance(prior, own))
    else:
        return None
    if options.stop is not None and not kind.can_stop:
        raise ValueError(
            f"prior={options.prior!r} has a fixed depth, got stop={options.stop}; leave it out"
        )
    kind.check(frame)
    return kind


def _suited(group: Group, options: Options) -> type[Method]:
    rank, free = len(group.frame.shape), options.stop is None
    # For a signal with even noise, trying several models does better.
    even = rank == 1 and all(channel.curve is None for channel in group.channels)
    if free and not even and all(_glows(channel, rank) for channel in group.channels):
        return EmissionMethod
    if free and rank == 1:
        return SignalMethod
    return TVMethod if rank != 2 else ColourMethod if is_rgb(group.frame) else FrameletMethod


def _glows(channel: Channel, rank: int) -> bool:
    height, ground = channel.highest - channel.dark, channel.usual - channel.dark
    if height <= _LEAST_GLOW * channel.noise:
        return False
    if channel.curve is not None:
        return ground < _GLOWING_COUNTS * height
    # A street at night is dark too, but its ground is a picture. That of a stack is haze.
    return ground < _GLOWING * height and (rank != 2 or ground < _PLAIN_GROUND * channel.noise)
