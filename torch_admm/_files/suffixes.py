"""The file types, and the default size limit. Light enough for the command's help to import."""

FORMATS = {
    ".png": "png",
    ".jpg": "jpeg",
    ".jpeg": "jpeg",
    ".tif": "tiff",
    ".tiff": "tiff",
    ".npy": "npy",
}
MAX_MEGAPIXELS = 250.0
