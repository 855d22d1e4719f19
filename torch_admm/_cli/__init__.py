"""The command `torch-admm`. Nothing heavy loads before the arguments are parsed."""

import importlib
import sys
from collections.abc import Sequence

from .arguments import parser


def main(arguments: Sequence[str] | None = None) -> int:
    options = parser().parse_args(arguments)
    for stream in (sys.stdout, sys.stderr):
        # A file's name must not crash the report on a terminal that cannot show it.
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        return importlib.import_module(f".{options.command}", __name__).run(options)
    except (ValueError, OSError) as error:
        print(f"torch-admm: error: {one_line(error)}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("torch-admm: interrupted; add --resume to go on", file=sys.stderr)
        return 130


def one_line(error: BaseException) -> str:
    text = str(error) or type(error).__name__
    if isinstance(error, OSError) and error.filename:
        text = f"{error.filename}: {error.strerror}"
    # An error from a DataLoader's worker has its traceback in front.
    return " ".join(text.rpartition("ValueError: ")[2].split())
