"""BMP, and Netpbm's PBM, PGM and PPM."""

from typing import BinaryIO, Literal

import imagecodecs
import netpbmfile
import numpy as np
from PIL import BmpImagePlugin, Image

from . import photo
from .picture import Picture, check_size, on_full_range, to_samples


def read_bmp(file: BinaryIO, max_megapixels: float) -> Picture:
    image = BmpImagePlugin.BmpImageFile(file)
    check_size(image.width * image.height, max_megapixels)
    mode = {"1": "L", "P": "RGB"}.get(image.mode, image.mode)
    return photo.from_pillow(np.asarray(image.convert(mode)), image.info, Image.Exif())


def write_bmp(file: BinaryIO, picture: Picture) -> None:
    if picture.alpha is None:
        photo.to_pillow(picture).save(file, "BMP", dpi=picture.metadata.get("dpi", (96, 96)))
    else:
        # Pillow writes a header under which readers ignore alpha.
        file.write(imagecodecs.bmp_encode(np.asarray(photo.to_pillow(picture).convert("RGBA"))))


def require_bmp(picture: Picture) -> None:
    photo.require("BMP", picture, photo.is_plain(picture, np.uint8))


def read_netpbm(file: BinaryIO, max_megapixels: float) -> Picture:
    # Pillow would cut 16-bit colour to 8 bits.
    image = netpbmfile.NetpbmFile(file)
    check_size(image.width * image.height, max_megapixels)
    samples = image.asarray()
    frames = samples.reshape(-1, image.height, image.width, image.depth)
    first = frames[0] if image.depth > 1 else frames[0, ..., 0]
    # In a PBM, 1 is black.
    first = first == 0 if image.magicnumber in ("P1", "P4") else first
    dropped = photo.further_frames(len(frames) - 1)
    return photo.from_pillow(on_full_range(first, image.maxval), {}, Image.Exif(), dropped=dropped)


def write_netpbm(file: BinaryIO, picture: Picture) -> None:
    kind: Literal["P5", "P6"] = "P5" if picture.colour == "grey" else "P6"
    netpbmfile.imwrite(file, to_samples(picture)[0], magicnumber=kind, maxval=int(picture.white))


def require_netpbm(picture: Picture) -> None:
    fits = picture.alpha is None and photo.is_plain(picture, np.uint8, np.uint16)
    photo.require("PGM or PPM", picture, fits)
