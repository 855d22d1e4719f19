"""Point-spread functions.

Each sums to one. They are float64 unless `dtype` says otherwise; operators cast a PSF to the
dtype and device of the data.
"""

from ._from_points import from_points
from ._microscope import microscope
from ._random import random
from ._shapes import disk, gaussian, motion
from ._stars import airy, moffat

__all__ = ["airy", "disk", "from_points", "gaussian", "microscope", "moffat", "motion", "random"]
