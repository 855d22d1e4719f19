"""The code on the manual's pages, so that what is tested is what a reader copies."""

import functools
import re
from pathlib import Path
from types import SimpleNamespace

import torch

ROOT = Path(__file__).resolve().parents[1]


def run_page(page):
    """Run a page's Python, and return the names that it defines."""
    blocks = re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)
    names = {"__name__": "docs"}
    exec(compile("\n".join(blocks), page.name, "exec"), names)
    return SimpleNamespace(**names)


@functools.cache
def own_parts():
    with torch.random.fork_rng():
        return run_page(ROOT / "docs/extending.md")
