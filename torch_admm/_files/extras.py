"""The heavy libraries that only some formats need."""

import importlib
from typing import Any


def imported(module: str, extra: str, needed_for: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0].replace("_", "-")
        raise ValueError(
            f"{needed_for} needs {package}; run: pip install {package}, or install "
            f"torch-admm[{extra}]"
        ) from error
