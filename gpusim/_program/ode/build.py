"""Builds the routines `drift` and `gauge`, and the `Equations` that go with them. `equations.py` explains them."""

import itertools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..._errors import brief
from ..._expressions import ONE, ZERO, Node, Op, algebra, contains, node, species
from ..._expressions.distributions import with_means
from ..._expressions.reactions import Reaction
from ..._model.cells.matrices import Matrix
from ..._model.sweep import DETERMINISTIC
from ..code import ODE, Each, Row, Statement, assign
from ..limits import LimitMessage
from ..links import link_tables
from ..machinery import Machinery
from ..mass_action import TABLES_ABOVE
from ..methods.method import Method
from ..rates import Rates
from ..time.watching import Watcher
from .equations import SPACES, Equations, Faults, Gauge, Terms
from .landmarks import landmarks, thresholds
from .pulses import find_step_limits
from .rates import EMPTY, OdeRates

_EVENTS_PER_STEP = 1000  # of `max_events`. The default then allows a million steps, which take about half a minute.


class _Flux(NamedTuple):
    row: Row
    rate: Node  # expanded
    changes: dict[Row, int]
    what: str
    links: Matrix | None = None  # if it is a hop, along which the one count in `changes` moves
    is_mass_action: bool = False


class _Gauge(NamedTuple):
    root: Node  # expanded
    kind: Gauge
    is_in_drift: bool


class _Builder:
    def __init__(self, rates: Rates, watcher: Watcher) -> None:
        self.lowering = lowering = rates.lowering
        self.network = rates.network
        self.watcher = watcher
        self.rates = OdeRates(lowering)
        self.fluxes: list[_Flux] = []
        for reaction in self.network.reactions:
            self._add_reaction(reaction)
        for which, name in self.network.hops:
            rate = self.rates.softened(lowering.hop_scales[which][name]) * species(name)
            moved = {self.rates.count_rows[name]: 1}
            self._add(rate, moved, f"the mobility of {name!r}", self.network.mobility[which].links)
        for row, root in lowering.integrands.items():
            self._add(self.rates.softened(root), {row: 1}, "an integral", by_cell=row.by_cell)
        self.drift = self._drift()

        self.gauges = self._gauges()
        self.gauge_rows = [lowering.allocate("wide", lowering.by_cell(gauge.root)) for gauge in self.gauges]
        self.gauge = lowering.assigning(*zip(self.gauge_rows, [gauge.root for gauge in self.gauges], strict=True))
        self.step_limits = find_step_limits(lowering, [flux.rate for flux in self.fluxes])
        self.faults = self._faults()

    def _gauges(self) -> list[_Gauge]:
        """Once every rate has been softened, so that all their thresholds are known."""
        lowering = self.lowering
        watched = self.watcher.switch_times
        in_rates = dict.fromkeys(self.rates.gaps, Gauge.THRESHOLD) | landmarks(lowering, self.rates.softened_roots)
        in_conditions = thresholds(watched.conditions) | landmarks(lowering, watched.conditions)
        may_be_integrated = bool(lowering.integrands)  # an integrand may read a first time, and jumps with it
        return [
            *(_Gauge(root, Gauge.PEAK, is_in_drift=False) for root in dict.fromkeys(watched.peaks)),
            *(_Gauge(root, kind, is_in_drift=may_be_integrated) for root, kind in in_conditions.items()),
            *(_Gauge(root, kind, is_in_drift=True) for root, kind in in_rates.items()),
        ]

    def _add(
        self, rate: Node, changes: dict[Row, int], what: str, links: Matrix | None = None, by_cell: bool = True
    ) -> None:
        row = self.lowering.allocate("real", by_cell and self.lowering.has_axes)
        is_mass_action = links is None and rate.op != Op.WHERE and self.rates.is_safe(rate)
        self.fluxes.append(_Flux(row, rate, changes, what, links, is_mass_action))

    def _add_reaction(self, reaction: Reaction) -> None:
        rate = self.rates.propensity(reaction)
        what = brief(reaction.name or reaction.text)
        changes = self.rates.changes(reaction)
        for burst in reaction.bursts:
            del changes[self.lowering.state[node(Op.FIRINGS, value=burst.counter)]]
            size = self.rates.softened(self.lowering.rate(with_means(burst.size)))
            self._add(rate * size, {self.rates.count_rows[burst.species]: 1}, what)
        self._add(rate, changes, what)

    def _drift(self) -> list[Statement]:
        lowering = self.lowering
        is_tabled = lowering.request.tabled and len(self.fluxes) > TABLES_ABOVE
        tabled = [flux for flux in self.fluxes if is_tabled and flux.is_mass_action]
        coded = [flux for flux in self.fluxes if not (is_tabled and flux.is_mass_action)]
        statements = lowering.assigning(*((flux.row, flux.rate) for flux in coded))
        return [*statements, *self._tabulated(tabled)] if tabled else statements

    def _tabulated(self, fluxes: list[_Flux]) -> list[Statement]:
        """A large network's code would be slow to compile. Each rate is a number times a few counts."""
        listing = self.lowering.listing
        one = self.lowering.allocate("real")
        numbers = []
        counts = []
        for flux in fluxes:
            above, below = algebra.factors(flux.rate)
            constant = algebra.product([part for part in above if part.op != Op.SPECIES], below)
            numbers.append(float(self.lowering.network.evaluate(constant)))
            counts.append([self.lowering.state[part] for part in above if part.op == Op.SPECIES])
        rate = listing.numbers(numbers)
        for column in itertools.zip_longest(*counts, fillvalue=one):
            rate = rate * listing.rows(column).value
        return [assign((one, ONE)), Each(len(fluxes), assign((listing.rows(flux.row for flux in fluxes), rate)))]

    def _code(self, message: str) -> int:
        return self.lowering.check(ZERO, ZERO, message).code

    def _shortage(self, flux: _Flux, name: str) -> int:
        if not self.network.written.is_imported:
            return self._code(f"The rate of {flux.what} takes {name!r} below 0 <place>. Check its sign.")
        return self._code(
            f"The reaction {flux.what} goes on when {name!r} is used up <place>, so the file's ODE goes below 0 there. "
            f"If {name!r} is a mere source, make it a boundary species. If the reaction is meant to stop, give it a "
            "law that is 0 then."
        )

    def _faults(self) -> Faults:
        names = self.network.species
        numbers = {self.rates.count_rows[name]: number for number, name in enumerate(names)}
        not_finite = []
        shortages = {}
        for index, flux in enumerate(self._by_place()):
            message = f"The rate of {flux.what} is <value> <place>. The solution blows up, or leaves the rate's domain."
            not_finite.append(self._code(message))
            if flux.is_mass_action and not self.network.written.is_imported:  # it can overdraw nothing
                continue
            for number in [numbers[row] for row in flux.changes if row in numbers]:
                shortages[index, number] = self._shortage(flux, names[number])
        blow_up = self._code("The solution blows up <place>. Check the rates, or shorten the time.")
        no_step = self._code(
            "The ODE solver can take no further step <place>. The solution may blow up there, or a rate be singular."
        )
        too_long = LimitMessage(
            "The ODE solver has taken <value> steps, and is only <place>. The solution may oscillate for ever, or "
            "chatter at a threshold. Shorten the time, or raise max_events (--max-events), of which a step takes "
            f"{_EVENTS_PER_STEP:,}."
        )
        return Faults(not_finite, shortages, blow_up, no_step, self._code(too_long))

    def _by_place(self) -> list[_Flux]:
        """The fluxes in the order in which their rows lie in memory."""
        return sorted(self.fluxes, key=lambda flux: (flux.row.by_cell, flux.row.position))

    def equations(self) -> Equations:
        """Once all rows have their places."""
        lowering = self.lowering
        cells = self.network.cells
        sizes = [lowering.single_rows[space] + lowering.cell_rows[space] * cells for space in SPACES]
        layout = _Layout(self, dict(zip(SPACES, itertools.accumulate(sizes, initial=0), strict=False)), sum(sizes))
        empty_below = np.full(len(layout.unknowns), -np.inf)
        counts = [EMPTY if name in self.rates.drained else 0 for name in self.network.species]
        empty_below[: len(counts) * cells] = np.repeat(counts, cells)
        is_proportional = np.zeros(len(layout.unknowns), bool)
        by_species = [name not in self.rates.disproportionate for name in self.network.species]
        is_proportional[: len(counts) * cells] = np.repeat(by_species, cells)
        widths = [cells if row.by_cell else 1 for row in self.gauge_rows]
        return Equations(
            space_starts=layout.starts,
            size=layout.size,
            places=layout.unknowns,
            species=len(counts) * cells,
            empty_below=empty_below,
            is_proportional=is_proportional,
            terms=layout.terms(),
            reads=layout.reads(),
            gauge_places=layout.places(self.gauge_rows),
            gauge_kinds=np.repeat(np.array([gauge.kind for gauge in self.gauges], int), widths),
            gauge_is_in_drift=np.repeat(np.array([gauge.is_in_drift for gauge in self.gauges], bool), widths),
            is_autonomous=not any(contains(flux.rate, Op.TIME, Op.FIRINGS) for flux in self.fluxes),
            step_limits=self.step_limits,
            stops_at_outputs=bool(lowering.recounts) or self.watcher.has_switch_times,
            cells=cells,
            flux_starts=np.array([layout.first_place(flux.row) for flux in self._by_place()], int),
            faults=self.faults,
            most_steps=lowering.request.max_events / _EVENTS_PER_STEP,
        )


class _Layout:
    """Spells rows out by cell."""

    def __init__(self, builder: _Builder, starts: dict[str, int], size: int) -> None:
        self.lowering = lowering = builder.lowering
        self.fluxes = builder.fluxes
        self.count_rows = builder.rates.count_rows
        self.starts = starts
        self.size = size
        rows = dict.fromkeys([*self.count_rows.values(), *lowering.counts, *lowering.recounts, *lowering.integrands])
        self.unknowns = self.places(rows)
        self.numbers = np.full(size, -1)  # of the unknown at each place
        self.numbers[self.unknowns] = np.arange(len(self.unknowns))

    def first_place(self, row: Row) -> int:
        return self.starts[row.space] + self.lowering.offset(row)

    def places(self, rows: Iterable[Row]) -> np.ndarray:
        cells = self.lowering.network.cells
        places: list[int] = []
        for row in rows:
            first = self.first_place(row)
            places += range(first, first + (cells if row.by_cell else 1))
        return np.array(places, int)

    def terms(self) -> Terms:
        copies: dict[Row, list[Row]] = {}
        for row, original in self.lowering.recounts.items():
            copies.setdefault(original, []).append(row)
        within_cells = [
            (target, flux.row, amount)
            for flux in self.fluxes
            if flux.links is None
            for row, amount in flux.changes.items()
            for target in (row, *copies.get(row, ()))
        ]
        widths = [self.lowering.network.cells if row.by_cell else 1 for row, _, _ in within_cells]
        targets = [self.places(target for target, _, _ in within_cells)]
        sources = [self.places(source for _, source, _ in within_cells)]
        amounts = [np.repeat([float(amount) for _, _, amount in within_cells], widths)]
        for flux in self.fluxes:
            if flux.links is not None:
                (count,) = map(self.first_place, flux.changes)
                targets += [count + flux.links.columns, count + flux.links.rows]
                sources += [self.first_place(flux.row) + flux.links.rows] * 2
                amounts += [flux.links.values, -flux.links.values]
        unknowns = self.numbers[np.concatenate(targets)]
        order = np.argsort(unknowns, kind="stable")
        starts = np.searchsorted(unknowns[order], np.arange(len(self.unknowns) + 1))
        places = np.concatenate(sources)[order]
        return Terms(starts.astype(np.int32), places.astype(np.int32), np.concatenate(amounts)[order])

    def reads(self) -> tuple[np.ndarray, np.ndarray]:
        pairs = [
            (flux.row, self.count_rows[name])
            for flux in self.fluxes
            if flux.row.by_cell == self.lowering.has_axes
            for name in algebra.species_in(flux.rate)
        ]
        return self.places(row for row, _ in pairs), self.numbers[self.places(count for _, count in pairs)]


def _build(rates: Rates, watcher: Watcher, _: object) -> Machinery:
    built = _Builder(rates, watcher)
    return Machinery(
        ODE,
        {"drift": tuple(built.drift), "gauge": tuple(built.gauge), "watch": watcher.watch},
        data=lambda: link_tables([], rates.network.cells, np.float64),
        stops=built.step_limits.times,
        equations=built.equations,
    )


SOLVER = Method(DETERMINISTIC, "an adaptive ODE solver", 1, _build, reads_tables=True)
