"""Draws the pictures of the README, the tutorial and the pages on waits and fitting, by running their own code.

python docs/pictures.py FOLDER, which has the flu data that examples/flu_forecast.py reads.
"""

import contextlib
import re
import runpy
import shutil
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
sys.argv[1] = str(Path(sys.argv[1]).resolve())

with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
    shutil.copytree(ROOT / "examples", "examples")
    for page in (ROOT / "README.md", *(ROOT / "docs" / f"{name}.md" for name in ("tutorial", "waits", "fitting"))):
        exec("\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)), {})
    runpy.run_path("examples/flu_forecast.py")
    for picture in Path().glob("*.png"):
        shutil.copy(picture, ROOT / "docs" / "images")
