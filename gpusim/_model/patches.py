"""Patches and their names."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import ModelError, brief, check_choice, check_whole, suggestion
from .tables import FILE_KEYS, NAME_COLUMNS, Line, Table, is_number

MAX_PATCHES = 1_000_000


def check_keys(what: str, spec: Mapping[Any, Any], allowed: Sequence[str], required: Sequence[str] = ()) -> None:
    for key in spec:
        check_choice(f"key of {what}", key, allowed)
    for key in required:
        if key not in spec:
            raise ModelError(f"{what} needs the key `{key}`.")


def _loose(name: object) -> str:
    """What is left of a name after a spreadsheet has dropped its leading zeros or changed its case."""
    return re.sub(r"^0*([0-9]+)(\.0+)?$", r"\1", str(name).strip().casefold())


def _natural(name: str) -> list[tuple[int, str]]:
    return [
        (len(part.lstrip("0")), part.lstrip("0")) if part.isdigit() else (-1, part)
        for part in re.split("([0-9]+)", name.casefold())
    ]


class Patches:
    """The patches of a model: a count, a list of names, a lattice, or the names in a table."""

    def __init__(self, spec: Any, folder: Path) -> None:
        self.shape: tuple[int, ...] | None = None
        self.periodic = True
        self.reordered = False
        self.names: Sequence[Any]
        if isinstance(spec, Mapping) and "lattice" in spec:
            self._read_lattice(spec)
        elif isinstance(spec, Mapping | str | Path):
            self._read_table(spec if isinstance(spec, Mapping) else {"file": spec}, folder)
        elif np.iterable(spec):
            self.names = [name.item() if isinstance(name, np.generic) else name for name in spec]
            check_whole("The number of patches", len(self.names), 1, MAX_PATCHES)
            if {type(name) for name in self.names} not in ({str}, {int}):
                raise ModelError(f"Patch names must be all text or all whole numbers, not {brief(spec)}.")
        else:
            self.names = range(check_whole("`patches`", spec, 1, MAX_PATCHES))
        self._exact = {str(name): index for index, name in enumerate(self.names)}
        if len(self._exact) < len(self):
            twice = next(name for index, name in enumerate(self.names) if self._exact[str(name)] != index)
            raise ModelError(f"The patch {brief(twice)} is listed twice. Give each patch its own name.")
        self._loose: dict[str, int | None] = {}

    def _read_lattice(self, spec: Mapping[str, Any]) -> None:
        check_keys("`patches`", spec, ("lattice", "periodic"))
        sides = spec["lattice"] if isinstance(spec["lattice"], list | tuple) else [spec["lattice"]]
        check_whole("The number of a lattice's sides", len(sides), 1, 6)
        self.shape = tuple(check_whole("A lattice's side", side, 1, MAX_PATCHES) for side in sides)
        self.periodic = check_flag("periodic", spec.get("periodic", True))
        self.names = range(check_whole("The number of patches", np.prod(self.shape, dtype=float), 1, MAX_PATCHES))

    def _read_table(self, spec: Mapping[str, Any], folder: Path) -> None:
        check_keys("`patches`", spec, (*FILE_KEYS, "column", "lattice"), ("file",))
        table = Table(spec, folder)
        column = name_column(table, spec.get("column"), "column")
        seen: dict[str, Line] = {}
        for line in table.lines:
            name = line.cells[column]
            if not name:
                raise table.fail(line, "the patch has no name.")
            if name.casefold() in ("total", "totals", "sum"):
                raise table.fail(line, f"{name!r} looks like a sum of the other rows. Remove the row, or rename it.")
            if seen.setdefault(name.casefold(), line) is not line:
                raise table.fail(line, f"the patch {name!r} is repeated from line {seen[name.casefold()].number}.")
        listed = [line.cells[column] for line in table.lines]
        self.names = sorted(listed, key=_natural)  # so that the order of the rows cannot change a result
        self.reordered = self.names != listed

    def __len__(self) -> int:
        return len(self.names)

    def find(self, name: object) -> int | None:
        if str(name) in self._exact:
            return self._exact[str(name)]
        if not self._loose:
            for index, known in enumerate(self.names):
                self._loose[_loose(known)] = None if _loose(known) in self._loose else index
        return self._loose.get(_loose(name))

    def index(self, name: object, where: str) -> int:
        found = self.find(name)
        if found is None:
            raise ModelError(f"{where}: unknown patch {brief(name)}.{suggestion(name, self.names)}")
        return found

    def permutation(self, labels: Sequence[tuple[object, str]], source: str) -> list[int]:
        """Return the patch of each (name, place), where every patch must come exactly once."""
        found: dict[int, None] = {}
        for name, place in labels:
            index = self.index(name, place)
            if index in found:
                raise ModelError(f"{place}: the patch {brief(name)} is repeated. Keep one entry for it.")
            found[index] = None
        if len(found) < len(self):
            missing = next(name for index, name in enumerate(self.names) if index not in found)
            raise ModelError(f"{source} has no entry for the patch {missing!r}. Add one.")
        return list(found)

    def check_positional(self, what: str) -> None:
        if self.reordered:
            raise ModelError(
                f"{what} has no patch names, and the table of patches is not in sorted order, so its order is "
                "ambiguous. Label its entries, or list the names in order under `patches`."
            )

    def to_spec(self) -> Any:
        if self.shape:
            return {"lattice": list(self.shape), "periodic": self.periodic}
        return len(self) if isinstance(self.names, range) else list(self.names)


def check_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise ModelError(f"`{name}` must be true or false, not {brief(value)}.")
    return value


def name_column(table: Table, given: object, key: str, patches: Patches | None = None) -> int:
    """Find the column of patch names: the one given, or the one that its cells or its heading mark out."""
    if given is None and table.header:
        columns = list(zip(*(line.cells for line in table.lines), strict=True))
        if patches is not None:
            fits = [all(patches.find(cell) is not None for cell in cells) for cells in columns]
            if sum(fits) == 1:
                return table.column(table.header.cells[fits.index(True)], (), key)
        words = [not any(map(is_number, cells)) for cells in columns]
        if table.find(NAME_COLUMNS) is None and sum(words) == 1:
            given = table.header.cells[words.index(True)]
    return table.column(given, NAME_COLUMNS, key)
