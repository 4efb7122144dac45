"""Named axes, such as patch and age. A cell is one position on each; a well-mixed model has no axes, and one cell."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from ..._errors import ModelError, brief, check_choice, check_whole, suggestion
from ..checks import Spec, as_list, as_mapping, check_flag, check_keys, is_list
from ..inputs.axis_tables import read_labels
from ..inputs.labels import as_r_heading, has_ranges_out_of_order, loose, natural
from ..inputs.table_reader import FILE_KEYS, PATCH, listed

MAX_CELLS = 1_000_000
DIMENSIONS = ("trajectory", "time", PATCH, "statistic", "observable")
Label = str | int
Names = tuple[str, ...]


class Axis:
    """From a count, a list of labels, a lattice, or a table. `others` names the model's other axes."""

    def __init__(self, name: str, spec: object, folder: Path, others: Sequence[str] = ()) -> None:
        self.name = name
        self.noun, self.plural = (PATCH, "patches") if name == PATCH else (f"{name} stratum", f"{name} strata")
        self.lattice: tuple[int, ...] | None = None
        self.periodic = True
        self._doubt = ""  # why entries with no labels cannot be matched to this axis
        self.ignored: set[str] = set()
        self.labels: Sequence[Label]
        if isinstance(spec, Mapping) and "lattice" in spec:
            self._read_lattice(spec)
        elif isinstance(spec, Mapping | str | Path):
            self._read_table(spec if isinstance(spec, Mapping) else {"file": spec}, folder, others)
        elif is_list(spec):
            self._read_list(spec)
        else:
            self.labels = range(check_whole(f"The number of {self.plural}", spec, 1, MAX_CELLS))
        self._exact = {str(label): index for index, label in enumerate(self.labels)}
        if len(self._exact) < len(self):
            twice = next(label for index, label in enumerate(self.labels) if self._exact[str(label)] != index)
            raise ModelError(f"The {self.noun} {brief(twice)} is listed twice. Give each its own name.")
        self._loose: dict[str, int | None] = {}  # None where two labels are spelled alike

    def _read_list(self, spec: object) -> None:
        labels = [x.item() if isinstance(x, np.generic) else x for x in as_list(self.plural, spec, MAX_CELLS)]
        check_whole(f"The number of {self.plural}", len(labels), 1, MAX_CELLS)
        if {type(label) for label in labels} not in ({str}, {int}):
            raise ModelError(f"The names of {self.plural} must be all text or all whole numbers, not {brief(spec)}.")
        self.labels = [label for label in labels if isinstance(label, str | int)]

    def _read_lattice(self, spec: Spec) -> None:
        check_keys(f"the {self.plural}", spec, ("lattice", "periodic"))
        sides = spec["lattice"] if isinstance(spec["lattice"], list | tuple) else [spec["lattice"]]
        check_whole("The number of a lattice's sides", len(sides), 1, 6)
        self.lattice = tuple(check_whole("A lattice's side", side, 1, MAX_CELLS) for side in sides)
        self.periodic = check_flag("periodic", spec.get("periodic", True))
        self.labels = range(check_whole(f"The number of {self.plural}", math.prod(self.lattice), 1, MAX_CELLS))

    def _read_table(self, spec: Spec, folder: Path, others: Sequence[str]) -> None:
        check_keys(f"the {self.plural}", spec, (*FILE_KEYS, "lattice"), ("file",))
        found = read_labels(spec, folder, self.name, self.noun, others)
        self.labels = labels = sorted(found, key=natural)  # so that the order of the rows cannot change a result
        if labels != found:
            self._doubt = f"the table of {self.plural} is not in sorted order"
        elif has_ranges_out_of_order(labels):
            self._doubt = f"the {self.plural} are sorted by name, and not by their numbers"
        self.ignored = set(map(loose, listed(spec, "ignore")))

    def __len__(self) -> int:
        return len(self.labels)

    def find(self, label: object) -> int | None:
        if str(label) in self._exact:
            return self._exact[str(label)]
        if not self._loose:
            for spell in (as_r_heading, loose):  # the nearer spelling wins
                found: dict[str, int | None] = {}
                for index, known in enumerate(self.labels):
                    found[spell(known)] = None if spell(known) in found else index
                self._loose |= found
        return self._loose.get(loose(label))

    def index(self, label: object, where: str, remedy: str = "") -> int:
        found = self.find(label)
        if found is None:
            raise ModelError(f"{where}: unknown {self.noun} {brief(label)}.{suggestion(label, self.labels)}{remedy}")
        return found

    def permutation(self, labels: Sequence[tuple[object, str]], source: str) -> list[int]:
        """Return the position of each (label, place), where every position must come exactly once."""
        found: dict[int, None] = {}
        for label, place in labels:
            index = self.index(label, place)
            if index in found:
                raise ModelError(f"{place}: the {self.noun} {brief(label)} is repeated. Keep one entry for it.")
            found[index] = None
        if len(found) < len(self):
            missing = next(label for index, label in enumerate(self.labels) if index not in found)
            raise ModelError(f"{source} has no entry for the {self.noun} {missing!r}. Add one.")
        return list(found)

    def check_positional(self, what: str) -> None:
        """For entries with no labels, which are taken in the axis's order."""
        if self._doubt:
            order = ", ".join(map(brief, self.labels[:12])) + (", ..." if len(self) > 12 else "")
            key = "patches" if self.name == PATCH else "strata"
            raise ModelError(
                f"{what} has no {self.noun} names, and {self._doubt} ({order}), so its order is ambiguous. Label its "
                f"entries, or list the {self.plural} in their order under `{key}`."
            )

    def to_spec(self) -> object:
        if self.lattice:
            return {"lattice": list(self.lattice), "periodic": self.periodic}
        return len(self) if isinstance(self.labels, range) else list(self.labels)


class Axes:
    """A model's axes in order, with `patch` first. Cells are numbered with the last axis running fastest."""

    def __init__(self, axes: Iterable[Axis] = ()) -> None:
        self._by_name = {axis.name: axis for axis in axes}
        self.names: Names = tuple(self._by_name)
        self.shape = tuple(map(len, self))
        self.cells = check_whole("The number of cells (patches × strata)", math.prod(self.shape), 1, MAX_CELLS)

    def __iter__(self) -> Iterator[Axis]:
        return iter(self._by_name.values())

    def __len__(self) -> int:
        return len(self.names)

    def __getitem__(self, name: str) -> Axis:
        return self._by_name[name]

    def named(self, name: object, what: str) -> Axis:
        if not self:
            raise ModelError(f"{what} needs `patches` or `strata`: a count, a list of names or a table.")
        return self[check_choice(f"axis, in {what},", name, self.names)]

    def ordered(self, names: Iterable[str]) -> Names:
        wanted = set(names)
        return tuple(name for name in self.names if name in wanted)

    def without(self, names: Iterable[str]) -> Names:
        return self.ordered(set(self.names) - set(names))

    def shape_of(self, names: Names) -> tuple[int, ...]:
        return tuple(len(self[name]) for name in names)

    def stride(self, name: str) -> int:
        return math.prod(self.shape[self.names.index(name) + 1 :])

    def positions(self, name: str) -> np.ndarray:
        """Of each cell, along one axis."""
        return np.arange(self.cells) // self.stride(name) % len(self[name])

    def widened(self, array: np.ndarray, names: Names, wider: Names) -> np.ndarray:
        """Repeat an array that ends in the axes `names`, so that it ends in the axes `wider`."""
        leading = array.shape[: array.ndim - len(names)]
        sparse = [len(self[name]) if name in names else 1 for name in wider]
        return np.broadcast_to(array.reshape((*leading, *sparse)), (*leading, *self.shape_of(wider)))

    def to_cells(self, array: np.ndarray, names: Names) -> np.ndarray:
        leading = array.shape[: array.ndim - len(names)]
        return self.widened(array, names, self.names).reshape(*leading, self.cells)

    def from_cells(self, array: np.ndarray, names: Names) -> np.ndarray:
        """The inverse of `to_cells`, for values that do not vary along the other axes."""
        picks = [slice(None) if name in names else 0 for name in self.names]
        return array.reshape(*array.shape[:-1], *self.shape)[(..., *picks)]

    def holding(self, labels: Sequence[object], where: str, among: Names | None = None) -> Axis:
        """The one axis that has all these labels."""
        axes = [self[name] for name in (self.names if among is None else among)]
        hits = [sum(axis.find(label) is not None for label in labels) for axis in axes]
        best = [axis for axis, count in zip(axes, hits, strict=True) if count == max(hits)]
        if len(best) > 1 and not max(hits):
            known = [label for axis in axes for label in axis.labels[:5000]]
            raise ModelError(f"{where}: no axis has {brief(labels[0])}.{suggestion(labels[0], known)}")
        if len(best) > 1:
            first, second = best[0].name, best[1].name
            raise ModelError(
                f"{where}: {brief(labels[0])} is both a {best[0].noun} and a {best[1].noun}. Name the axis, as in "
                f"X[{first} = ...] in an expression, or {{{second} = {{...}}}} in a value."
            )
        return best[0]

    def describe(self, cell: int) -> str:
        indices = np.unravel_index(cell, self.shape)
        return ", ".join(f"{axis.name} {axis.labels[int(index)]!r}" for axis, index in zip(self, indices, strict=True))


def read_axes(patches: object, strata: object, folder: Path) -> Axes:
    specs = as_mapping("strata", strata)
    for name in specs:
        if name in (*DIMENSIONS, "date", "t", "file", "default", "times", "values", "axes", "along", "column"):
            raise ModelError(
                f"An axis of `strata` cannot be called {name!r}, which has a meaning of its own. Rename it."
            )
    specs = specs if patches is None else {PATCH: patches, **specs}
    check_whole("The number of axes", len(specs), 0, 16)
    return Axes(Axis(name, spec, folder, [other for other in specs if other != name]) for name, spec in specs.items())
