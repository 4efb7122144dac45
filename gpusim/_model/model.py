"""The model that a user writes, and the one door from it to a resolved `Network`."""

import copy
import dataclasses
import datetime
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._display import Block, Shown
from .._errors import ModelError, brief
from .._expressions import few_collections
from .._files import PathLike, guarding_inputs, note_inputs, note_source_of
from .cells.axes import Label
from .checks import Spec, check_keys
from .describing import describe
from .inputs.table_reader import PATCH
from .network import Network, resolve
from .observations import with_window
from .overrides import MAX_POINTS, read_overrides
from .start import StartReader, carried_parameters, carried_windows, check_earlier_events, check_joined_runs
from .sweep import IN_BASELINE, Start, Sweep, Varied
from .written import KEYS, read_model


class Origin(NamedTuple):
    """What a published file said that no run needs."""

    units: str = "counts"
    labels: Mapping[str, str] = {}


class Model(Shown):
    """A reaction network, well mixed or repeated over patches and strata. `docs/models.md` has the details.

    Args:
        reactions: Lines such as ``"infection: S -> I; beta * S * I / N"``. The rate is the total propensity.
            A wait can take its place, and products can branch, as in ``"E -> I (0.7) | A; after Gamma(3, 2)"``.
        initial: Counts at t = 0. A species that is left out starts at 0. One may be drawn: ``"Poisson(5)"``.
        parameters: Numbers, values along any axes, or schedules in time.
        derived: Named expressions, for use in rates; results hold them too.
        events: Mappings with ``set``, and ``when`` or ``time`` (with ``every`` and ``until``, to repeat).
        patches: A count, names, ``{"lattice": [10, 10]}``, or a table's path.
        strata: More axes by name, each given as `patches` is: ``{"age": ["child", "adult"]}``.
        mobility: Rates at which individuals move along an axis, or a list of several such.
        matrices: Matrices that rates apply with ``@``, each over one axis.
        stages: For a named reaction, the stages of its Erlang wait: ``{"onset": 3}``.
        start_date: The date of t = 0. Time is then in days, and a date can stand wherever a time does.
        observations: The law of each reported series: ``{"cases": "Poisson(0.3 * incidence(onset))"}``.
        priors: For `posterior`, the law of each number to fit: ``{"beta": "LogNormal(0, 0.5)"}``.
        species: Species to list first, including any that nothing else mentions.
        imported: What `load` notes of a model from SBML or BioNetGen, as a result's `model` attribute holds it.
        folder: Where relative paths of tables start.

    Example:
        >>> gpusim.Model(["S -> I; 0.3 * S * I / 1000", "I -> R; I / 5"], {"S": 990, "I": 10}).species
        ('S', 'I', 'R')
    """

    def __init__(
        self,
        reactions: Sequence[str] = (),
        initial: Mapping[str, object] | None = None,
        parameters: Mapping[str, object] | None = None,
        *,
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
        imported: Mapping[str, object] | None = None,
        folder: str | Path = ".",
    ) -> None:
        spec = {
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
            "imported": imported,
        }
        self._read(spec, Path(folder))

    def _read(self, spec: Spec, folder: Path) -> None:
        self._origin = Origin()
        with few_collections(), guarding_inputs() as files:
            self._written = read_model(spec, folder)
            self._network = resolve(self._written, Sweep(self._written.axes))
        self._files: Sequence[PathLike] = files
        self._checked = frozenset(self._network.consulted)  # the parameters whose values resolving looks at

    @property
    def species(self) -> tuple[str, ...]:
        return self._written.species

    @property
    def parameters(self) -> dict[str, object]:
        """A copy of the parameters' values. To change one, pass `parameters` to a run."""
        return self._written.parameter_specs

    @property
    def patches(self) -> tuple[Label, ...] | None:
        axes = self._written.axes
        return tuple(axes[PATCH].labels) if PATCH in axes.names else None

    @property
    def strata(self) -> dict[str, tuple[Label, ...]]:
        return {axis.name: tuple(axis.labels) for axis in self._written.axes if axis.name != PATCH}

    @property
    def units(self) -> str:
        """How the amounts in the model's file were read."""
        return self._origin.units

    @property
    def labels(self) -> dict[str, str]:
        """What the model's file calls its species, where that is more than their names: a BioNetGen pattern, say."""
        return dict(self._origin.labels)

    def _blocks(self) -> list[Block]:
        return describe(self._written, self.units)

    def __reduce__(self) -> tuple[object, ...]:
        files = list(map(str, self._files))  # one system cannot unpickle another's Path
        return from_spec, (self._written.spec, Path(), self._origin), {"_files": files}


def from_spec(spec: Spec, folder: Path = Path(), origin: Origin | None = None) -> Model:
    check_keys("a model file", spec, KEYS)
    model = object.__new__(Model)
    model._read(copy.copy(spec), folder)
    model._origin = origin or Origin()
    return model


def with_files(model: Model, files: list[Path]) -> Model:
    """Note all that a new model was read from, so that no run of it writes there."""
    model._files = files
    return model


def _read_again(model: Model, tables: Mapping[str, object], windows: Mapping[str, float | str]) -> Model:
    """A table's length and an observation's window decide the form of a model."""
    written = model._written
    observations = dict(written.observation_specs)
    for name, window in windows.items():
        observations[name] = with_window(name, observations[name], window)
    changes = {"parameters": model.parameters | dict(tables), "observations": observations}
    model = from_spec(written.spec | changes, written.context.folder, model._origin)
    model._written = dataclasses.replace(model._written, overridden=tuple(tables), ambiguity=written.ambiguity)
    model._network = dataclasses.replace(model._network, written=model._written)
    return model


def resolve_run(
    model: Model, overrides: object = None, start: object = None, baseline: object = None
) -> tuple[Network, Sweep]:
    if not isinstance(model, Model):
        raise ModelError(f"Expected a gpusim.Model, not {brief(model)}. Read a file with gpusim.load(path).")
    note_inputs(*model._files)
    for given in (start, overrides, *(overrides.values() if isinstance(overrides, Mapping) else ())):
        note_source_of(given)
    check_joined_runs(model._written, start, overrides)
    table_names = model._written.scope.tables
    tables = {name: value for name, value in carried_parameters(model._written, start).items() if name in table_names}
    if isinstance(overrides, Mapping):
        tables |= {name: value for name, value in overrides.items() if name in table_names}
        overrides = {name: value for name, value in overrides.items() if name not in table_names}
    windows = carried_windows(model._written, start)
    if tables or windows:
        model = _read_again(model, tables, windows)
    written = model._written
    fixed, swept = read_overrides(written, overrides)
    if not (fixed or swept) and start is None and baseline is None:
        return model._network, Sweep(written.axes)
    if not swept and start is None and baseline is None and fixed.keys() <= written.parameters.keys() - model._checked:
        written, fixed = written.with_parameters(fixed), {}
        if network := model._network.with_values(written):
            return network, Sweep(written.axes)
    if start is not None and not isinstance(start, Start):
        start = dataclasses.replace(StartReader(written, fixed, swept).read(start), windows=windows)
    if baseline is not None:
        written = written.with_baseline(baseline)
        swept = {IN_BASELINE: Varied((IN_BASELINE,), (), np.arange(2.0)), **swept}
    sweep = Sweep(written.axes, swept, start)
    if sweep.points > MAX_POINTS:
        raise ModelError(f"The grid has {sweep.points:,} points, over the limit of {MAX_POINTS:,}. Use draws instead.")
    network = resolve(written.with_parameters(fixed), sweep)
    check_earlier_events(network, sweep)
    return network, sweep
