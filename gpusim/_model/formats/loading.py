"""Model files."""

import tomllib
from pathlib import Path

from ..._errors import ModelError, brief, check_number
from ..._files import PathLike
from ..inputs.text_files import read_text
from ..model import Model, from_spec
from .bionetgen import from_net
from .sbml import from_antimony, from_sbml

FORMAT = 3
MAX_BYTES = 4 * 2**20
MAX_NETWORK_BYTES = 128 * 2**20  # a million reactions take about 45 MB as a .net file
_ANTIMONY = (".ant", ".antimony", ".txt")


def load(path: PathLike, *, scale: float | None = None) -> Model:
    """Read a model file. `docs/biochemistry.md` says how SBML's units are read.

    Args:
        path: TOML (`.toml`), SBML (`.xml`, `.sbml`), Antimony (`.ant`, `.antimony`, `.txt`) or a BioNetGen network
            (`.net`). Any of them may be gzipped (`.xml.gz`).
        scale: The molecules that one unit of substance stands for. Initial counts are then rounded. Not for TOML.

    Example:
        >>> gpusim.load("examples/sir.toml").species
        ('S', 'I', 'R')
    """
    try:
        path = Path(path)
    except TypeError:
        raise ModelError(f"Expected the path of a model file, not {brief(path)}.") from None
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if suffix not in (".toml", ".xml", ".sbml", ".net", *_ANTIMONY):
        raise ModelError(
            f"Cannot tell the format of {path}. Name it .toml, .xml (SBML), .ant (Antimony) or .net (BioNetGen)."
        )
    if scale is not None:
        scale = check_number("`scale`", scale, positive=True)
        if suffix == ".toml":
            raise ModelError(f"{path} counts individuals, so it takes no `scale`. Change its initial counts instead.")
    try:
        text = read_text(path, limit=MAX_BYTES if suffix == ".toml" else MAX_NETWORK_BYTES, unzip=True)
        if suffix == ".toml":
            return _from_toml(text, path.parent)
        if suffix == ".net":
            return from_net(text, scale)
        return from_antimony(text, scale) if suffix in _ANTIMONY else from_sbml(text, scale)
    except ModelError as error:
        raise ModelError(str(error) if str(path) in str(error) else f"{path}: {error}") from None


def _from_toml(text: str, folder: Path) -> Model:
    try:
        spec = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise ModelError(f"This is not valid TOML: {error}. Correct it there; text needs quotation marks.") from None
    if (version := spec.pop("format", FORMAT)) not in range(1, FORMAT + 1):
        raise ModelError(
            f"The file has format {brief(version)}, and this gpusim reads formats up to {FORMAT}. Upgrade gpusim."
        )
    for section, content in spec.items():
        if isinstance(content, dict) and "reactions" in content and "reactions" not in spec:
            raise ModelError(f"`reactions` stands under [{section}]. Move it above the first heading.")
    return from_spec(spec, folder)
