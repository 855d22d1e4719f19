"""Errors and file names, made fit for one line of a terminal."""

import re
import sys
from typing import TextIO

# Control characters, line breaks, marks that turn the direction of text, and a name's bad bytes.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
_OUT_OF_MEMORY = re.compile(
    r"can't allocate memory|out of memory|not enough memory|bad_alloc", re.I
)


class FlagError(ValueError):
    """A flag that is wrong whatever the inputs. The command exits with 2."""


def printable(text: str) -> str:
    return _UNPRINTABLE.sub(lambda found: found[0].encode("unicode_escape").decode(), text)


def emit(line: str, stream: TextIO) -> None:
    from tqdm import tqdm

    # In one piece, so that the lines of several ranks do not mix.
    tqdm.write(printable(line) + "\n", stream, end="")
    stream.flush()


def complain(kind: str, text: str) -> None:
    emit(f"torch-admm: {kind}: {text}", sys.stderr)


def one_line(error: BaseException, about: object = None) -> str:
    """Word an error as one line, without the name `about`, which the caller puts in front."""
    text = str(error) or type(error).__name__
    if isinstance(error, OSError) and error.filename:
        text = f"{error.filename}: {error.strerror}"
    # An error from a DataLoader's worker has its traceback in front.
    if "Traceback" in text:
        text = text.rpartition("ValueError: ")[2]
    return text.removeprefix(f"{about}: ").strip()


def is_out_of_memory(error: BaseException) -> bool:
    """Recognise a lack of memory, for which torch raises a plain RuntimeError on the CPU."""
    return isinstance(error, MemoryError) or (
        isinstance(error, RuntimeError)
        and (type(error).__name__ == "OutOfMemoryError" or bool(_OUT_OF_MEMORY.search(str(error))))
    )
