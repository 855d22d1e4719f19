"""What an OME file says of the microscope that made it."""

from typing import Any
from xml.etree.ElementTree import Element

# The refractive index of each medium that an objective may be made for.
MEDIA = {"air": 1.0, "water": 1.333, "silicone": 1.406, "glycerol": 1.47, "oil": 1.518}
MICRONS = {"pm": 1e-6, "Å": 1e-4, "nm": 1e-3, "mm": 1e3, "cm": 1e4, "m": 1e6}
MICRONS |= dict.fromkeys(("µm", "μm", "um", "\\u00B5m", "micron", "microns", "micrometer"), 1.0)


def stated_optics(root: Element) -> dict[str, Any]:
    """Read any `na`, `immersion`, and each channel's `wavelength` and `excitation` in µm."""
    settings, objectives = root.find(".//{*}ObjectiveSettings"), root.findall(".//{*}Objective")
    used = {} if settings is None else settings.attrib
    if len(objectives) > 1:
        objectives = [each for each in objectives if each.get("ID") == used.get("ID")]
    lens = objectives[0].attrib if objectives else {}
    medium = (lens.get("Immersion") or used.get("Medium", "")).lower().removesuffix("dipping")
    found: dict[str, Any] = {
        "na": _number(lens.get("LensNA")),
        "immersion": _number(used.get("RefractiveIndex")) or MEDIA.get(medium),
    }
    channels = root.findall(".//{*}Pixels/{*}Channel")
    for name, key in (("wavelength", "EmissionWavelength"), ("excitation", "ExcitationWavelength")):
        each = [_number(c.get(key)) * MICRONS.get(c.get(f"{key}Unit", "nm"), 0) for c in channels]
        found[name] = all(each) and each
    return {name: value for name, value in found.items() if value}


def _number(text: str | None) -> float:
    try:
        return max(float(text or 0), 0.0)
    except ValueError:
        return 0.0
