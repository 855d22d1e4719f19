"""The file types, and the default size limit. Light enough for the command's help to import."""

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
    **dict.fromkeys((".fits", ".fit", ".fts"), "fits"),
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
    ".fz": ".fits",
}
READABLE = {*FORMATS, *WRITTEN_AS}
HOLD_FLOATS = ("tiff", "npy", "fits")
MAX_MEGAPIXELS = 250.0
