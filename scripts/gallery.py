"""Run every example, or those named, and keep its picture in `docs/gallery/`."""

import contextlib
import runpy
import sys
import tempfile
from pathlib import Path

from PIL import Image

ROOT = Path(__file__).resolve().parents[1]
WIDTH = 800

if __name__ == "__main__":
    sys.path.insert(0, str(ROOT / "examples"))
    (ROOT / "docs/gallery").mkdir(exist_ok=True)
    names = sys.argv[1:] or sorted({path.stem for path in ROOT.glob("examples/*.py")} - {"common"})
    del sys.argv[1:]
    for script in (ROOT / f"examples/{name}.py" for name in names):
        with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
            runpy.run_path(str(script))
            picture = Image.open(f"results/{script.stem}.png").convert("RGB")
        picture.thumbnail((WIDTH, WIDTH), Image.Resampling.LANCZOS)
        picture.save(ROOT / f"docs/gallery/{script.stem}.jpg", quality=80, optimize=True)
