"""Which input goes to which output. All of it is settled before anything is written."""

import os
import unicodedata
from argparse import Namespace
from pathlib import Path
from typing import NamedTuple

from .._files.folders import images_in
from .._files.suffixes import FORMATS


class Job(NamedTuple):
    source: Path
    # Its path within the input folder, or just its name.
    name: Path
    target: Path
    side_by_side: Path | None
    reference: Path | None


def plan(options: Namespace) -> list[Job]:
    output = Path(options.output)
    to_file = _is_file_output(options)
    found: dict[Path, tuple[Path, Path]] = {}
    for given in options.inputs:
        for source, name in _expand(given, output):
            found.setdefault(source.resolve(), (source, name))
    if options.reference and not options.reference.is_dir() and not options.reference.is_file():
        raise ValueError(f"--reference {options.reference} does not exist")

    jobs = []
    for source, name in found.values():
        target = output
        if not to_file:
            target = output / (name.with_suffix(f".{options.format}") if options.format else name)
        beside = (
            target.with_name(f"{target.stem}_side_by_side.png") if options.side_by_side else None
        )
        reference = options.reference
        if reference and reference.is_dir():
            reference = reference / name
        jobs.append(Job(source, name, target, beside, reference))
    _refuse_collisions(jobs)
    return jobs


def _is_file_output(options: Namespace) -> bool:
    output = Path(options.output)
    if output.is_dir() or options.output.endswith(("/", os.sep)):
        return False
    one_file = len(options.inputs) == 1 and not options.inputs[0].is_dir()
    if one_file and output.suffix:
        if output.suffix.lower() not in FORMATS or options.format:
            raise ValueError(
                f"--output must end in one of {', '.join(FORMATS)}, without --format, or in / "
                f"for a folder, got {output}"
            )
        return True
    if output.suffix.lower() in FORMATS or output.exists():
        raise ValueError(f"--output must be a folder for these inputs, got the file {output}")
    return False


def _expand(given: Path, output: Path) -> list[tuple[Path, Path]]:
    if not given.is_dir():
        # A missing file is reported in its turn, and the others go on.
        return [(given, Path(given.name))]
    sources, written = images_in(given), output.resolve()
    if written != given.resolve() and written.is_relative_to(given.resolve()):
        sources = [path for path in sources if not path.resolve().is_relative_to(written)]
    if not sources:
        raise ValueError(f"{given} holds no file ending in {', '.join(FORMATS)}")
    return [(source, source.relative_to(given)) for source in sources]


def _refuse_collisions(jobs: list[Job]) -> None:
    def key(path: Path) -> str:
        # Some file systems ignore case and the composition of accents.
        return unicodedata.normalize("NFC", str(path.resolve())).casefold()

    readers = {job.source.resolve(): job.source for job in jobs}
    writers: dict[str, Path] = {}
    for job in jobs:
        for target in filter(None, (job.target, job.side_by_side)):
            if writers.setdefault(key(target), job.source) != job.source:
                raise ValueError(
                    f"{writers[key(target)]} and {job.source} would both be written to {target}; "
                    "rename one, or run them separately"
                )
            if readers.get(target.resolve(), job.source) != job.source:
                raise ValueError(f"the result of {job.source} would replace the input {target}")
