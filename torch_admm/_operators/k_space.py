"""Tells from its power whether k-space is laid out as its operator takes it."""

from torch import Tensor

from .._common import checks
from .._common.waits import surely

# An image has far more power than this near the origin of k-space, over that near its far corner.
_MISPLACED = 30.0
# In a volume's k-space, the plane through the origin has over this many times the usual power.
_PEAKED = 3.0
# With fewer planes, a volume and a series may look alike.
_FEWEST_FRAMES = 3


def warn_if_misread(power: Tensor, *, centred: bool, may_be_series: bool) -> None:
    """Warn if k-space is weak at its stated origin, which holds the sum of x."""
    middle = power.roll([-(length // 2) for length in power.shape], tuple(range(power.ndim)))
    stated, other = (middle, power) if centred else (power, middle)
    if may_be_series and power.ndim == 3 and len(power) >= _FEWEST_FRAMES:
        planes, far = (_near_origin(each.movedim(0, -1), 2) for each in (stated, other))
        is_flat = planes[0] < _PEAKED * planes.median()
        if surely(is_flat & (planes.sum() > _MISPLACED * far.sum())):
            return checks.warn(
                "k-space is as strong all along its first spatial axis, as a series of 2-D scans "
                "is, but all three axes are transformed; pass dims=2, or dims=3 for a volume",
                UserWarning,
            )
    if surely(_near_origin(other, power.ndim) > _MISPLACED * _near_origin(stated, power.ndim)):
        checks.warn(
            f"k-space is strongest {'at index 0' if centred else 'in its middle'}, but "
            f"centred={centred}; pass centred={not centred}",
            UserWarning,
        )


def _near_origin(power: Tensor, axes: int) -> Tensor:
    """Sum over an eighth of each of so many first axes, on both sides of index 0."""
    for length in power.shape[:axes]:
        reach = length // 8
        power = power.roll(reach, 0)[: 2 * reach + 1].sum(0)
    return power
