"""OME's description of a file, which is kept whole, but for how its pixels are stored."""

from typing import Any
from xml.dom import minidom
from xml.etree import ElementTree

from .optics import MICRONS, stated_optics
from .picture import Picture

_STORAGE = ("TiffData", "BinData", "MetadataOnly")
# The axis of several positions.
POSITIONS = "R"


def described(xml: str, chosen: int | None) -> tuple[dict[str, Any], Any]:
    """Return a picture's metadata and spacing, for one image or for all if they are alike."""
    if chosen is not None:
        document = minidom.parseString(xml)
        for index, image in enumerate(_named(document, "Image")):
            if index != chosen:
                image.parentNode.removeChild(image)
        xml = document.toxml()
    root = ElementTree.fromstring(xml)
    pixels = root.find(".//{*}Pixels")
    found = {} if pixels is None else pixels.attrib
    ome: dict[str, Any] = {n: v for n, v in found.items() if n.startswith(("Phys", "TimeInc"))}
    names = [] if pixels is None else [c.get("Name") for c in pixels.findall("{*}Channel")]
    if names and all(names):
        ome["Channel"] = {"Name": names}
    sizes = {a: float(ome.get(f"PhysicalSize{a}", 0)) for a in "ZYX"}
    units = {a: ome.get(f"PhysicalSize{a}Unit", "µm") for a in "ZYX"}
    voxel = {a: size * MICRONS.get(units[a], 0) for a, size in sizes.items()}
    spacing = tuple(size * MICRONS.get(units[a], 1) for a, size in sizes.items())
    layout = {a: int(found.get(f"Size{a}", 1)) for a in "TZ"}
    layout[POSITIONS] = len(root.findall("{*}Image"))
    metadata = {
        "ome": ome or {"Name": "Image0"},
        "ome_xml": (xml, layout),
        "optics": stated_optics(root),
        "voxel": {axis: (size, "µm") for axis, size in voxel.items() if size > 0},
    }
    return metadata, spacing if all(spacing) else None


def from_instrument(
    voxel: dict[str, float], optics: dict[str, Any], names: list[str], interval: float = 0.0
) -> tuple[dict[str, Any], Any]:
    """Make a picture's metadata and spacing from sizes in µm and an interval in seconds."""
    voxel = {axis: float(size) for axis, size in voxel.items() if size and size > 0}
    optics = {name: value for name, value in optics.items() if value}
    ome: dict[str, Any] = {f"PhysicalSize{axis}": size for axis, size in voxel.items()}
    channels: dict[str, Any] = {"Name": names} if names and all(names) else {}
    for name, key in (("wavelength", "EmissionWavelength"), ("excitation", "ExcitationWavelength")):
        channels |= {key: [round(1000 * v, 3) for v in optics[name]]} if name in optics else {}
    ome |= {"Channel": channels} if channels else {}
    ome |= {"TimeIncrement": interval} if interval else {}
    metadata = {"ome": ome or {"Name": "Image0"}, "optics": optics}
    metadata["voxel"] = {axis: (size, "µm") for axis, size in voxel.items()}
    return metadata, tuple(voxel[axis] for axis in "ZYX") if len(voxel) == 3 else None


def still_holds(picture: Picture) -> bool:
    """Tell whether the picture has the planes that its description lists."""
    sizes = dict(zip(picture.axes, picture.pixels.shape, strict=True))
    layout = picture.metadata["ome_xml"][1]
    return set(sizes) <= set("RTZCYXS") and all(sizes.get(a, 1) == n for a, n in layout.items())


def grafted(old: str, new: str) -> str:
    """Return the old description, with the new one's layout, type and voxel size."""
    document, fresh = minidom.parseString(old), minidom.parseString(new)
    for pixels, theirs in zip(_named(document, "Pixels"), _named(fresh, "Pixels"), strict=True):
        if pixels.getAttribute("SizeC") != theirs.getAttribute("SizeC"):
            return new
        for name in ("SignificantBits", "Interleaved", "BigEndian"):
            if pixels.hasAttribute(name):
                pixels.removeAttribute(name)
        for name, value in theirs.attributes.items():
            if name != "ID":
                pixels.setAttribute(name, value)
        for element in (each for name in _STORAGE for each in _named(pixels, name)):
            pixels.removeChild(element)
        planes, prefix = _named(pixels, "Plane"), pixels.tagName.removesuffix("Pixels")
        for data in _named(theirs, "TiffData"):
            element = document.createElement(f"{prefix}TiffData")
            for name, value in data.attributes.items():
                element.setAttribute(name, value)
            pixels.insertBefore(element, planes[0] if planes else None)
    root, other = _named(document, "OME")[0], _named(fresh, "OME")[0]
    root.setAttribute("UUID", other.getAttribute("UUID"))
    return '<?xml version="1.0" encoding="UTF-8"?>' + root.toxml()


def _named(parent: Any, name: str) -> list[Any]:
    return list(parent.getElementsByTagNameNS("*", name))
