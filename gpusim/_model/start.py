"""Reads where a run starts: one time of an earlier result, or counts and a time that are written by hand."""

import json
from collections.abc import Mapping
from typing import TYPE_CHECKING, cast

import numpy as np

from .._errors import ModelError, brief, check_choice
from .._expressions import HISTORY, TIME, Op, contains, parameter
from .checks import number_array, whole_counts
from .events import Event, event_key
from .network import Network
from .parts import schedule_place
from .stored_clocks import is_of_clocks, read_clocks
from .sweep import DETERMINISTIC, DRAWS, EFFECTIVE, OWN_TIME, STATE, Start, Sweep, Varied
from .value import Schedule, Value
from .values import align, is_labelled, read_parameter
from .windows import OPENINGS, WINDOWS, Window, by_opening
from .written import Written, read_counts

if TYPE_CHECKING:
    import xarray


GIVEN = "given_parameters"  # an attribute of a result: the names that its run's `parameters` gave one value
SWEPT = "swept_parameters"  # another: the names that it swept or drew, each of which has a coordinate
PAST = "start_has_a_past"  # another: 1 if its run went on from a start that had a past
# When xarray joins results it keeps only the first one's attributes, and it cannot select among them. So two facts
# are coordinates too.
GIVEN_VALUES = STATE + "given_parameters"  # as JSON
IS_COMPLETE = STATE + "is_complete"  # at each point of an incomplete fit's sweep
INCOMPLETE_START = (
    "`start` comes from a result that is not complete, so nothing bounds the error of what goes on from it. Mend what "
    "that call warned of, as with more particles or more time, and go on from its new result."
)


def given_values(written: Written) -> str:
    """For `GIVEN_VALUES`. Initial counts mean nothing to a run that goes on."""
    specs = written.parameter_specs if written.overridden else {}
    return json.dumps({name: specs[name] for name in written.overridden if name in specs}, sort_keys=True)


def _given_by_run(start: object) -> list[dict[str, object]]:
    """The parameters that were given to each of the runs that `start` joins. Usually there is one."""
    attributes = getattr(start, "attrs", {})
    if "model" not in attributes:
        return [{}]
    coordinates = getattr(start, "coords", {})
    if GIVEN_VALUES in coordinates:
        return [json.loads(text) for text in dict.fromkeys(coordinates[GIVEN_VALUES].values.flat)] or [{}]
    names = json.loads(attributes.get(GIVEN, "[]"))
    values = json.loads(attributes["model"])["parameters"] if names else {}
    return [{name: values[name] for name in names if name in values}]


def carried_parameters(written: Written, start: object) -> dict[str, object]:
    """Those that the run of `start` was given, as far as this model has them."""
    given = _given_by_run(start)[0]
    return {name: value for name, value in given.items() if name in written.scope.tables or name in written.parameters}


def check_joined_runs(written: Written, start: object, overrides: object) -> None:
    """Runs that were given different values can go on together only if the new run gives its own."""
    first, *others = _given_by_run(start)
    differing = {name for other in others for name in first | other if first.get(name) != other.get(name)}
    decided = {*(overrides.keys() if hasattr(overrides, "keys") else ()), *_settable(written)}
    for name in sorted(differing - decided):
        if name in written.parameters or name in written.scope.tables:
            raise ModelError(
                f"`start` joins runs that had different values of {name!r}. Give it in `parameters`, as a DataArray "
                "along the dimension that joins them, or go on from each run on its own."
            )


def _is_complete(start: object) -> bool:
    coordinates = getattr(start, "coords", {})
    if IS_COMPLETE in coordinates:
        return bool(coordinates[IS_COMPLETE].all())
    return bool(getattr(start, "attrs", {}).get("complete", True))


def _with_axes(name: str, stored: object, written: Written, earlier: Mapping[str, object]) -> object:
    """A stored value lies in the order of its own model's cells, and names no axis if that had only patches."""
    keys = dict(stored) if isinstance(stored, Mapping) else {"values": stored}
    if "axes" not in keys and np.array(keys["values"]).ndim <= ("times" in keys):
        return stored
    if any(earlier.get(key) != written.spec.get(key) for key in ("patches", "strata")):
        raise ModelError(
            f"The run that `start` comes from was given {name!r} by cell, in a model whose cells differ from this "
            f"one's. Give {name!r} in `parameters`."
        )
    return {"axes": list(written.axes.names), **keys}


def carried_windows(written: Written, start: object) -> dict[str, Window]:
    """For the observations that count from the output before, since they have no window of their own."""
    windows = start.windows if isinstance(start, Start) else json.loads(getattr(start, "attrs", {}).get(WINDOWS, "{}"))
    lacking = [name for name, one in written.observations.items() if contains(one.log_density, Op.INCIDENCE)]
    return {name: windows[name] for name in lacking if name in windows}


def _settable(written: Written) -> set[str]:
    return {leaf.value for event in written.events for leaf in event.assignments if leaf.op == Op.PARAMETER}


def _varied(name: str, array: "xarray.DataArray", written: Written) -> Varied:
    others, axes, values = align(f"{name!r} in `start`", array, written.context)
    if values.dtype.kind not in "iuf" or not values.size:
        raise ModelError(f"{name!r} in `start` must hold numbers, and at least one.")
    return Varied(others, axes, values.astype(float))


def _differ(first: Varied, second: Varied) -> bool:
    import xarray

    one, other = (xarray.Variable((*varied.along, *varied.axes), varied.array) for varied in (first, second))
    return not one.broadcast_equals(other)


def _one_time(dataset: "xarray.Dataset") -> "xarray.Dataset":
    if "statistic" in dataset.coords:
        raise ModelError("`start` holds statistics, and a run goes on from paths. Use a result of `simulate`.")
    for name in ("time", "date"):
        if dataset.sizes.get(name, 1) > 1:
            raise ModelError(f"`start` has {dataset.sizes[name]} times. Choose one, as in start=paths.isel({name}=-1).")
        dataset = dataset.isel({name: 0}) if name in dataset.sizes else dataset
    if "time" not in dataset.variables:
        raise ModelError("`start` has no `time`. Select one time without dropping its coordinate.")
    return dataset


class StartReader:
    """`fixed` and `swept` are the run's overrides. An earlier run's sweep is added, unless they repeat it."""

    def __init__(self, written: Written, fixed: dict[str, object], swept: dict[str, Varied]) -> None:
        self.written, self.fixed, self.swept = written, fixed, swept

    @property
    def _overridden_names(self) -> set[str]:
        return self.fixed.keys() | self.swept.keys()

    def read(self, start: object) -> Start:
        given = self._overridden_names
        if hasattr(start, "data_vars"):
            times, values, past = self._from_result(_one_time(cast("xarray.Dataset", start)))
        elif isinstance(start, Mapping):
            times, values, past = self._by_hand(start)
        else:
            raise ModelError(
                "`start` must be one time of a result, as in paths.isel(time=-1), or counts and a time, as in "
                f"{{'time': 30, 'S': 900, 'I': 100}}; found {brief(start)}."
            )
        if np.isinf(times.array).any():
            raise ModelError("A run cannot go on from an infinite time. Choose a finite one, as in paths.isel(time=0).")
        if np.ptp(times.array):
            values[OWN_TIME] = times
        earlier = getattr(start, "attrs", {})
        values = self._with_stages(values, is_real=earlier.get("method") == DETERMINISTIC)
        self._check_lengths(values)
        has_moved = (times.array != earlier.get("start_time", 0)).any() or times.array.any()
        has_a_past = "model" in earlier and bool(has_moved or earlier.get(PAST))
        effective = float(earlier.get(EFFECTIVE, 0))
        inherited = frozenset(self._overridden_names - given)
        begin = float(times.array.min())
        return Start(begin, values, past, has_a_past, effective, inherited=inherited, is_complete=_is_complete(start))

    def _from_result(self, dataset: "xarray.Dataset") -> tuple[Varied, dict[str, Varied], tuple[str, ...]]:
        written = self.written
        carried = carried_parameters(written, dataset)
        for name in written.species:
            if name not in dataset.variables:
                raise ModelError(
                    f"`start` has no counts of {name!r}. Go on from a result that kept every species, or add them, "
                    f"as in start.assign({name}=0)."
                )
        for axis in written.axes.names:
            if axis in dataset.coords and axis not in dataset.dims:
                raise ModelError(f"`start` holds one {written.axes[axis].noun} alone. A run needs all of them.")
        names = [*written.species, *(str(name) for name in dataset.variables if str(name).startswith(STATE))]
        names = [name for name in names if name not in (GIVEN_VALUES, IS_COMPLETE) and not is_of_clocks(name)]
        values = {name: _varied(name, dataset[name], written) for name in names}
        values = by_opening(values, dataset.attrs.get(OPENINGS, "{}"), dataset["time"].values)
        values |= read_clocks(dataset, written, values)
        values |= {
            STATE + name: _varied(name, dataset[name], written)
            for name in _settable(written)
            if name in dataset.data_vars
        }
        earlier = json.loads(dataset.attrs.get("model") or json.dumps({"events": written.event_specs}))
        # A result of format 3 or before does not say which values its run was given, so any may have been.
        once_given = carried if GIVEN in dataset.attrs else earlier.get("parameters", {})
        for name in sorted(self._overridden_names & _settable(written)):
            if STATE + name in values:
                self._refuse_a_repeated_value(name, dataset, once_given, values[STATE + name])
            # A value that is given holds from here on, in place of what the events have made of the old one.
            values[STATE + name] = self._overridden(name)
        self._adopt_sweep(dataset)
        self._refuse_a_lost_sweep(json.loads(dataset.attrs.get(SWEPT, "[]")))
        self._refuse_lost_events(earlier["events"], values)
        if GIVEN in dataset.attrs:
            self._inherit(carried, earlier)
        else:
            self._refuse_other_parameters(earlier.get("parameters", {}))
        past = tuple(map(event_key, earlier["events"]))
        for event in written.events:
            for name in [leaf.value for leaf in event.assignments if leaf.op == Op.PARAMETER and event.key in past]:
                if STATE + name not in values:
                    raise ModelError(
                        f"`start` does not say what {event.text} has made of {name!r}. "
                        f"Add its present value, as in start.assign({name}=...)."
                    )
        return _varied("time", dataset["time"], written), values, past

    def _adopt_sweep(self, dataset: "xarray.Dataset") -> None:
        """Add the parameters that the earlier run swept or drew to the overrides, unless those have them."""
        written = self.written
        observables = json.loads(dataset.attrs.get("observables", "{}"))
        unasked = dataset.data_vars.keys() - observables.keys() - _settable(written)  # format 1 has its draws there
        given = self._overridden_names
        places = {str(name): schedule_place(written.parameters, name) for name in dataset.coords}
        parts = {name for name, place in places.items() if place and place[0] not in given}
        wholes = written.parameters.keys() & {*dataset.coords, *unasked}
        for name in sorted((wholes | parts) - given):
            found = _varied(name, dataset[name], written)
            if len(found.along) > 1:
                raise ModelError(
                    f"{name!r} in `start` varies along {' and '.join(found.along)}. Choose one point of the sweep, "
                    f"as in start.isel({found.along[0]}=0)."
                )
            if found.along:
                self.swept[name] = found
            else:
                self.fixed[name] = dataset[name]

    def _refuse_a_lost_sweep(self, swept_before: list[str]) -> None:
        written = self.written
        decided = self._overridden_names | _settable(written)
        for name in swept_before:
            whole = name.partition(".")[0]
            if whole in written.parameters and not {name, whole} & decided:
                raise ModelError(
                    f"The run that `start` comes from varied {name!r}, and `start` has lost that coordinate. Select "
                    f"without drop=True, or give {name!r} in `parameters`."
                )

    def _refuse_lost_events(self, events: list[dict[str, dict[str, object]]], values: Mapping[str, Varied]) -> None:
        """`events` are those of the earlier run."""
        once_set = {name for event in events for name in event["set"]}
        no_longer_set = (once_set & self.written.parameters.keys()) - _settable(self.written)
        for name in no_longer_set - self._overridden_names:
            if STATE + name in values:
                raise ModelError(
                    f"Events set {name!r} in the run that `start` comes from, and in this model none does. "
                    "Keep the events, or give its value in `parameters`."
                )

    def _inherit(self, carried: Mapping[str, object], earlier: Mapping[str, object]) -> None:
        """They come first, so that one value of a schedule can be given on top of the whole."""
        given = dict(self.fixed)
        self.fixed.clear()
        for name, value in carried.items():
            if name not in given and name not in self.swept and name not in self.written.scope.tables:
                self.fixed[name] = _with_axes(name, value, self.written, earlier)
        self.fixed |= given

    def _refuse_other_parameters(self, earlier: Mapping[str, object]) -> None:
        """A result of format 3 or before does not say whether its run was given a value, or its model had it."""
        decided = {*self.fixed, *self.swept, *_settable(self.written)}
        for name, value in self.written.parameters.items():
            now = value.to_spec(self.written.axes)
            if name not in decided and earlier.get(name, now) != now:
                raise ModelError(
                    f"The run that `start` comes from had {name} = {brief(earlier[name])}, and this one has "
                    f"the model's {brief(now)}. Give {name!r} in `parameters` to say which you mean."
                )

    def _refuse_a_repeated_value(
        self, name: str, dataset: "xarray.Dataset", once_given: Mapping[str, object], present: Varied
    ) -> None:
        """To give the earlier run's own value again may mean "as before", or may mean to undo what events did."""
        new = self._overridden(name)
        if name in dataset.coords:
            old = _varied(name, dataset[name], self.written)
            is_repeated = old.along == new.along and np.array_equal(old.array, np.resize(new.array, old.array.shape))
        else:
            old = new
            is_repeated = not new.along and once_given.get(name) == Value(new.axes, new.array).to_spec(
                self.written.axes
            )
        if is_repeated and _differ(old, present):
            variable = STATE + name if name in dataset.coords else name
            raise ModelError(
                f"`parameters` repeats the {name!r} that the run of `start` began with, and an event has changed it "
                f"since. To go on with what the event made of it, leave it out of `parameters`. To set it back, also "
                f"put the value in the state, as in start.assign({{{variable!r}: ...}})."
            )

    def _overridden(self, name: str) -> Varied:
        return self.swept.get(name) or self._parameter(name, self.fixed[name])

    def _parameter(self, name: str, spec: object) -> Varied:
        value = read_parameter(name, spec, self.written.context)
        if isinstance(value.content, Schedule):
            raise ModelError(
                f"An event sets {name!r}, so it cannot have a schedule. Multiply it by a second parameter."
            )
        return Varied((), value.axes, value.content)

    def _by_hand(self, start: Mapping[str, object]) -> tuple[Varied, dict[str, Varied], tuple[str, ...]]:
        written, values = self.written, {}
        keys = [key for key in ("time", "date") if key in start and key not in written.species]
        if len(keys) != 1:
            raise ModelError("`start` needs one `time` (or `date`) beside its counts, as in {'time': 30, 'I': 100}.")
        time = written.context.calendar.times(start[keys[0]], "The time of `start`")
        if time.ndim:
            raise ModelError(f"The time of `start` must be one number or date, not {brief(start[keys[0]])}.")
        for name, spec in start.items():
            if name in written.parameters and name not in _settable(written):
                raise ModelError(f"No event sets {name!r}, so it is no part of a state. Give it in `parameters`.")
            if check_choice("name in `start`", name, [*written.species, *_settable(written), *keys]) in keys:
                continue
            key = name if name in written.species else STATE + name
            if is_labelled(spec):
                values[key] = _varied(name, cast("xarray.DataArray", spec), written)
            elif name in written.species:
                counts = read_counts(name, spec, written.context, "starting count")
                values[key] = Varied((), counts.axes, number_array(name, counts.content))
            else:
                values[key] = self._parameter(name, spec)
        for name in [name for name in written.species if name not in values]:
            usual = written.initial[name]
            if isinstance(usual, str) or np.any(np.asarray(usual.content)):
                raise ModelError(
                    f"`start` has no count of {name!r}, and the model's own is not 0. Add it, as in {{{name!r}: 0}}."
                )
            values[name] = Varied((), (), np.zeros(()))
        return Varied((), (), time), values, ()

    def _with_stages(self, values: dict[str, Varied], *, is_real: bool) -> dict[str, Varied]:
        """A state has a staged species' total, and its later stages. Whoever is in none of those is in the first."""

        def counts(name: str, array: np.ndarray) -> np.ndarray:
            return array.clip(0) if is_real else whole_counts(name, array, "starting count")

        for name in self.written.species:
            total = values.pop(name)
            total = total._replace(array=counts(name, total.array))
            first, *later = self.written.stages.of(name)
            stored = [key for key in values if key.startswith(f"{STATE}{name}.stage")]
            if stored and set(stored) != {STATE + stage for stage in later}:
                raise ModelError(
                    f"{name!r} has {len(stored) + 1} stages in `start`, and {len(later) + 1} in the model. "
                    "Give the model as many, or write the start by hand."
                )
            rest = total.array
            for stage in later:
                part = values[stage] = values.pop(STATE + stage, Varied((), (), np.zeros(())))
                if part.array.ndim and part[:2] != total[:2]:
                    raise ModelError(
                        f"{name!r} in `start` has other dimensions than its stages. Write the start by hand."
                    )
                rest = rest - counts(name, part.array)
            rounding = 1e-9 * total.array if is_real else 0
            if (rest < -rounding).any():
                raise ModelError(
                    f"`start` has fewer of {name!r} than are in its later stages. Lower {STATE}{name}.stage2 and the "
                    "others with it."
                )
            values[first] = total._replace(array=rest.clip(0))
        return values

    def _check_lengths(self, values: dict[str, Varied]) -> None:
        lengths: dict[str, int] = {}
        for name, varied in values.items():
            for along, length in zip(varied.along, varied.array.shape, strict=False):
                if lengths.setdefault(along, length) != length:
                    raise ModelError(
                        f"{name!r} in `start` has {length} values along {along!r}, and others have {lengths[along]}. "
                        "Give all as many."
                    )
        for name, varied in self.swept.items():
            (along,), length = varied.along, len(varied.array)
            if along == DRAWS and not lengths.get(DRAWS, length) % length:  # the earlier run went round its draws too
                self.swept[name] = varied._replace(array=varied.array[np.arange(lengths.get(DRAWS, length)) % length])
            elif lengths.get(along, length) != length:
                raise ModelError(
                    f"The sweep of {name!r} has {length} values along {along!r}, and `start` has {lengths[along]}. "
                    "Give it as many, or sweep along a dimension of another name."
                )


def check_earlier_events(network: Network, sweep: Sweep) -> None:
    """An event before the start cannot act any more, so a parameter that it sets has to be given."""
    start = sweep.start
    if start is None or start.time == 0:
        return
    for event in network.events:
        missing = [
            name
            for name in network.set_by_events
            if name in network.written.parameters
            and parameter(name) in event.assignments
            and STATE + name not in start.values
        ]
        if missing and _was_due(network, sweep, event):
            raise ModelError(
                f"The run starts at {network.calendar.describe(start.time)}, after {event.text} has set "
                f"{missing[0]!r}. Give the present value of {missing[0]!r} in `start`."
            )


def _was_due(network: Network, sweep: Sweep, event: Event) -> bool:
    if contains(event.level, Op.SPECIES, *HISTORY):
        return False
    known, just_before = sweep.known(event.level), sweep.begin - 1e-12 * abs(sweep.begin)
    times = [just_before] if event.timing else np.linspace(min(0, just_before), just_before, 200).tolist()
    return any(network.evaluate(event.level, {**known, TIME: time}).any() for time in times)
