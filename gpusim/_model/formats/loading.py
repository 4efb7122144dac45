"""Model files."""

import datetime
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path

from ..._errors import ModelError, brief, check_number, check_whole, warn
from ..._expressions import few_collections
from ..._files import PathLike, guarding_inputs, note_inputs
from ..checks import Spec, as_mapping, check_flag, check_keys
from ..inputs.text_files import read_text
from ..model import Model, Origin, from_spec, with_files
from ..written import KEYS
from .adding import tables_named, with_added, with_whole_paths
from .bionetgen import from_net
from .importing import MAX_PENDING, Imported, Options
from .sbml import from_antimony, from_sbml

FORMAT = 4
MAX_BYTES = 4 * 2**20
MAX_NETWORK_BYTES = 128 * 2**20  # a million reactions take about 45 MB as a .net file
_MOST_PENDING = 1000  # the largest `max_pending`. A choice: the code grows with it
_READERS = {
    ".xml": from_sbml,
    ".sbml": from_sbml,
    ".ant": from_antimony,
    ".antimony": from_antimony,
    ".txt": from_antimony,
    ".net": from_net,
}


def load(
    path: PathLike,
    *,
    scale: float | None = None,
    net_rates: bool = False,
    ignore_constraints: bool = False,
    max_pending: int = MAX_PENDING,
    reactions: Sequence[str] | None = None,
    initial: Mapping[str, object] | None = None,
    parameters: Mapping[str, object] | None = None,
    derived: Mapping[str, object] | None = None,
    events: Sequence[Mapping[str, object]] | None = None,
    patches: object = None,
    strata: Mapping[str, object] | None = None,
    mobility: object = None,
    matrices: Mapping[str, object] | None = None,
    stages: Mapping[str, int] | None = None,
    start_date: str | datetime.date | None = None,
    observations: Mapping[str, object] | None = None,
    priors: Mapping[str, str] | None = None,
    species: Sequence[str] | None = None,
    folder: str | Path = ".",
) -> Model:
    """Read a model file, and add any of a `Model`'s keys to it. `docs/biochemistry.md` says how SBML is read.

    Args:
        path: TOML (`.toml`), SBML (`.xml`, `.sbml`), Antimony (`.ant`, `.antimony`, `.txt`) or a BioNetGen network
            (`.net`). Any of them may be gzipped (`.xml.gz`).
        scale: The molecules that one unit of substance stands for. Paths start from rounded counts. Not for TOML.
        net_rates: Let paths follow an SBML law that does not split into two directions. They have too little noise.
        ignore_constraints: Do not stop a run that breaks one of an SBML file's constraints.
        max_pending: The most firings of one SBML event that can wait for their delays at once.
        reactions, events, species: These come after the file's own.
        initial, parameters, derived, strata, matrices, stages, observations, priors: These are added by name, and
            replace what the file has under the same name. They count molecules, whatever the file's unit.
        patches, mobility, start_date: These replace the file's own.
        folder: Where relative paths of tables start, in the keys that are given here.

    Example:
        >>> model = gpusim.load("examples/sir.toml", observations={"seen": "Binomial(I, 0.5)"})
        >>> model.species
        ('S', 'I', 'R')
    """
    added = {
        "reactions": reactions,
        "initial": initial,
        "parameters": parameters,
        "derived": derived,
        "events": events,
        "patches": patches,
        "strata": strata,
        "mobility": mobility,
        "matrices": matrices,
        "stages": stages,
        "start_date": start_date,
        "observations": observations,
        "priors": priors,
        "species": species,
    }
    options = Options(scale, net_rates, ignore_constraints, max_pending)
    with guarding_inputs() as files:
        model = read_file(path, options, {key: x for key, x in added.items() if x is not None}, Path(folder))
    return with_files(model, files)


def read_file(path: PathLike, options: Options, added: Spec, folder: Path) -> Model:
    """`added` has keys of a model, whose tables lie in `folder`."""
    try:
        path = Path(path)
    except TypeError:
        raise ModelError(f"Expected the path of a model file, not {brief(path)}.") from None
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if suffix != ".toml" and suffix not in _READERS:
        raise ModelError(
            f"Cannot tell the format of {path}. Name it .toml, .xml (SBML), .ant (Antimony) or .net (BioNetGen)."
        )
    options = _checked(options, path, suffix)
    try:
        if suffix == ".toml":
            spec = read_toml(path)
            model = from_spec(with_added(spec, with_whole_paths(added, folder)), path.parent)
            if added:  # a table that an added key replaces is not read, and the file still needs it
                note_inputs(*tables_named(spec, path.parent))
            return model
        text = read_text(path, limit=MAX_NETWORK_BYTES, unzip=True)
        counted = as_mapping("initial", added.get("initial")).keys()
        with few_collections():
            return _imported_model(_READERS[suffix](text, options, counted), options, added, folder)
    except ModelError as error:
        raise ModelError(str(error) if str(path) in str(error) else f"{path}: {error}") from None


def _checked(options: Options, path: Path, suffix: str) -> Options:
    options = Options(
        scale=None if options.scale is None else check_number("`scale`", options.scale, positive=True),
        net_rates=check_flag("net_rates", options.net_rates),
        ignore_constraints=check_flag("ignore_constraints", options.ignore_constraints),
        max_pending=check_whole("`max_pending`", options.max_pending, 1, _MOST_PENDING),
    )
    if suffix == ".toml" and options.scale is not None:
        raise ModelError(f"{path} counts individuals, so it takes no `scale`. Change its initial counts instead.")
    if suffix in (".toml", ".net") and options != Options(options.scale):
        raise ModelError(
            f"`net_rates`, `ignore_constraints` and `max_pending` are for SBML, and {path} is not. Drop them."
        )
    return options


def _imported_model(found: Imported, options: Options, added: Spec, folder: Path) -> Model:
    reading = found.reading
    reasons = list(found.why_no_paths)
    if reading.rounding and options.scale is None:  # nobody has asked for it
        reasons.append(f"{reading.rounding} To accept that, give scale={reading.scale!r} (--scale); or a larger one.")
    why_no_paths = "\n".join([*reasons, 'The method "deterministic" runs the file as it is.']) if reasons else ""
    spec = with_added(found.spec, added) | {
        "imported": {"why_no_paths": why_no_paths, "counts_pairs": found.counts_pairs}
    }
    model = from_spec(spec, folder, Origin(reading.description, found.labels))
    if reading.rounding and options.scale is not None:
        warn(f"{reading.rounding} Stochastic paths start there. If that is not meant, give a larger `scale` (--scale).")
    return model


def read_toml(path: Path) -> dict[str, object]:
    """The keys of a model, or some of them."""
    text = read_text(path, limit=MAX_BYTES, unzip=True)
    try:
        spec = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise ModelError(
            f"{path}: This is not valid TOML: {error}. Correct it there; text needs quotation marks."
        ) from None
    if (version := spec.pop("format", FORMAT)) not in range(1, FORMAT + 1):
        raise ModelError(
            f"{path}: The file has format {brief(version)}, and this gpusim reads formats up to {FORMAT}. "
            "Upgrade gpusim."
        )
    for section, content in spec.items():
        if isinstance(content, dict) and "reactions" in content and "reactions" not in spec:
            raise ModelError(f"{path}: `reactions` stands under [{section}]. Move it above the first heading.")
    check_keys(f"the model file {path}", spec, KEYS)
    return spec
