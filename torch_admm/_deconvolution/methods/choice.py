"""The whole choice of a method."""

import statistics

from ..._common import checks
from ..._priors import Denoiser, NetworkPrior
from .. import appraiser
from ..channels import is_rgb
from ..frames import Frame
from ..options import Options
from .base import Group, Method
from .colour import ColourMethod
from .emission import EmissionMethod
from .framelet import FrameletMethod
from .haar import HaarMethod
from .linear import TikhonovMethod, WienerMethod
from .networks import DenoiserMethod, NetworkMethod
from .own import OwnMethod
from .signals import PeaksMethod, SignalMethod, SmoothMethod, StepsMethod
from .sparsity import SparsityMethod
from .spikes import SpikesMethod
from .tv import TVMethod
from .widefield import WidefieldMethod

_ANY_RANK = FrameletMethod, TVMethod, EmissionMethod, WienerMethod, TikhonovMethod, SpikesMethod
CANDIDATES = *_ANY_RANK, SignalMethod
_ON_REQUEST = ColourMethod, HaarMethod, SparsityMethod, StepsMethod, PeaksMethod, SmoothMethod
BY_NAME: dict[str, type[Method]] = {
    kind.name: kind for kind in (*_ANY_RANK, *_ON_REQUEST, WidefieldMethod)
}
_BY_PRIOR = {NetworkPrior: NetworkMethod, Denoiser: DenoiserMethod, object: OwnMethod}


def choose(group: Group, options: Options) -> list[tuple[type[Method], slice]]:
    """The method for each run of channels that is solved together.

    It is the one that the options ask for, if they do, and "widefield" under a deep PSF. Otherwise
    it is the plain one: the framelet, on luminance and chroma for RGB; TV for a volume; the best of
    three shapes for a signal. Each other that suits the data, in turn, takes the place if the
    appraiser expects a clearly smaller error from it. If the method will not take all channels
    together, each gets a choice of its own.
    """
    kind, count = asked_for(group.frame, options) or _best(group, options), group.frame.channels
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
    if options.factor > 1 and not kind.can_stop:
        raise ValueError(
            f"prior={options.prior!r} cannot enlarge, got factor={options.factor}; use 'framelet', "
            "'tv' or a model"
        )
    kind.check(frame, options)
    return kind


def _best(group: Group, options: Options) -> type[Method]:
    if options.calls_for_widefield(group.optics):
        return WidefieldMethod
    rank = len(group.frame.shape)
    able = (kind for kind in CANDIDATES if kind.can_stop or options.factor == 1)
    rivals = [kind for kind in able if kind.suits(group, options)]
    plain = rivals[0] if rivals else FrameletMethod
    if is_rgb(group.frame):
        plain = ColourMethod
    elif SignalMethod in rivals:
        plain = SignalMethod

    def error(kind: type[Method]) -> float:
        found = (channel.appraisal.errors[kind.appraised_as(rank)] for channel in group.channels)
        return statistics.fmean(found)

    best = plain
    for rival in rivals:
        # The appraiser sees one channel at a time, and so nothing of what colour gains from three.
        lead = appraiser.shipped_appraiser().lead * (5 if best is ColourMethod else 1)
        best = rival if error(rival) < error(best) - lead else best
    return best
