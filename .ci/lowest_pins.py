"""Prints each dependency at the lowest series that pyproject.toml allows, for pip."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).resolve().parents[1] / "pyproject.toml").read_text(encoding="utf-8"))["project"]
print(*(f"{requirement.split(',')[0].replace('>=', '==')}.*" for requirement in project["dependencies"]))
