"""A file's format from its first bytes, for its name often lies."""

import re
import zlib

# DICOM's and NIfTI's marks come this late.
LENGTH = 352
_READ = {
    "png": rb"\x89PNG",
    "jpeg": rb"\xff\xd8\xff",
    "npy": rb"\x93NUMPY",
    "tiff": rb"II[*+]\0|MM\0[*+]",
    "bmp": rb"BM.{12}[\x0c-\x7c]\0\0\0",
    "webp": rb"RIFF....WEBP",
    "avif": rb"....ftyp(avi[fs]|mif1.{4,24}avif)",
    "heif": rb"....ftyp(he[iv][cxms]|m[is]f1)",
    "netpbm": rb"P[1-6]\s+(#|\d+\s+\d)",
    "fits": rb"SIMPLE  =",
    "czi": rb"ZISRAW",
    "nd2": rb"\xda\xce\xbe\x0a",
    "lif": rb"\x70\0\0\0....\x2a",
}
_REFUSED = {
    "a GIF": rb"GIF8[79]a",
    "a JPEG XL image": rb"\xff\x0a|\0\0\0\x0cJXL ",
    "a JPEG 2000 image": rb"\0\0\0\x0cjP  |\xff\x4f\xff\x51",
    "a JPEG XR image": rb"II\xbc",
    "a Photoshop document": rb"8BPS",
    "a GIMP document": rb"gimp xcf",
    "an OpenEXR image": rb"v/1\x01",
    "a Radiance HDR image": rb"#\?(RADIANCE|RGBE)",
    "a PFM or PAM image": rb"P[Ff7]\s",
    "a QOI image": rb"qoif",
    "a DDS texture": rb"DDS \x7c",
    "an icon (ICO)": rb"\0\0\x01\0[\x01-\x20]\0",
    "a DICOM image": rb".{128}DICM",
    "a NIfTI volume": rb".{344}n[+i]1\0",
    "an NRRD volume": rb"NRRD000",
    "an MRC volume": rb".{208}MAP [\x11\x44]",
    "an XISF image": rb"XISF0100",
    "a MATLAB file": rb"MATLAB \d\.\d MAT",
    "an HDF5 file": rb"\x89HDF",
    "a PDF": rb"%PDF-",
    "a PostScript file": rb"%!PS",
    "an SVG drawing": rb"\s*(<\?xml.*)?<svg",
    "camera raw under another name": rb"....ftypcrx |FUJIFILMCCD|II(RO|RS|U\0)",
    "a video": rb"....ftyp|RIFF....AVI |\x1a\x45\xdf\xa3",
    "an old Excel or Office file": rb"\xd0\xcf\x11\xe0",
    "a ZIP archive, such as .npz or .xlsx": rb"PK\x03\x04",
    "a gzip archive": rb"\x1f\x8b\x08",
}
# These have no mark.
_BY_SUFFIX = {".tga": "a Targa image", ".pcx": "a PCX image", ".raw": "raw data with no header"}


def format_of(start: bytes) -> str | None:
    return _first_match(_READ, start)


def is_zipped_fits(start: bytes) -> bool:
    try:
        return format_of(zlib.decompressobj(wbits=31).decompress(start, LENGTH)) == "fits"
    except zlib.error:
        return False


def refused_name(start: bytes, suffix: str) -> str | None:
    """Name a file's format, if it is known but not read."""
    return _first_match(_REFUSED, start) or _BY_SUFFIX.get(suffix)


def _first_match(marks: dict[str, bytes], start: bytes) -> str | None:
    return next((name for name, mark in marks.items() if re.match(mark, start, re.DOTALL)), None)
