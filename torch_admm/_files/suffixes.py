"""The file types, and the default size limit. Light enough for the command's help to import."""

import os
from pathlib import Path

# What is read and written.
FORMATS = {
    ".png": "png",
    **dict.fromkeys((".jpg", ".jpeg", ".jfif", ".jpe", ".mpo"), "jpeg"),
    **dict.fromkeys((".tif", ".tiff"), "tiff"),
    ".npy": "npy",
    ".bmp": "bmp",
    ".webp": "webp",
    ".avif": "avif",
    **dict.fromkeys((".pgm", ".ppm", ".pnm"), "netpbm"),
    **dict.fromkeys((".fits", ".fit", ".fts", ".fits.gz"), "fits"),
    ".zarr": "zarr",
}
CAMERA_RAW = (
    *(".3fr", ".arw", ".cr2", ".cr3", ".crw", ".dng", ".erf", ".iiq", ".mrw", ".nef"),
    *(".nrw", ".orf", ".pef", ".raf", ".rw2", ".rwl", ".sr2", ".srw"),
)
# What a result is written as, if its input's format is only read. An MPO becomes one picture.
WRITTEN_AS = {
    **dict.fromkeys((".heic", ".heif", ".hif"), ".png"),
    **dict.fromkeys(CAMERA_RAW, ".tif"),
    ".mpo": ".jpg",
    ".pbm": ".pgm",
    **dict.fromkeys((".fz", ".fits.fz"), ".fits"),
    **dict.fromkeys((".nd2", ".lif", ".czi"), ".tif"),
}
READABLE = {*FORMATS, *WRITTEN_AS}
HOLD_FLOATS = ("tiff", "npy", "fits", "zarr")
MAX_MEGAPIXELS = 250.0


def suffix_of(path: str | os.PathLike) -> str:
    """Return a path's suffix in lower case. That of a compressed FITS file has two parts."""
    name = Path(path).name.lower()
    return (
        name[-len(".fits.gz") :] if name.endswith((".fits.gz", ".fits.fz")) else Path(name).suffix
    )


def stem_of(path: Path) -> str:
    return path.name[: len(path.name) - len(suffix_of(path))]
