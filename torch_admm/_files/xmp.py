"""XMP, kept as it is except where it would no longer be true."""

import re

_ORIENTATION = re.compile(rb"""(tiff:Orientation(?:=["']|>))\d""")
# These point at data beside the picture, which a restoration does not carry over.
_NAMES = (
    rb"(?:(?:hdrgm|HDRGainMap):\w+|G?Container:Directory|xmpNote:HasExtendedXMP"
    rb"|G?Camera:(?:MotionPhoto|MicroVideo)\w*)"
)
_POINTERS = re.compile(rb"""\s%s=("[^"]*"|'[^']*')|<(%s)[\s>].*?</\2>""" % (_NAMES, _NAMES), re.S)
_BESIDE = {
    "gain map": rb"hdrgm:|HDRGainMap|hdrgainmap|urn:iso:std:iso:ts:21496",
    "motion video": rb"(MotionPhoto|MicroVideo)(=.|>)1",
    "extended XMP": rb"xmpNote:HasExtendedXMP",
}


def cleaned(packet: bytes | str | None, *, upright: bool) -> bytes | None:
    if not packet:
        return None
    packet = _POINTERS.sub(b"", packet.encode() if isinstance(packet, str) else bytes(packet))
    return _ORIENTATION.sub(rb"\g<1>1", packet) if upright else packet


def companions(data: bytes) -> list[str]:
    """List what a file says that it holds beside its picture."""
    return [name for name, mark in _BESIDE.items() if re.search(mark, data)]
