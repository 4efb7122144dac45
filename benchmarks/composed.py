"""Questions with a tail, composed at random: a chain with a known law × a quantity × an option.

Each quantity has a part that shows only beyond a level, which the chain passes with a chance between 10⁻² and 10⁻⁵.
That part is scaled to move the answer by 2 to 5 times the error that is asked for, so a run without it is off.
The truths come from each chain's master equation.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg

import gpusim

Rng = np.random.Generator
Jumps = dict[int, np.ndarray]  # the rate of each change, in each state
_MOST_EVENTS = 3e9  # of all the exact paths that the tail calls for, so that most runs fit in ten seconds


class Chain(NamedTuple):
    """One species X, with a parameter k near 1 for the options to vary."""

    reactions: list[str]
    numbers: dict[str, float]
    jumps: Callable[[np.ndarray, float], Jumps]
    start: int
    states: int
    time: float
    side: int = 1  # of the tail: 1 above, −1 below

    def law(self, k: float, starts: np.ndarray, absorbed_from: int | None = None) -> np.ndarray:
        """Of X at the end, as (start, state). With `absorbed_from`, a path stays once it has come so far."""
        x = np.arange(self.states)
        moves = np.ones(self.states, bool) if absorbed_from is None else self.side * x < self.side * absorbed_from
        generator = np.zeros((self.states, self.states))
        for change, rates in self.jumps(x * 1.0, k).items():
            np.add.at(generator, (x, (x + change).clip(0, self.states - 1)), rates * moves)
            generator[x, x] -= rates * moves
        return scipy.linalg.expm(generator * self.time)[starts].clip(0)

    def events(self, law: np.ndarray) -> float:
        """Of a path, roughly."""
        return float(law @ sum(self.jumps(np.arange(self.states) * 1.0, 1).values())) * self.time


def _between(rng: Rng, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def ward(rng: Rng, chance: float) -> Chain:
    size, time = _between(rng, 15, 300), _between(rng, 1, 12)

    def jumps(x: np.ndarray, k: float) -> Jumps:
        return {1: k * size + 0 * x, -1: x}

    states = int(1.2 * size + 9 * math.sqrt(size) + 20)
    return Chain(["-> X; k * size", "X -> ; X"], {"size": size}, jumps, round(size / 2), states, time)


def epidemic(rng: Rng, chance: float) -> Chain:
    """SIS, whose lower tail is a slow start or an early extinction."""
    size, r0, time = int(_between(rng, 50, 350)), rng.uniform(2, 4), rng.uniform(2, 6)

    def jumps(x: np.ndarray, k: float) -> Jumps:
        return {1: k * r0 * x * (size - x) / size, -1: x}

    reactions = ["X -> 2 X; k * r0 * X * (size - X) / size", "X -> ; X"]
    cases = math.ceil(-math.log(chance, r0)) + int(rng.integers(1, 4))
    return Chain(reactions, {"size": size, "r0": r0}, jumps, cases, size + 1, time, side=-1)


def branching(rng: Rng, chance: float) -> Chain:
    """Imported cases with chains of their own, and so a long tail."""
    births, imports, time = rng.uniform(0.5, 0.8), _between(rng, 2, 20), rng.uniform(3, 12)

    def jumps(x: np.ndarray, k: float) -> Jumps:
        return {1: births * x + k * imports, -1: x}

    reactions = ["X -> 2 X; births * X", "X -> ; X", "-> X; k * imports"]
    return Chain(reactions, {"births": births, "imports": imports}, jumps, 10, 400, time)


def bursts(rng: Rng, chance: float) -> Chain:
    """The tail is one rare firing, which nothing foretells."""
    size, time = _between(rng, 30, 150), rng.uniform(3, 12)
    rare = chance / time * rng.uniform(1.2, 2)

    def jumps(x: np.ndarray, k: float) -> Jumps:
        return {1: k * size / 10 + 0 * x, 250: rare + 0 * x, -1: x / 10}

    reactions = ["-> X; k * size / 10", "-> 250 X; rare", "X -> ; X / 10"]
    return Chain(reactions, {"size": size, "rare": rare}, jumps, round(size), 520, time)


CHAINS = (ward, epidemic, branching, bursts)
# The tail's part of each quantity, as text and with NumPy. `past` is how far X is beyond the level; w is small.
QUANTITIES: dict[str, tuple[str, Callable[[np.ndarray, float], np.ndarray]]] = {
    "smooth": ("(1 + tanh({past} / w)) / 2", lambda past, w: (1 + np.tanh(past / w)) / 2),
    "kinked": ("max({past}, 0)", lambda past, w: past.clip(0)),
    "stepped": ("if({past} > 0, 1, 0)", lambda past, w: 1.0 * (past > 0)),
    "rounded": ("round(0.5 + {past} / 2000)", lambda past, w: 1.0 * (past > 0)),
    "path": ("(peak({past}) > 0)", lambda past, w: 1.0 * (past > 0)),
    "variance": ("({past} > 0)", lambda past, w: 1.0 * (past > 0)),
}
OPTIONS = ("plain", "table", "start", "baseline", "sweep", "controls")


class Composed(NamedTuple):
    model: gpusim.Model
    observable: str
    time: float
    truth: float | np.ndarray
    error: float
    options: dict[str, object]
    kinds: tuple[str, str, str]  # the chain, the quantity and the option
    chance: float


def _scenarios(rng: Rng, chain: Chain, option: str) -> tuple[dict[str, object], list[list[tuple[float, np.ndarray]]]]:
    """Return the arguments of `estimate`, and each scenario as an even mixture of values of k and of starts."""
    start = np.array([chain.start])
    if option == "table":
        values = rng.normal(1, 0.02, 5).round(3)
        table = {"k": {"along": "trajectory", "values": np.repeat(values, rng.integers(2, 400))}}
        return {"parameters": table}, [[(k, start) for k in values]]
    if option == "start":
        import xarray

        starts = (chain.start + rng.poisson(2, rng.integers(20, 2000))).clip(max=chain.states - 1)
        return {"start": {"time": 0, "X": xarray.DataArray(starts, dims="trajectory")}}, [[(1, starts)]]
    other = 1 - chain.side * rng.uniform(0.03, 0.1)  # with less of the tail
    if option == "baseline":
        return {"baseline": {"k": other}}, [[(1, start)], [(other, start)]]
    if option == "sweep":
        return {"parameters": {"k": [1, other, 2 * other - 1]}}, [[(k, start)] for k in (1, other, 2 * other - 1)]
    return {}, [[(1, start)]]


def _attempt(
    rng: Rng, make: Callable[[Rng, float], Chain], quantity: str, option: str, wanted: float
) -> Composed | None:
    chain = make(rng, wanted)
    options, scenarios = _scenarios(rng, chain, option)
    x, (text, part) = np.arange(chain.states), QUANTITIES[quantity]

    def laws(absorbed_from: int | None = None) -> np.ndarray:
        return np.array(
            [np.mean([chain.law(k, starts, absorbed_from).mean(0) for k, starts in mix], 0) for mix in scenarios]
        )

    at_the_end = laws()
    mean = at_the_end @ x
    sigma = math.sqrt(at_the_end[0] @ (x - mean[0]) ** 2)
    beyond = np.cumsum(at_the_end[0][:: -chain.side])[:: -chain.side]
    first = int(np.argmin(np.abs(np.log(beyond.clip(1e-300) * (10 if quantity == "path" else 1) / wanted))))
    level, width = first - chain.side / 2, sigma / 10
    past = chain.side * (x - level)
    law = laws(first) if quantity == "path" else at_the_end
    chance, tail, errors = float(law[0] @ (past > 0)), law @ part(past, width), rng.uniform(2, 5)
    shift = law @ (part(past, width) * (past > 0))
    shift = shift[0] - shift[1] if option == "baseline" else shift[0]
    if not 1e-5 <= chance <= 1e-2 or shift <= 0:
        return None
    paths = 4 * errors**2 * (law[0] @ part(past, width) ** 2) / shift**2
    # Controls are tried only where the ordinary noise alone would take a plain run some seconds.
    events = chain.events(at_the_end[0]) + 100
    ordinary_paths = _MOST_EVENTS / events if option == "controls" else _between(rng, 50, 2000)
    if paths * events * len(scenarios) > _MOST_EVENTS:
        return None

    error = 2 * sigma / math.sqrt(ordinary_paths) * (math.sqrt(2) * sigma if quantity == "variance" else 1)
    size = math.sqrt(errors * error / shift) if quantity == "variance" else errors * error / shift
    observable = "X + J * " + text.format(past="(X - level)" if chain.side > 0 else "(level - X)")
    truth = mean + size * tail
    if quantity == "variance":
        truth = law @ (x + size * part(past, width)) ** 2 - truth**2
        observable, error = f"var({observable})", abs(truth[0] - sigma**2) / errors
    numbers = chain.numbers | {"k": 1, "J": size, "level": level, "w": width}
    model = gpusim.Model(chain.reactions, {"X": chain.start}, numbers)
    answer = truth if option == "sweep" else float(truth[0] - truth[1] if option == "baseline" else truth[0])
    return Composed(model, observable, chain.time, answer, error, options, (make.__name__, quantity, option), chance)


# A variance cannot be taken against a baseline.
PAIRS = [pair for pair in itertools.product(QUANTITIES, OPTIONS) if pair != ("variance", "baseline")]


def compose(seed: int, index: int) -> Composed:
    """Quantities and options take turns. The chance is drawn again only if no chain can afford it."""
    rng, (quantity, option) = np.random.default_rng([seed, index]), PAIRS[index * 8 % len(PAIRS)]
    while True:
        wanted = _between(rng, 1e-5, 1e-2)
        for _ in range(6):
            if found := _attempt(rng, CHAINS[rng.integers(len(CHAINS))], quantity, option, wanted):
                return found


def draw(seed: int, count: int) -> Iterator[Composed]:
    return (compose(seed, index) for index in range(count))
