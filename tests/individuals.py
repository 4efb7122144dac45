"""An independent simulator, which can be read as the definition of a model.

It follows individuals one by one in plain Python, as `docs/models.md` describes them, and shares only the parser with
gpusim. It takes the keys of `gpusim.Model`, with values given as numbers, schedules or mappings from labels, and with
matrices as rows of numbers. It is slow, so its models must be small.
"""

import functools
import itertools
import math
import operator
from dataclasses import dataclass

import numpy as np
import scipy.stats

from gpusim._expressions.parser import parse_expression
from gpusim._expressions.reactions import Arm, parse_reaction

ARITHMETIC = {
    **{name: getattr(operator, name) for name in ("neg", "mul", "pow", "lt", "le", "eq", "ne")},
    **{
        name: getattr(math, name) for name in ("sqrt", "floor", "ceil", "exp", "expm1", "log", "log1p", "log2", "log10")
    },
    **{name: getattr(math, name) for name in ("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh")},
    **{"lgamma": math.lgamma, "erfc": math.erfc, "abs": abs, "min": min, "max": max, "not": operator.not_},
    "add": lambda *terms: sum(terms),
    "div": lambda top, bottom: top / bottom if top else 0.0,  # 0 / 0 is 0
    "and": lambda a, b: a and b,
    "or": lambda a, b: a or b,
}
OVER_CELLS = {"sum_over": sum, "min_over": min, "max_over": max, "mean_over": lambda values: sum(values) / len(values)}
ALONG_THE_PATH = ("peak", "time_of_peak", "integral", "first_time")
CONSTANTS = {"pi": math.pi, "e": math.e, "true": 1, "false": 0}


def _beta_binomial(n, p, rho):
    return scipy.stats.betabinom, n, p * (1 / rho - 1), (1 - p) * (1 / rho - 1)


# SciPy's distribution and its arguments.
LAWS = {
    "Poisson": lambda mean: (scipy.stats.poisson, mean),
    "Binomial": lambda n, p: (scipy.stats.binom, int(n), p),
    "NegativeBinomial": lambda mean, size: (scipy.stats.nbinom, size, size / (size + mean)),
    "BetaBinomial": lambda n, p, rho: _beta_binomial(int(n), p, rho),
    "Gamma": lambda shape, scale: (scipy.stats.gamma, shape, 0, scale),
    "Normal": lambda mean, sd: (scipy.stats.norm, mean, sd),
    "LogNormal": lambda centre, sd: (scipy.stats.lognorm, sd, 0, math.exp(centre)),
    "Exponential": lambda mean: (scipy.stats.expon, 0, mean),
    "Weibull": lambda shape, scale: (scipy.stats.weibull_min, shape, 0, scale),
    "Beta": lambda a, b: (scipy.stats.beta, a, b),
    "Geometric": lambda mean: (scipy.stats.geom, 1 / (1 + mean), -1),
    "Table": lambda *chances: (scipy.stats.rv_discrete(values=(range(len(chances)), chances)),),
    "Uniform": lambda low, high: (scipy.stats.uniform, low, high - low),
}


def draw(law, arguments, random):
    if law == "DiscreteNormal":
        return max(math.floor(random.normal(*arguments) + 0.5), 0)
    distribution, *shape = LAWS[law](*arguments)
    return float(distribution.rvs(*shape, random_state=random))


def density(law, arguments, value):
    if law == "DiscreteNormal":
        normal = scipy.stats.norm(*arguments)
        return normal.cdf(value + 0.5) - (normal.cdf(value - 0.5) if value else 0)
    distribution, *shape = LAWS[law](*arguments)
    return (distribution.pmf if hasattr(distribution, "pmf") else distribution.pdf)(value, *shape)


def parsed(text):
    return parse_expression(str(text), "an expression")


def parts(root):
    return [part for argument in root.args for part in parts(argument)] + [root]


@functools.lru_cache(4096)
def moment(time):
    """Times that differ only by rounding are one time."""
    return float(f"{time:.11g}")


def total_rate(ways):
    return sum(rate for rate, *_ in ways)


@dataclass(eq=False)
class Individual:
    stage: int = 1
    due: float | None = None  # the end of its earliest wait, once it has drawn them
    wait: object = None


class Event:
    def __init__(self, spec):
        self.spec, self.condition = spec, parsed(spec["when"]) if "when" in spec else None
        self.named = {name: parsed(text) for name, text in spec.get("let", {}).items()}
        self.settings = [(parsed(target), parsed(text)) for target, text in spec["set"].items()]


class Definition:
    """What all paths of a model share. A cell is a tuple with a position along each axis."""

    def __init__(self, spec, observe=None):
        self.spec = spec
        self.axes = ({"patch": spec["patches"]} if "patches" in spec else {}) | spec.get("strata", {})
        self.cells = list(itertools.product(*(range(len(labels)) for labels in self.axes.values())))
        written = [parse_reaction(text) for text in spec["reactions"]]
        self.reactions, self.waits = ([r for r in written if r.is_wait == kind] for kind in (False, True))
        in_reactions = [name for reaction in written for name in (*reaction.reactants, *reaction.made)]
        self.species = list(dict.fromkeys([*spec.get("species", []), *in_reactions, *spec.get("initial", {})]))
        self.derived = {name: parsed(text) for name, text in spec.get("derived", {}).items()}
        self.events = [Event(event) for event in spec.get("events", [])]
        observations = {
            name: x if isinstance(x, dict) else {"law": x} for name, x in spec.get("observations", {}).items()
        }
        self.laws = {name: parsed(keys["law"]) for name, keys in observations.items()}
        self.windows = {name: keys["window"] for name, keys in observations.items() if "window" in keys}
        self.quantities = {name: parsed(name) for name in (*self.species, *self.derived)} | self.laws
        self.quantities |= {name: parsed(text) for name, text in (observe or {}).items()}
        self.mobility = [(flows, parsed(flows.get("rate", 1))) for flows in spec.get("mobility", [])]
        self.roots = [*self.quantities.values(), *self.derived.values(), *(r.rate for r in self.reactions)]
        self.roots += [root for _, root in self.mobility] + [
            event.condition for event in self.events if event.condition
        ]
        self.roots += [value for event in self.events for _, value in event.settings]
        self.comparisons = [part for root in self.roots for part in parts(root) if part.op.value in ("lt", "le")]
        self.followed = list(dict.fromkeys(p for r in self.roots for p in parts(r) if p.op.value in ALONG_THE_PATH))
        self.parameter_axes = {name: self.given_axes(value) for name, value in spec.get("parameters", {}).items()}
        for _, event in itertools.product(self.events, self.events):  # what acts cell by cell sets values by cell
            for target, value in event.settings:
                if (name := (target.args or [target])[0].value) in self.parameter_axes:
                    read = [value, *filter(None, [event.condition])]
                    self.parameter_axes[name] |= {axis for root in read for axis in self.axes_of(root, event.named)}
                    self.parameter_axes[name] |= set(self.positions(target.value) if target.args else ())
        rates = [
            *(reaction.rate for reaction in self.reactions),
            *self.derived.values(),
            *(x for _, x in self.mobility),
        ]
        read = {part.value for rate in rates for part in parts(rate) if part.op.value in ("name", "time")}
        sloping = {name for name, value in spec.get("parameters", {}).items() if "linear" in str(value)}
        self.drifts = bool(read & {"t", None, *sloping})  # whether a rate can change between jumps and stops
        for event in self.events:
            event.is_by_cell = event.condition is not None and bool(self.axes_of(event.condition, {}))
        self.cells_along = functools.cache(self.cells_along)

    def axis_with(self, label):
        return next(axis for axis, labels in self.axes.items() if label in labels)

    def positions(self, index):
        named = [(axis or self.axis_with(label), label) for axis, label in index]
        return {axis: self.axes[axis].index(label) for axis, label in named}

    def given_axes(self, value):
        if not isinstance(value, dict) or "times" in value:
            return set()
        return {
            self.axis_with(next(iter(value))),
            *(axis for inner in value.values() for axis in self.given_axes(inner)),
        }

    def given(self, value, cell, time):
        """A number, a schedule, or a mapping from labels."""
        if not isinstance(value, dict):
            return value
        if "times" not in value:
            axis = self.axis_with(next(iter(value)))
            label = self.axes[axis][cell[list(self.axes).index(axis)]]
            return self.given(value.get(label, value.get("default", 0)), cell, time)
        if value.get("interpolation") == "linear":
            return float(np.interp(time, value["times"], value["values"]))
        return value["values"][max(sum(moment(start) <= time for start in value["times"]) - 1, 0)]

    def axes_of(self, root, named):
        """Those along which an expression can differ."""
        kind, inner = root.op.value, {axis for argument in root.args for axis in self.axes_of(argument, named)}
        if kind == "name" and (definition := named.get(root.value) or self.derived.get(root.value)):
            return self.axes_of(definition, named)
        if kind == "name":
            return set(self.axes) if root.value in self.species else self.parameter_axes.get(root.value, set())
        if kind in OVER_CELLS:
            return inner - set(root.value or self.axes)
        if kind == "index":
            return inner - set(self.positions(root.value))
        if kind == "matmul":
            return inner | {self.matrix_in(root)[0].get("over", "patch")}
        return set(self.axes) if kind in ("firings", "incidence") else inner

    def matrix_in(self, product):
        """The matrix, the vector, and whether the matrix comes second."""
        left, right = product.args
        matrices = self.spec["matrices"]
        return (matrices[left.value], right, False) if left.value in matrices else (matrices[right.value], left, True)

    def moved(self, cell, positions):
        return tuple(positions.get(axis, position) for axis, position in zip(self.axes, cell, strict=True))

    def cells_along(self, cell, axes):
        axes = [axis for axis in self.axes if axis in axes]
        choices = itertools.product(*(range(len(self.axes[axis])) for axis in axes))
        return [self.moved(cell, dict(zip(axes, choice, strict=True))) for choice in choices]


class Path:
    """`start` is a time and counts, as gpusim takes them by hand. To go on from an output, call `restart`."""

    def __init__(self, model, random, start=None):
        self.model, self.random, self.time = model, random, (start or {}).get("time", 0)
        self.set_parameters = {}
        self.known_since = moment(self.time) if self.time > 0 else -math.inf  # a late start hides what came before
        self.firings = {}  # the time of each, by reaction and cell
        self.history = {}  # of the path quantities
        self.recent_history = {}  # the same, since the last start
        self.last_start = self.last_output = self.last_report = -math.inf
        self.opening = -math.inf  # of the incidence that is being worked out
        self.is_since_start = False  # whether the firings and path quantities are wanted since the last start
        self.named, self.drawn, self.like = {}, {}, (None, set())
        self.people = {(name, cell): [] for name in model.species for cell in model.cells}
        for name, count in (start or model.spec.get("initial", {})).items():
            self.like = name, set(model.axes)
            for cell in model.cells if name != "time" else ():
                number = self.value(parsed(count), cell) if isinstance(count, str) else model.given(count, cell, 0)
                self.people[name, cell] = [Individual() for _ in range(round(number))]
        self.was_true, self.due, self.has_begun = {}, {event: [] for event in model.events}, False
        self.times_done = {event: self.times_of(event, self.time, before=True) for event in model.events}

    def value(self, root, cell):
        model, kind = self.model, root.op.value
        if kind == "number":
            return root.value
        if kind == "name":
            return self.value_of_name(root.value, cell)
        if kind in ("lt", "le") and any(side.value == "t" for side in root.args):
            return ARITHMETIC[kind](*[moment(self.value(side, cell)) for side in root.args])
        if kind in ARITHMETIC:
            return ARITHMETIC[kind](*[self.value(argument, cell) for argument in root.args])
        if kind == "where":
            return self.value(root.args[1 if self.value(root.args[0], cell) else 2], cell)
        if kind in ("firings", "incidence"):
            since = self.last_start if self.is_since_start else -math.inf
            if kind == "incidence":
                since = self.opening
            return sum(time > since for time in self.firings.get((root.value, cell), ()))
        if kind in ALONG_THE_PATH:
            return (self.recent_history if self.is_since_start else self.history)[root, cell][kind]
        if kind == "since_start":
            self.is_since_start = True
            value = self.value(root.args[0], cell)
            self.is_since_start = False
            return value
        if kind == "index":
            return self.value(root.args[0], model.moved(cell, model.positions(root.value)))
        if kind in OVER_CELLS:
            along = root.value or model.axes_of(root.args[0], self.named) or model.axes
            return OVER_CELLS[kind](
                [self.value(root.args[0], other) for other in model.cells_along(cell, tuple(along))]
            )
        if kind == "matmul":
            matrix, vector, is_second = model.matrix_in(root)
            axis = matrix.get("over", "patch")
            own = cell[list(model.axes).index(axis)]
            weights = [row[own] for row in matrix["matrix"]] if is_second else matrix["matrix"][own]
            return sum(
                w * self.value(vector, x) for w, x in zip(weights, model.cells_along(cell, (axis,)), strict=True)
            )
        if kind == "time":
            return self.time
        assert kind == "draw", kind
        # Each place in the text is a draw of its own, made afresh in each cell of what it sets and of its arguments.
        place, axes = self.like
        shared = dict.fromkeys(set(model.axes) - axes - model.axes_of(root, self.named), 0)
        key = place, root, model.moved(cell, shared)
        if key not in self.drawn:
            self.drawn[key] = draw(root.value.law, [self.value(argument, cell) for argument in root.args], self.random)
        return self.drawn[key]

    def value_of_name(self, name, cell):
        model = self.model
        if (name, cell) in self.people:
            return len(self.people[name, cell])
        if name in self.named:
            like, self.like = self.like, (("let", name), set())
            value, self.like = self.value(self.named[name], cell), like
            return value
        if (name, cell) in self.set_parameters:
            return self.set_parameters[name, cell]
        if name in model.parameter_axes:
            return model.given(model.spec["parameters"][name], cell, self.time)
        if name in model.derived:
            return self.value(model.derived[name], cell)
        return self.time if name == "t" else CONSTANTS[name]

    def follow(self):
        """Bring peaks, first times and integrals up to date. What they follow is constant between jumps."""
        for root, cell in itertools.product(self.model.followed, self.model.cells):
            now = self.value(root.args[0], cell)
            first = {"peak": -math.inf, "integral": 0.0, "first_time": math.inf, "last": 0, "since": self.time}
            for history in (self.history, self.recent_history):
                record = history.setdefault((root, cell), dict(first))
                record["integral"] += record["last"] * (self.time - record["since"])
                record["last"], record["since"] = now, self.time
                if now > record["peak"]:
                    record["peak"], record["time_of_peak"] = now, self.time
                if now:
                    record["first_time"] = min(record["first_time"], self.time)

    def restart(self):
        """A new run goes on from here. Nothing changes but what `since_start` means."""
        self.last_start = self.time
        self.recent_history = {}
        self.follow()

    def times_of(self, event, until, before=False):
        """Those of a timed event up to `until`."""
        spec, cell = event.spec, self.model.cells[0]
        if "time" not in spec:
            return []
        times = [self.value(parsed(time), cell) for time in np.ravel(spec["time"]).tolist()]
        if "every" in spec:
            every, last = self.value(parsed(spec["every"]), cell), self.value(parsed(spec.get("until", 1e300)), cell)
            times = [times[0] + k * every for k in range(int((min(until, last) - times[0]) / every) + 2)]
            times = [time for time in times if moment(time) <= moment(last)]
        return sorted(
            {moment(time) for time in times if moment(time) < until or (moment(time) == until and not before)}
        )

    def new_values(self, event, cells):
        """An event works out all its values before it sets any. A narrower target wins over a wider one."""
        model, values = self.model, {}
        self.named, self.drawn = event.named, {}
        for target, root in sorted(event.settings, key=lambda setting: len(setting[0].value) * bool(setting[0].args)):
            name = (target.args or [target])[0].value
            self.like = target, set(model.axes) if name in model.species else model.parameter_axes[name]
            for cell in cells:
                if not target.args or model.moved(cell, model.positions(target.value)) == cell:
                    values[name, cell] = self.value(root, cell)
        self.named = {}
        return values

    def notice_events(self, is_a_stop):
        """An event falls due where its condition has turned true, or when one of its times has come."""
        for event in self.model.events:
            cells = []
            if event.condition is not None:
                for cell in self.model.cells:
                    if event.is_by_cell or cell == self.model.cells[0]:
                        is_true = bool(self.value(event.condition, cell))
                    if is_true and not self.was_true.get((event, cell), False):
                        cells.append(cell)
                    if not is_true and not event.spec.get("persistent", True):
                        for due_in, _ in self.due[event]:
                            due_in[:] = [other for other in due_in if other != cell]
                        self.due[event] = [firing for firing in self.due[event] if firing[0]]
                    self.was_true[event, cell] = is_true
            elif is_a_stop and (times := self.times_of(event, self.time)) != self.times_done[event]:
                cells, self.times_done[event] = self.model.cells, times
            if cells and (self.has_begun or event.spec.get("at_start", True)):
                self.due[event].append((cells, self.new_values(event, cells) if event.spec.get("snapshot") else None))
        self.has_begun = True

    def take(self, name, cell):
        people = self.people[name, cell]
        return people.pop(self.random.integers(len(people)))

    def set_values(self, values):
        """Individuals are taken at random. Those that a species loses in some cells are the ones that others gain."""
        self.set_parameters |= {key: value for key, value in values.items() if key not in self.people}
        for name in self.model.species:
            taken, places = [], []
            for cell in (cell for cell in self.model.cells if (name, cell) in values):
                change = round(values[name, cell]) - len(self.people[name, cell])
                taken += [self.take(name, cell) for _ in range(-change)]
                places += [cell] * change
            arriving = taken + [Individual() for _ in range(len(places) - len(taken))]
            for cell, index in zip(places, self.random.permutation(len(arriving)), strict=False):
                self.people[name, cell].append(arriving[index])

    def drawn_afresh(self, root, cell):
        self.like, self.drawn = (None, set(self.model.axes)), {}
        return self.value(root, cell)

    def end_waits(self):
        """Newcomers draw their waits. All whose earliest has ended leave, and their products are newcomers."""
        while self.model.waits:
            ended = []
            for (name, cell), people in self.people.items():
                waits = [wait for wait in self.model.waits if name in wait.reactants]
                for one in people if waits else ():
                    if one.due is None:
                        lots = [(self.drawn_afresh(wait.rate, cell), self.random.random(), wait) for wait in waits]
                        length, _, one.wait = min(lots)
                        one.due = moment(self.time + length)
                    if one.due <= moment(self.time):
                        ended.append((people, one, cell))
            if not ended:
                return
            for people, one, cell in ended:
                people.remove(one)
                self.make(one.wait, self.chosen_arm(one.wait, cell), cell, kept={})

    def chosen_arm(self, reaction, cell):
        left = self.random.random() if reaction.arms else 0
        for arm in reaction.arms[:-1]:
            left -= self.value(arm.chance, cell)
            if left < 0:
                return arm
        return reaction.arms[-1] if reaction.arms else Arm(reaction.products, (), None)

    def make(self, reaction, arm, cell, kept):
        for name, made in arm.products.items():
            self.people[name, cell] += [Individual() for _ in range(made - kept.get(name, 0))]
        for name, size, _ in arm.bursts:
            self.people[name, cell] += [Individual() for _ in range(round(self.drawn_afresh(size, cell)))]
        for name in {reaction.name, *(f"{reaction.name}.{made}" for made in arm.made)}:
            self.firings.setdefault((name, cell), []).append(moment(self.time))

    def next_end_of_a_wait(self):
        return min((one.due for people in self.people.values() for one in people if one.due), default=math.inf)

    def next_event(self):
        """The first that is due and has no priority; or else any of those with the highest."""
        due = [event for event in self.model.events if self.due[event]]
        for event in due:
            if "priority" not in event.spec:
                return event
        priorities = [self.value(parsed(event.spec["priority"]), ()) for event in due]
        highest = [event for event, own in zip(due, priorities, strict=True) if own == max(priorities)]
        return highest[self.random.integers(len(highest))] if highest else None

    def settle(self, is_a_stop):
        """One of the due events acts, and then all are looked at again."""
        while True:
            self.end_waits()
            self.follow()
            self.notice_events(is_a_stop)
            event = self.next_event()
            if event is None:
                return
            if "error" in event.spec:
                raise RuntimeError(event.spec["error"])
            cells, values = self.due[event].pop(0)
            self.set_values(self.new_values(event, cells) if values is None else values)

    def ways_to_jump(self):
        """Each is (its rate, what happens, and the arguments of that)."""
        model, ways = self.model, []
        for cell in model.cells:
            for reaction in model.reactions:
                if all(len(self.people[name, cell]) >= needed for name, needed in reaction.reactants.items()):
                    stages = model.spec.get("stages", {}).get(reaction.name, 1)
                    ways.append((stages * self.value(reaction.rate, cell), self.react, (reaction, cell, stages)))
            for flows, factor in model.mobility:
                axis = flows.get("over", "patch")
                row = flows["matrix"][cell[list(model.axes).index(axis)]]
                for rate, other in zip(row, model.cells_along(cell, (axis,)), strict=True):
                    for name in flows.get("species", model.species) if rate and other != cell else ():
                        total = rate * self.value(factor, cell) * len(self.people[name, cell])
                        ways.append((total, self.hop, (name, cell, other)))
        return ways

    def hop(self, name, origin, destination):
        self.people[name, destination].append(self.take(name, origin))

    def react(self, reaction, cell, stages):
        """Counts change by the net stoichiometry. With stages, only the end of the last one is the reaction."""
        arm = self.chosen_arm(reaction, cell)
        for name in reaction.reactants:
            for _ in range(reaction.reactants[name] - arm.products.get(name, 0)):
                individual = self.take(name, cell)
                if individual.stage < stages:
                    self.people[name, cell].append(Individual(individual.stage + 1))
                    return
        self.make(reaction, arm, cell, kept=reaction.reactants)

    def stops_until(self, end):
        """Where a rate or a condition can jump with time alone: schedules, events, and comparisons of t."""
        model = self.model
        times = [time for event in model.events for time in self.times_of(event, end)]
        for value in model.spec.get("parameters", {}).values():
            times += value.get("times", []) if isinstance(value, dict) else []
        for part in model.comparisons:
            if any(side.value == "t" for side in part.args):
                times += [self.value(side, model.cells[0]) for side in part.args if side.value != "t"]
        return sorted({moment(time) for time in (*times, end) if self.time < moment(time) <= end})

    def ways_at(self, time):
        now, self.time = self.time, time
        ways, self.time = self.ways_to_jump(), now
        return ways

    def run_to(self, end):
        self.settle(is_a_stop=True)
        while self.time < end:
            stop = self.stops_until(end)[0]  # an event may have moved it
            while self.time < stop:
                soon = self.time + 0.25  # by when a rate that drifts stays under twice its ends'
                self.jump_before(min(stop, soon, self.next_end_of_a_wait()))
                if self.time < stop:
                    self.settle(is_a_stop=False)
            self.settle(is_a_stop=True)

    def jump_before(self, end):
        """Jumps are proposed at a ceiling, and kept with the chance that their rate at that time bears out."""
        ways = self.ways_at(self.time + 1e-10)
        ceiling = total_rate(ways)
        if self.model.drifts:
            ceiling = 2 * max(ceiling, total_rate(self.ways_at(end - 1e-10)))
        while ceiling and (proposed := self.time + self.random.exponential(1 / ceiling)) < end:
            self.time, left = proposed, ceiling * self.random.random()
            ways = self.ways_to_jump() if self.model.drifts else ways
            assert total_rate(ways) <= ceiling, "a rate drifts too fast for this simulator"
            for rate, happen, arguments in ways:
                left -= rate
                if left < 0:
                    happen(*arguments)
                    self.settle(is_a_stop=False)
                    return
        self.time = end

    def opening_of(self, name):
        """The time after which a quantity's incidence counts."""
        window = self.model.windows.get(name)
        if window is None:
            return self.last_output
        return self.last_report if window == "previous" else moment(self.time - window)

    def output(self, time, reports=None, is_a_gap=False):
        """Each quantity along its own axes, and the later stages. Also the density of any reports, given the state."""
        self.run_to(moment(time))
        model, found, self.drawn = self.model, {}, {}
        for name, root in model.quantities.items():
            self.like, cells = (name, set()), model.cells_along(model.cells[0], tuple(model.axes_of(root, {})))
            self.opening = self.opening_of(name)
            found[name] = [self.value(root, cell) for cell in cells]
            if -math.inf < self.opening < self.known_since:
                found[name] = [math.nan] * len(cells)
            if name in (reports or {}):
                arguments = [[self.value(argument, cell) for argument in root.args] for cell in cells]
                densities = map(density, itertools.repeat(root.value.law), arguments, np.ravel(reports[name]))
                found["density"] = [found.get("density", [1])[0] * math.prod(densities)]
        for reaction in model.reactions:
            for stage in range(2, model.spec.get("stages", {}).get(reaction.name, 1) + 1):
                (name,) = (x for x in reaction.reactants if reaction.reactants[x] > reaction.products.get(x, 0))
                counts = [sum(one.stage == stage for one in self.people[name, cell]) for cell in model.cells]
                found[f"state.{name}.stage{stage}"] = counts
        self.last_output = self.time
        if not is_a_gap:
            self.last_report = self.time
        return found


def simulate(spec, times, n, seed, observe=None, start=None, reports=None, restart_after=0, gaps=0):
    """Return each quantity as (path, time, cell). `reports` has the reports at each time, by observation.

    A new run goes on from the first `restart_after` outputs, and the first `gaps` of them have no report.
    """
    model, random, paths = Definition(spec, observe), np.random.default_rng(seed), []
    for _ in range(n):
        path = Path(model, random, start)
        outputs = []
        for index, time in enumerate(times):
            outputs.append(path.output(time, reports and reports[index], is_a_gap=index < gaps))
            if len(outputs) == restart_after:
                path.restart()
        paths.append(outputs)
    return {name: np.array([[output[name] for output in path] for path in paths], float) for name in paths[0][0]}
