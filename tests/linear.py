"""Linear networks across scales, drawn at random, with the exact mean and variance of every count.

With only inflows and reactions of one individual, the means m and the covariances C of the counts follow closed linear
equations, whatever the rates and counts:

    m' = A m + b        C' = A C + C Aᵀ + Σ rate(m) ν νᵀ,   summed over the channels, each with its change ν

A wait is a gamma law of whole shape, and so a chain of stages, which keeps that form. gpusim is given the wait itself.

    case = draw(seed=1, index=0)
    gpusim.simulate(case.model(), [case.relaxation], 1000, **case.options)
    mean, variance = case.moments(case.relaxation)["A"]     # each by patch; the time may be math.inf

Times are those of the run, so a start's own time counts. A table or a start has `rows` rows; moments are over all of
them, with equal weights. `in_other_units`, `with_a_slow_species` and `with_a_slow_patch` give cases with the same
answers.
"""

import dataclasses
import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse.csgraph
import xarray

import gpusim

SLOWEST, FASTEST = 1e-4, 1e4  # rates a head
MOST = 1e8  # individuals
MOST_WAITING = 1e4  # at the start, since an exact path keeps a clock for each
_STEPS_TO_THE_LIMIT = 200  # relaxation times


class Reaction(NamedTuple):
    """`source -> products`. The source may be None, for an inflow, or among the products, as a catalyst."""

    source: str | None
    products: tuple[str, ...]
    rates: np.ndarray  # (row, patch): a head, or in all for an inflow. For a wait it is 1 / the mean.
    stages: int = 0  # of a gamma wait; 0 for a reaction with a rate


class Moments(NamedTuple):
    """By patch."""

    mean: np.ndarray
    variance: np.ndarray


class _Row(NamedTuple):
    """One row's channels, over the stages of all species in all patches, and then the number 1."""

    changes: np.ndarray  # (state, channel)
    rates: np.ndarray  # (channel, state): the factors of the means
    first: np.ndarray

    @property
    def drift(self):
        return self.changes @ self.rates

    @property
    def relaxation(self):
        """Of the states that anyone can reach."""
        drift = self.drift
        distances = scipy.sparse.csgraph.shortest_path(
            drift.T != 0, unweighted=True, indices=np.flatnonzero(self.first)
        )
        reached = np.isfinite(distances).any(axis=0)
        drift = drift[reached][:, reached]
        decays = -np.linalg.eigvals(drift).real
        decays = decays[decays > 1e-13 * np.abs(np.diag(drift)).max()]
        return 1 / decays.min() if len(decays) else 0.0

    def solve(self, time):
        """Return the means, the covariances and the mean number of events, by doubling a short step.

        A step takes m to m + D m and C to E C Eᵀ + Σₖ mₖ Qₖ, where E = 1 + D. Keeping D apart from the 1 keeps the
        digits of the slow rates.
        """
        drift = self.drift
        doublings = max(math.ceil(math.log2(max(16 * np.abs(drift).sum(axis=0).max() * time, 1))), 0)
        step = time / 2**doublings
        moved = np.zeros_like(drift)
        noise = np.zeros((len(drift),) * 3)
        events = np.zeros(len(drift))
        sources = np.einsum("ck,ic,jc->kij", self.rates, self.changes, self.changes)
        power, noise_term = np.eye(len(drift)), np.zeros_like(noise)
        for order in range(1, 12):  # Taylor's series
            spread = drift @ noise_term
            noise_term = (spread + spread.swapaxes(1, 2) + np.tensordot(power.T, sources, 1)) * step / order
            events += self.rates.sum(axis=0) @ power * step / order
            power = drift @ power * step / order
            moved += power
            noise += noise_term
        for _ in range(doublings):
            whole = np.eye(len(drift)) + moved
            noise = whole @ noise @ whole.T + np.tensordot(whole.T, noise, 1)
            events = events + events @ whole
            moved = 2 * moved + moved @ moved
        return self.first + moved @ self.first, np.tensordot(self.first, noise, 1), float(events @ self.first)


@dataclass(frozen=True, eq=False)
class Case:
    species: tuple[str, ...]
    reactions: tuple[Reaction, ...]
    initial: np.ndarray  # (row, species, patch)
    mobility: np.ndarray  # (origin, destination): rates a head
    movers: tuple[str, ...] = ()
    start_time: float | None = None  # if the counts come as a `start`, and not with the model

    @property
    def rows(self):
        return len(self.initial)

    @property
    def patches(self):
        return len(self.mobility)

    @property
    def begin(self):
        return self.start_time or 0.0

    def _value(self, by_patch):
        return by_patch.tolist() if self.patches > 1 else float(by_patch[0])

    def model(self, disguised=False, **keys):
        """Reaction k is named rk, and its rate is the parameter kk. `keys` are further ones, such as `observations`.

        If `disguised`, a count in a rate is written as its absolute value, so that the model does not look linear.
        """
        lines = []
        for index, (source, products, _, stages) in enumerate(self.reactions):
            count = f"abs({source})" if disguised else source
            rate = f"k{index} * {count}" if source else f"k{index}"
            rate = f"after Gamma({stages}, 1 / ({stages} * k{index}))" if stages else rate
            lines.append(f"r{index}: {source or ''} -> {' + '.join(products)}; {rate}")
        parameters = {f"k{index}": self._value(x.rates[0]) for index, x in enumerate(self.reactions)}
        counts = self.initial[0] * (self.start_time is None)
        initial = {name: self._value(own) for name, own in zip(self.species, counts, strict=True)}
        if self.patches > 1:
            keys["patches"] = self.patches
        if self.movers:
            keys["mobility"] = {"matrix": self.mobility.tolist(), "species": list(self.movers)}
        return gpusim.Model(lines, initial, parameters, species=list(self.species), **keys)

    @property
    def options(self):
        """The `parameters` and the `start` of a run, where it has any."""
        dimensions = ("trajectory", "patch")[: 1 + (self.patches > 1)]

        def by_row(values):
            return xarray.DataArray(values if self.patches > 1 else values[:, 0], dims=dimensions)

        options = {}
        varied = {f"k{k}": by_row(x.rates) for k, x in enumerate(self.reactions) if (x.rates != x.rates[0]).any()}
        if varied:
            options["parameters"] = varied
        if self.start_time is not None:
            counts = {name: by_row(self.initial[:, index]) for index, name in enumerate(self.species)}
            options["start"] = xarray.Dataset(counts, {"time": self.start_time})
        return options

    def count(self, name, patch=0):
        """As an observable."""
        return f"{name}[{patch}]" if self.patches > 1 else name

    @cached_property
    def _states(self):
        """By species, as (stage, patch)."""
        stages = {x.source: x.stages for x in self.reactions if x.stages}
        states, first = {}, 0
        for name in self.species:
            states[name] = first + np.arange(stages.get(name, 1) * self.patches).reshape(-1, self.patches)
            first += states[name].size
        return states

    def _row(self, row):
        states = self._states
        one = sum(own.size for own in states.values())
        channels = []  # the state that sets its rate, the factor, the states that lose one, and those that gain one
        for source, products, rates, stages in self.reactions:
            is_catalyst = source in products and not stages
            for patch, rate in enumerate(rates[row]):
                made = [states[name][0, patch] for name in products if not (is_catalyst and name == source)]
                own = states[source][:, patch].tolist() if source else [one]
                for stage, state in enumerate(own):
                    onward = own[stage + 1 : stage + 2] if stages else []
                    taken = [] if is_catalyst or not source else [state]
                    channels.append((state, rate * (stages or 1), taken, onward or made))
        for name in self.movers:
            for origin, destination in zip(*np.nonzero(self.mobility), strict=True):
                rate = self.mobility[origin, destination]
                channels += [(stage[origin], rate, [stage[origin]], [stage[destination]]) for stage in states[name]]
        changes, rates = np.zeros((one + 1, len(channels))), np.zeros((len(channels), one + 1))
        for channel, (state, rate, taken, made) in enumerate(channels):
            rates[channel, state] = rate
            np.add.at(changes[:, channel], taken, -1)
            np.add.at(changes[:, channel], made, 1)
        first = np.eye(one + 1)[one]
        for name, counts in zip(self.species, self.initial[row], strict=True):
            first[states[name][0]] = counts
        return _Row(changes, rates, first)

    @cached_property
    def _rows(self):
        """The distinct ones, each with its weight."""
        keys = np.hstack([self.initial.reshape(self.rows, -1), *(x.rates for x in self.reactions)])
        _, firsts, repeats = np.unique(keys, axis=0, return_index=True, return_counts=True)
        return [(self._row(row), repeat / self.rows) for row, repeat in zip(firsts, repeats, strict=True)]

    @cached_property
    def relaxation(self):
        """The time in which the slowest mode of any count, in any row, falls by a factor of e."""
        return max(row.relaxation for row, _ in self._rows) or 1.0

    def _span(self, time):
        return _STEPS_TO_THE_LIMIT * self.relaxation if time == math.inf else time - self.begin

    def moments(self, time):
        """By species."""
        means, variances = [], []
        sums = [np.isin(np.arange(len(self._rows[0][0].first)), x) for own in self._states.values() for x in own.T]
        for row, _ in self._rows:
            mean, covariance, _ = row.solve(self._span(time))
            means.append(sums @ mean)
            variances.append(np.einsum("ci,ij,cj->c", sums, covariance, sums))
        weights = np.array([weight for _, weight in self._rows])
        mean = weights @ means
        variance = weights @ (variances + (means - mean) ** 2)
        by_species = (x.clip(0).reshape(-1, self.patches) for x in (mean, variance))
        return dict(zip(self.species, map(Moments, *by_species), strict=True))

    def mean_product(self, name, patch, offset, times):
        """Of the count plus `offset` at two times. Also return what that would be with no noise in any row."""
        products = []
        for row, weight in self._rows:
            reading = np.isin(np.arange(len(row.first)), self._states[name][:, patch]) * 1.0
            reading[-1] = offset
            mean, covariance, _ = row.solve(times[0] - self.begin)
            noiseless = mean * (reading @ mean)
            firsts = noiseless + covariance @ reading, noiseless  # these go on as means do
            products.append([weight * reading @ row._replace(first=x).solve(times[1] - times[0])[0] for x in firsts])
        return np.sum(products, axis=0)

    def whole_integral(self, name):
        """The moments of the count's integral over all time, by patch. It is counted by a species that it makes."""
        rate = 1e6 / self.relaxation
        counting = Reaction(name, (name, "Counted"), np.full((self.rows, self.patches), rate))
        initial = np.concatenate([self.initial, np.zeros((self.rows, 1, self.patches))], axis=1)
        counted = dataclasses.replace(
            self, species=(*self.species, "Counted"), reactions=(*self.reactions, counting), initial=initial
        )
        mean, variance = counted.moments(self.begin + _STEPS_TO_THE_LIMIT * self.relaxation)["Counted"]
        return Moments(mean / rate, (variance - mean).clip(0) / rate**2)

    def events(self, time):
        """The mean number up to then, in the busiest row. Each stage of a wait counts as one."""
        return max(row.solve(time - self.begin)[2] for row, _ in self._rows)

    def in_other_units(self, factor):
        """Its time t × `factor` is this one's t."""
        reactions = tuple(x._replace(rates=x.rates / factor) for x in self.reactions)
        start_time = None if self.start_time is None else self.start_time * factor
        return dataclasses.replace(self, reactions=reactions, mobility=self.mobility / factor, start_time=start_time)

    def with_a_slow_species(self, slower=1e6, stages=0):
        """`Slow` comes and goes so many times more slowly than anything else, and touches nothing. It may wait."""
        rates = np.full((self.rows, self.patches), 1 / (slower * self.relaxation))
        reactions = *self.reactions, Reaction(None, ("Slow",), 10 * rates), Reaction("Slow", (), rates, stages)
        initial = np.concatenate([self.initial, np.zeros((self.rows, 1, self.patches))], axis=1)
        return dataclasses.replace(self, species=(*self.species, "Slow"), reactions=reactions, initial=initial)

    def with_a_slow_patch(self, slower=1e6):
        """A last patch with no links, like the first but so many times slower."""
        reactions = tuple(x._replace(rates=np.hstack([x.rates, x.rates[:, :1] / slower])) for x in self.reactions)
        initial = np.concatenate([self.initial, self.initial[:, :, :1]], axis=2)
        return dataclasses.replace(self, reactions=reactions, initial=initial, mobility=np.pad(self.mobility, (0, 1)))


def _between(rng, low, high):
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def _structure(rng, kind):
    """Return the species, each reaction's source and products, and the species that a catalyst makes."""
    names = list("ABCD"[: rng.integers(2 if kind == "closed" else 1, 5)])
    pairs = list(zip(names, names[1:], strict=False))
    if kind == "closed":
        pairs.append((names[-1], names[0]))
    for _ in range(rng.integers(3) if len(names) > 1 else 0):
        pairs.append(tuple(rng.choice(names, 2, replace=False).tolist()))
    reactions = [(source, (product,)) for source, product in dict.fromkeys(pairs)]
    if kind == "absorbing":
        return [*names, "End"], [*reactions, (names[-1], ("End",))]
    if kind == "open":
        reactions += [(None, (names[0],) * int(rng.choice([1, 1, 3]))), (names[-1], ())]
    if rng.random() < 0.5:  # made by one of the others, as by a gene that is on
        catalyst = str(rng.choice(names))
        return [*names, "X"], [*reactions, (catalyst, (catalyst, "X")), ("X", ())]
    return names, reactions


def _with_inflow_for(case, size):
    """Scale the inflow so that the largest count that it feeds comes to that size."""
    largest = max(moments.mean.max() for name, moments in case.moments(math.inf).items() if name != "X")
    reactions = tuple(x if x.source else x._replace(rates=x.rates * size / largest) for x in case.reactions)
    return dataclasses.replace(case, reactions=reactions)


def draw(seed, index, kinds=("open", "closed"), shape=None):
    """An open network has an inflow and an exit, a closed one keeps its total, and an "absorbing" one ends in `End`.

    Half of the networks are stiff, with rates over up to eight decades. Counts go from 1 to 10⁸, and more are small.
    Cases with the same number for `shape` differ only in their values, and so share most compiled code.
    """
    rng = np.random.default_rng([seed, index])
    form = rng if shape is None else np.random.default_rng([seed, shape, 2])
    kind = str(form.choice(kinds))
    species, structure = _structure(form, kind)
    patches = int(form.choice([1, 1, 2, 3]))
    rows = int(form.choice([1, 1, 1, 4, 40]))
    width = (FASTEST / SLOWEST) ** (rng.random() if rng.random() < 0.5 else rng.random() / 4)
    low = _between(rng, SLOWEST, FASTEST / width)
    size = MOST ** (rng.random() ** 2)

    def rate():
        return _between(rng, low, low * width)

    rates = np.array([np.full((rows, patches), rate()) for _ in structure])
    for own in rates:
        if rng.random() < 0.3:
            own[:, -1] = rate()
    has_a_start = form.random() < 0.3
    if rows > 1 and (not has_a_start or form.random() < 0.5):  # a few rows differ, and they may be the slowest
        rates[form.integers(len(rates)), -max(rows // 8, 1) :] = rate()
    reactions = [Reaction(source, products, own) for (source, products), own in zip(structure, rates, strict=True)]
    for place, reaction in enumerate(reactions):
        if reaction.products[-1:] == ("X",):
            reactions[place] = reaction._replace(rates=reactions[place + 1].rates * _between(rng, 1, 30) / size**0.5)

    movers = tuple(name for name in species if patches > 1 and form.random() < 0.4)
    mobility = np.array([[rate() * (i != j) * bool(movers) for j in range(patches)] for i in range(patches)])
    if form.random() < 0.35 and size < MOST_WAITING:
        # One who moves keeps the wait that was drawn, so a wait is the same in all patches.
        place = int(form.choice([k for k, x in enumerate(reactions) if x.source and x.source not in x.products]))
        rates = reactions[place].rates[:, :1].repeat(patches, axis=1)
        reactions[place] = reactions[place]._replace(rates=rates, stages=int(rng.choice([1, 2, 5])))

    initial = np.zeros((rows, len(species), patches))
    first = round(size if kind != "open" else size * rng.choice([0, 0.3, 3]))
    initial[:, 0] = min(first, MOST)
    if has_a_start:
        initial[-max(rows // 8, 1) :, rng.integers(len(species))] += round(size)
    start_time = float(rng.choice([0, 10 / low])) if has_a_start else None
    case = Case(tuple(species), tuple(reactions), initial, mobility, movers, start_time)
    return _with_inflow_for(case, size) if kind == "open" else case
