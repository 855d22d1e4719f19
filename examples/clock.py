"""A real photograph, taken while the camera moved sideways by about 36 pixels."""

from common import show
from skimage import data

import torch_admm as ta

photo = data.clock()
restored = ta.deconvolve(photo, ta.psf.motion(36, 0))
show("clock", {"photograph": photo, "deconvolve": restored}, white=255)
