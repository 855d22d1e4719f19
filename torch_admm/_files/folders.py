"""The images in a folder."""

from pathlib import Path

from .suffixes import READABLE


def images_in(folder: Path) -> list[Path]:
    """Those of every subfolder too, in a fixed order. Hidden files and folders are passed over."""
    return sorted(
        path
        for path in folder.rglob("*")
        if path.suffix.lower() in READABLE
        and not path.is_dir()
        and not any(part.startswith(".") for part in path.relative_to(folder).parts)
    )
