"""The package's folders import each other in one direction, which `docs/development.md` gives."""

import ast
import re

import pytest
from manual import ROOT

PACKAGE = ROOT / "torch_admm"
ROWS = re.findall(
    r"^\| (`.*?`) \|", (ROOT / "docs/development.md").read_text("utf-8"), re.MULTILINE
)
PARTS = {path.stem for path in PACKAGE.iterdir() if path.suffix == ".py" or path.is_dir()}
ORDER = [name for row in ROWS for name in re.findall(r"`(\w+)", row) if name in PARTS]


def imported_by(part):
    """The other parts whose modules it names."""
    found = set()
    for path in [*PACKAGE.glob(f"{part}.py"), *PACKAGE.glob(f"{part}/**/*.py")]:
        depth = len(path.relative_to(PACKAGE).parts)
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == depth and node.module:
                found.add(node.module.split(".")[0])
    return found - {part}


def test_the_manual_lists_every_part():
    assert sorted(ORDER) == sorted(p for p in PARTS if not p.startswith("__") and p != "weights")


@pytest.mark.parametrize("part", ORDER)
def test_a_part_imports_only_those_below_it(part):
    assert imported_by(part) <= set(ORDER[ORDER.index(part) + 1 :])


def test_deconvolve_reaches_the_solver_only_as_a_user_does():
    assert imported_by("_deconvolution") >= {"_common"}
    assert not imported_by("_deconvolution") & {"_layer", "_solver", "_iteration"}
