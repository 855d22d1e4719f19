"""What cameras write and this package only reads: HEIC, and raw."""

from typing import BinaryIO

import numpy as np
from PIL import ExifTags, Image

from . import photo
from .extras import imported
from .picture import Picture, check_size, on_full_range
from .web import heif_companions


def read_heif(file: BinaryIO, max_megapixels: float) -> Picture:
    data = file.read()
    heif = imported("pillow_heif", "heic", "HEIC").open_heif(
        data, convert_hdr_to_8bit=False, hdr_to_16bit=False
    )
    check_size(heif.size[0] * heif.size[1], max_megapixels)
    samples, info = on_full_range(np.asarray(heif), 2 ** heif.info["bit_depth"] - 1), heif.info
    exif = Image.Exif()
    if info.get("exif"):
        exif.load(info["exif"])
    exif[ExifTags.Base.Orientation] = 1  # The decoder has turned it already.
    dropped = heif_companions(data) + photo.further_frames(len(heif) - 1)
    dropped += ["depth map"] * bool(info.get("depth_images"))
    nclx = info.get("nclx_profile") or {}
    codes = nclx.get("color_primaries", 1), nclx.get("transfer_characteristics", 13)
    return photo.from_pillow(samples, info, exif, dropped=dropped, cicp=photo.unusual(codes))


def read_raw(file: BinaryIO, max_megapixels: float) -> Picture:
    """Develop raw data to 16-bit sRGB, with the camera's white balance and no other change."""
    rawpy = imported("rawpy", "raw", "camera raw")
    try:
        opened = rawpy.imread(file)
    except rawpy.LibRawFileUnsupportedError as error:
        raise ValueError(
            "LibRaw does not know this camera or this kind of raw file; update rawpy, or convert "
            "the file to DNG or TIFF"
        ) from error
    with opened as raw:
        check_size(raw.sizes.width * raw.sizes.height, max_megapixels)
        samples = raw.postprocess(
            output_bps=16,
            use_camera_wb=True,
            gamma=(2.4, 12.92),
            # White is the sensor's, so that equal exposures stay equal.
            no_auto_bright=True,
            adjust_maximum_thr=0,
        )
    return photo.from_pillow(samples, {}, Image.Exif(), developed=True)
