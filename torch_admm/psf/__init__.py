"""Point-spread functions.

Each sums to one. They are float64 unless `dtype` says otherwise; operators cast a PSF to the
dtype and device of the data.
"""

from ._random import random
from ._shapes import disk, gaussian, motion

__all__ = ["disk", "gaussian", "motion", "random"]
