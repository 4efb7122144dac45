"""Model files."""

import tomllib
from pathlib import Path

from .._errors import ModelError, brief
from .._files import PathLike
from .model import Model, from_spec
from .tables import read_text

FORMAT = 2
MAX_BYTES = 4 * 2**20
_ANTIMONY = (".ant", ".antimony", ".txt")


def load(path: PathLike) -> Model:
    """Read a model from TOML (`.toml`), SBML (`.xml`, `.sbml`) or Antimony (`.ant`, `.antimony`, `.txt`)."""
    try:
        path = Path(path)
    except TypeError:
        raise ModelError(f"Expected the path of a model file, not {brief(path)}.") from None
    suffix = path.suffix.lower()
    if suffix not in (".toml", ".xml", ".sbml", *_ANTIMONY):
        raise ModelError(f"Cannot tell the format of {path}. Name it .toml, .xml or .sbml (SBML), or .ant (Antimony).")
    try:
        if suffix == ".toml":
            return _from_toml(read_text(path, limit=MAX_BYTES), path.parent)
        from . import sbml

        return sbml.from_antimony(read_text(path)) if suffix in _ANTIMONY else sbml.from_sbml(read_text(path))
    except ModelError as error:
        raise ModelError(str(error) if str(path) in str(error) else f"{path}: {error}") from None


def _from_toml(text: str, folder: Path) -> Model:
    try:
        spec = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise ModelError(f"This is not valid TOML: {error}.") from None
    if (version := spec.pop("format", FORMAT)) not in range(1, FORMAT + 1):
        raise ModelError(
            f"The file has format {brief(version)}, and this gpusim reads formats up to {FORMAT}. Upgrade gpusim."
        )
    for section, content in spec.items():
        if isinstance(content, dict) and "reactions" in content and "reactions" not in spec:
            raise ModelError(f"`reactions` stands under [{section}]. Move it above the first heading.")
    return from_spec(spec, folder)
