"""Images and PSFs as users have them."""

from .images import read_image, write_image
from .picture import Picture
from .psfs import read_psf

__all__ = ["Picture", "read_image", "read_psf", "write_image"]
