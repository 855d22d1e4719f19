"""Where the fitting scripts put what they find."""

import json
from pathlib import Path

import torch_admm

WEIGHTS = Path(torch_admm.__file__).parent / "weights"


def write_table(name, table):
    """Tensors are rounded, with one row on each line."""
    text = json.dumps(
        table, default=lambda values: values.detach().double().round(decimals=6).tolist()
    )
    (WEIGHTS / f"{name}.json").write_text(text.replace("], ", "],\n") + "\n")
