"""The images in a folder, and what else is there."""

import os
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from .suffixes import READABLE, suffix_of


class Listing(NamedTuple):
    images: list[Path]
    # How many there are of each other kind: a suffix, or a description.
    passed_over: dict[str, int]


def listing(folder: Path, without: Path | None = None) -> Listing:
    """List a folder and its subfolders in a fixed order, except the resolved path `without`."""
    images, others = [], Counter[str]()
    for parent, folders, names in os.walk(
        folder, onerror=lambda _: others.update(["unreadable folder"])
    ):
        for path in [Path(parent, name) for name in folders]:
            kind = (
                "hidden folder"
                if path.name.startswith(".")
                else "linked folder" * path.is_symlink()
            )
            if kind or path.resolve() == without or is_zarr(path):
                folders.remove(path.name)
                images += [] if kind or path.resolve() == without else [path]
                others.update([kind] if kind else [])
        for path in (Path(parent, name) for name in names):
            if path.name.startswith("."):
                others["hidden"] += 1
            elif suffix_of(path) in READABLE:
                images.append(path)
            else:
                others[path.suffix.lower() or "without a suffix"] += 1
    return Listing(sorted(images), dict(sorted(others.items())))


def is_zarr(path: Path) -> bool:
    """Tell whether a path is a folder that is one image."""
    return any(os.path.isfile(path / name) for name in ("zarr.json", ".zgroup", ".zarray"))


def is_folder(path: Path) -> bool:
    return path.is_dir() and not is_zarr(path)


def images_in(folder: Path) -> list[Path]:
    return listing(folder).images


def in_words(passed_over: dict[str, int]) -> str:
    kinds = ", ".join(f"{count} {kind}" for kind, count in passed_over.items())
    return f"passed over {sum(passed_over.values())}: {kinds}"
