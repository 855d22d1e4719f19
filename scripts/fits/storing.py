"""Where the fitting scripts put what they find."""

import argparse
import json
from pathlib import Path

import torch_admm

SHIPPED = Path(torch_admm.__file__).parent / "weights"


def parser_with_output(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "-o", "--output", type=Path, default=SHIPPED, help="a folder; the package's by default"
    )
    return parser


def write_table(path, table):
    """Write JSON in which tensors are rounded, with one row on each line."""
    text = json.dumps(
        table, default=lambda values: values.detach().double().round(decimals=6).tolist()
    )
    path.write_text(text.replace("], ", "],\n") + "\n")
