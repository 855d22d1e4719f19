"""The command `torch-admm`. Nothing heavy loads before the arguments are parsed."""

import importlib
import sys
from collections.abc import Sequence

from .arguments import parser
from .terminal import FlagError, complain, is_out_of_memory, one_line


def main(arguments: Sequence[str] | None = None) -> int:
    options = parser().parse_args(arguments)
    for stream in (sys.stdout, sys.stderr):
        # A file's name must not crash the report on a terminal that cannot show it.
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        return importlib.import_module(f".{options.command}", __name__).run(options)
    except (ValueError, OSError) as error:
        complain("error", one_line(error))
        return 2 if isinstance(error, FlagError) else 1
    except (MemoryError, RuntimeError) as error:
        if not is_out_of_memory(error):
            raise
        advice = "lower --batch-size or --size" if options.command == "train" else "free some"
        complain("error", f"out of memory; {advice}")
        return 1
    except KeyboardInterrupt:
        complain("interrupted", "add --resume to go on")
        return 130
