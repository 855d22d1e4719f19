"""Decides what is left unstated of boundaries: which samples are real frames, and TV's edges."""

import math

import torch
from torch import Tensor

from .._common import checks
from .._common.migrations import FREES_EDGES
from .._common.sizes import is_fixed
from .._common.tensors import in_working_precision, readable, without_autocast
from .._noise.observations import measured_under
from .._operators import Operator, Properties, real_frames
from .._operators.base import zeros_of_x
from .._operators.boundaries import Grid
from .._operators.seams import FEWEST_LINES
from .._priors.sums import terms_of
from .settings import Call, Settings


def real_samples(settings: Settings, call: Call) -> list[bool] | Tensor:
    """Tell for each sample. Where values cannot be read, the answer stays in a tensor."""
    operator, b = call.operator, in_working_precision(call.b.detach())
    if (mixed := getattr(call.start, "real_frames", None)) is not None and len(mixed[0]) == len(b):
        return mixed[0]
    if _is_too_small(operator, b):
        return [False] * len(b)
    with without_autocast(b):
        fits = _start_fits_frame(settings, call, b)
        if fits is False:
            return [True] * len(b)
        measured = None if settings.noise is None else measured_under(settings.noise, b, None)
        shown = real_frames.shows_real_frame(operator, b, measured)
        if fits and _grows(operator, b):
            if readable(shown) and shown.any():
                checks.warn(
                    "b is a real frame, but start is that of a periodic solve, so this one is "
                    "periodic too; state the operator's boundary in both calls",
                    UserWarning,
                )
            return [False] * len(b)
    return shown.tolist() if readable(shown) else shown


def free_edges(settings: Settings, A: Properties, grid: Grid | None) -> bool | Tensor:
    """Tell whether a prior that leaves it open should let the scene end at its edges."""
    is_open = any(term._is_free(True) != term._is_free(False) for term in terms_of(settings.prior))
    is_papers = settings.rho1 is not None and settings.rho2 is not None
    # A larger grid has a gap between the scene's ends.
    if not is_open or is_papers or grid is not None:
        return False
    is_signal = settings.stops_itself() and A.x.ndim == 3 and not A.operator.is_image
    if settings.version < FREES_EDGES and not is_signal:
        return False
    wraps = A.wraps()
    return ~wraps if isinstance(wraps, Tensor) else not wraps


def _is_too_small(operator: Operator, b: Tensor) -> bool:
    """Tell whether no seam could show, also at any other size that a graph may be given."""
    if torch.jit.is_tracing() or not operator.is_image:
        return False
    is_compiling = torch.compiler.is_compiling()
    return all((not is_compiling or is_fixed(n)) and n < FEWEST_LINES for n in b.shape[2:])


def _grows(operator: Operator, b: Tensor) -> bool:
    return (
        zeros_of_x(real_frames.as_real_frame(operator, b), b).shape != zeros_of_x(operator, b).shape
    )


def _start_fits_frame(settings: Settings, call: Call, b: Tensor) -> bool | None:
    """Tell whether a given start is no larger than a periodic solve's, if it shows its size."""
    start = call.start
    if not isinstance(start, (tuple, list)):
        return None
    given = [part for part in start[::2] if isinstance(part, Tensor)]
    if not given:
        return None
    x = zeros_of_x(call.operator, b)
    size = math.prod(settings.prior.coefficient_shape(x))
    return math.prod(given[0].shape[1:]) in (size, size + math.prod(x.shape[1:]))
