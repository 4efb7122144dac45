"""A model's keys, added to those of a file."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path

from ..._errors import ModelError, brief, suggestion
from ..._expressions.parser import NAME
from ..checks import Spec, as_list, as_mapping

_LISTS = ("reactions", "events", "species")
_BY_NAME = ("initial", "parameters", "derived", "strata", "matrices", "stages", "observations", "priors")
_WITH_EXPRESSIONS = ("reactions", "initial", "derived", "events", "mobility", "observations")


def with_added(spec: Spec, added: Spec) -> dict[str, object]:
    joined = dict(spec)
    for key, value in added.items():
        if key in _LISTS:
            joined[key] = as_list(key, spec.get(key)) + as_list(key, value)
        elif key in _BY_NAME:
            joined[key] = _by_name(key, spec.get(key)) | _by_name(key, value)
        else:
            joined[key] = value
    _check_new_parameters(spec, joined)
    return joined


def _check_new_parameters(spec: Spec, joined: Spec) -> None:
    """One that nothing reads was probably meant to replace one of the file's, which would silently keep its value."""
    own = _by_name("parameters", spec.get("parameters"))
    new = [name for name in _by_name("parameters", joined.get("parameters")) if name not in own]
    if not new:
        return
    read = set(re.findall(NAME, str([joined.get(key) for key in _WITH_EXPRESSIONS])))
    for name in new:
        if name not in read:
            raise ModelError(f"The file has no parameter {brief(name)}, and nothing reads it.{suggestion(name, own)}")


def _by_name(key: str, value: object) -> dict[str, object]:
    """The names are checked when the model is read."""
    return dict(value) if isinstance(value, Mapping) else as_mapping(key, value)


def _value(spec: object, folder: Path) -> object:
    """One that may come from a table, as a whole or in its parts."""
    if not isinstance(spec, Mapping):
        return spec
    return {key: _table(part, folder) if key == "file" else _value(part, folder) for key, part in spec.items()}


def _table(spec: object, folder: Path) -> object:
    """Here a bare path stands for a table."""
    return folder.absolute() / spec if isinstance(spec, str | Path) else _value(spec, folder)


def _paths_in(spec: object) -> Iterator[Path]:
    if isinstance(spec, Path):
        yield spec
    elif isinstance(spec, Mapping | list):
        for part in spec.values() if isinstance(spec, Mapping) else spec:
            yield from _paths_in(part)


def tables_named(spec: Spec, folder: Path) -> list[Path]:
    return list(_paths_in(with_whole_paths(spec, folder)))


def with_whole_paths(added: Spec, folder: Path) -> dict[str, object]:
    """A file's own tables lie beside it, so the added ones need paths that start from no folder."""
    whole = dict(added)
    for key, spec in added.items():
        if key in ("initial", "parameters"):
            whole[key] = {name: _value(part, folder) for name, part in as_mapping(key, spec).items()}
        elif key in ("strata", "matrices"):
            whole[key] = {name: _table(part, folder) for name, part in as_mapping(key, spec).items()}
        elif key == "mobility" and isinstance(spec, list | tuple):
            whole[key] = [_value(part, folder) for part in spec]
        elif key in ("patches", "mobility"):
            whole[key] = _table(spec, folder)
    return whole
