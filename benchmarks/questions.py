"""Questions beyond a mean at a fixed time, drawn at random, each with an answer from the chain's own generator."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg
import scipy.stats

import gpusim

Rng = np.random.Generator
Counts = tuple[int, ...]
Jump = tuple[Counts, Callable[..., float]]  # a change, and its rate from the counts


class Question(NamedTuple):
    model: gpusim.Model
    observable: str
    time: float | str
    truth: float | np.ndarray
    error: float
    options: dict[str, object] = {}
    is_relative: bool = False


class Chain:
    """The states that can be reached from `start`. One for which `stops` holds is never left."""

    def __init__(self, start: Counts, jumps: Sequence[Jump], stops: Callable[..., bool] = lambda *_: False) -> None:
        numbers, entries = {start: 0}, []
        states = [start]
        for state in states:
            for change, rate_of in () if stops(*state) else jumps:
                if (rate := rate_of(*state)) > 0:
                    after = tuple(map(sum, zip(state, change, strict=True)))
                    if after not in numbers:
                        numbers[after] = len(states)
                        states.append(after)
                    entries.append((numbers[state], numbers[after], rate))
        rows, columns, rates = zip(*entries, strict=True)
        self.counts = np.array(states).T
        self.rates = scipy.sparse.csr_array((rates, (rows, columns)), shape=(len(states),) * 2)
        self.leaving = self.rates.sum(axis=1)
        self.generator = (self.rates - scipy.sparse.diags_array(self.leaving)).tocsc()

    def law(self, time: float) -> np.ndarray:
        """By uniformisation, which only adds, and so is good for the rarest state too."""
        pace = self.leaving.max()
        step = (self.rates + scipy.sparse.diags_array(pace - self.leaving)).T.tocsr() / pace
        law, now = np.zeros(len(self.leaving)), np.eye(1, len(self.leaving))[0]
        most = pace * time + 15 * math.sqrt(pace * time) + 100
        for weight in scipy.stats.poisson.pmf(np.arange(most), pace * time):
            law, now = law + weight * now, step @ now
        return law

    def visits(self) -> np.ndarray:
        """The mean time in each state that is left again."""
        moving, times = self.leaving > 0, np.zeros(len(self.leaving))
        times[moving] = scipy.sparse.linalg.spsolve(-self.generator[moving][:, moving].T, np.eye(1, moving.sum())[0])
        return times

    def final_law(self) -> np.ndarray:
        return (self.rates.T @ self.visits()) * (self.leaving == 0)

    def long_run(self) -> np.ndarray:
        """Among the states that are left again, and so given survival if there are others."""
        moving, law = self.leaving > 0, np.zeros(len(self.leaving))
        vector = scipy.sparse.linalg.eigs(self.generator[moving][:, moving].T, 1, sigma=1e-9)[1][:, 0].real
        law[moving] = vector / vector.sum()
        return law


def _between(rng: Rng, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def _sis(
    size: int, beta: float, first: int, stops: Callable[..., bool] = lambda _: False
) -> tuple[gpusim.Model, Chain]:
    numbers = {"N": size, "beta": beta, "first": first}
    model = gpusim.Model(["S -> I; beta * S * I / N", "I -> S; I"], {"S": "N - first", "I": "first"}, numbers)
    return model, Chain((first,), [((1,), lambda i: beta * i * (size - i) / size), ((-1,), lambda i: i)], stops)


def _sir(
    size: int, beta: float, first: int, stops: Callable[..., bool] = lambda *_: False
) -> tuple[gpusim.Model, Chain]:
    numbers = {"N": size, "beta": beta, "first": first}
    model = gpusim.Model(["S -> I; beta * S * I / N", "I -> R; I"], {"S": "N - first", "I": "first"}, numbers)
    jumps = [((-1, 1), lambda s, i: beta * s * i / size), ((0, -1), lambda s, i: i)]
    return model, Chain((size - first, first), jumps, stops)


def _gene(on: float, off: float, make: float) -> tuple[gpusim.Model, Chain]:
    reactions = ["Off -> On; on * Off", "On -> Off; off * On", "-> M; make * On", "M -> ; M"]
    jumps = [((1, 0), lambda g, m: on * (1 - g)), ((-1, 0), lambda g, m: off * g)]
    jumps += [((0, 1), lambda g, m: make * g * (m < 3 * make + 40)), ((0, -1), lambda g, m: m)]
    return gpusim.Model(reactions, {"Off": 1}, {"on": on, "off": off, "make": make}), Chain((0, 0), jumps)


def _varied(rng: Rng, name: str, value: float, truth: Callable[[float], float]) -> tuple[np.ndarray, dict[str, object]]:
    """As it is, along a sweep, or against a baseline."""
    other, form = value * rng.uniform(0.7, 0.9), rng.integers(3)
    if form == 1:
        return np.array([truth(other), truth(value)]), {"parameters": {name: [other, value]}}
    return (
        (np.array(truth(value) - truth(other)), {"baseline": {name: other}}) if form else (np.array(truth(value)), {})
    )


def _moments(law: np.ndarray, values: np.ndarray) -> tuple[float, float]:
    mean = law @ values / law.sum()
    return float(mean), float(law @ (values - mean) ** 2 / law.sum())


def first_passage(rng: Rng) -> Question:
    """The time until extinction, or until a level, or the size of an outbreak."""
    size, beta, form = round(_between(rng, 20, 60)), rng.uniform(0.8, 1.5), rng.integers(3)
    first, level = int(rng.integers(1, size // 3)), size // 2

    def truth(beta: float) -> float:
        if form == 2:
            chain = _sir(size, beta, first)[1]
            return float(chain.final_law() @ (size - chain.counts[0]))
        return float(_sis(size, beta, first, lambda i: form == 1 and i >= level)[1].visits().sum())

    text = ("first_time(I == 0)", f"min(first_time(I == 0), first_time(I >= {level}))", "R")[form]
    truths, options = _varied(rng, "beta", beta, truth)
    model = (_sir if form == 2 else _sis)(size, beta, first)[0]
    return Question(model, text, math.inf, truths, truth(beta) * _between(rng, 0.004, 0.02), options)


def long_run(rng: Rng) -> Question:
    """A bursting gene's mean, Fano factor, tail or mean while it is on."""
    on, off, make, form = _between(rng, 0.02, 1), _between(rng, 0.1, 2), _between(rng, 5, 60), rng.integers(4)
    level = round(make * 0.8)

    def truth(make: float) -> float:
        chain = _gene(on, off, make)[1]
        law, (is_on, counts) = chain.long_run(), chain.counts
        mean, variance = _moments(law, counts)
        return (mean, variance / mean, law @ (counts > level), _moments(law * is_on, counts)[0])[form]

    text = ("M", "var(M) / expected(M)", f"M > {level}", "expected(M | On == 1)")[form]
    truths, options = _varied(rng, "make", make, truth)
    error = max(truth(make), 0.03) * _between(rng, 0.004, 0.02)
    return Question(_gene(on, off, make)[0], text, "steady", truths, error, options)


def survival(rng: Rng) -> Question:
    """The quasi-stationary mean or variance of SIS, below the threshold or above it."""
    size, beta, is_mean = round(_between(rng, 30, 200)), rng.uniform(0.6, 1.8), rng.random() < 0.6

    def truth(beta: float) -> float:
        chain = _sis(size, beta, 5)[1]
        return _moments(chain.long_run(), chain.counts[0])[not is_mean]

    truths, options = _varied(rng, "beta", beta, truth)
    text, error = "expected(I | I > 0)" if is_mean else "var(I | I > 0)", _between(rng, 0.01, 0.03) * (2 - is_mean)
    return Question(_sis(size, beta, 5)[0], text, "steady", truths, truth(beta) * error, options)


def ratio(rng: Rng) -> Question:
    """At a fixed time: a ratio, a coefficient of variation, a correlation, or a mean given that it took off."""
    size, beta, time, form = round(_between(rng, 40, 200)), rng.uniform(1.5, 3), rng.uniform(2, 6), rng.integers(4)
    level = size // 10

    def truth(beta: float) -> float:
        chain = _sir(size, beta, 2)[1]
        law, ill, over = chain.law(time), chain.counts[1], size - chain.counts.sum(axis=0)
        (ill_mean, ill_variance), (mean, variance) = _moments(law, ill), _moments(law, over)
        correlation = (law @ (ill * over) - ill_mean * mean) / math.sqrt(ill_variance * variance)
        return (ill_mean / mean, math.sqrt(variance) / mean, correlation, _moments(law * (over > level), over)[0])[form]

    texts = ["expected(I) / expected(R)", "sqrt(var(R)) / expected(R)"]
    texts += ["(expected(I * R) - expected(I) * expected(R)) / sqrt(var(I) * var(R))", f"expected(R | R > {level})"]
    truths, options = _varied(rng, "beta", beta, truth)
    error = max(abs(truth(beta)), 0.3) * _between(rng, 0.002, 0.01)
    return Question(_sir(size, beta, 2)[0], texts[form], time, truths, error, options)


def quantile(rng: Rng) -> Question:
    """Of a large count, of a time until extinction, or of a final size given that it took off."""
    level, form = float(rng.choice([0.05, 0.25, 0.5, 0.9, 0.95, 0.99])), rng.integers(3)
    if form == 0:
        rate, time = _between(rng, 100, 1e5), rng.uniform(0.5, 3)
        model = gpusim.Model(["-> X; rate", "X -> ; X"], {"X": 0}, {"rate": rate})
        truths, options = _varied(rng, "rate", rate, lambda k: scipy.stats.poisson.ppf(level, -k * math.expm1(-time)))
        return Question(model, f"quantile(X, {level})", time, truths, 2.5 + math.sqrt(rate) * 0.03, options)
    if form == 1:
        size, beta = round(_between(rng, 20, 50)), rng.uniform(0.6, 1.2)

        def time_at(beta: float) -> float:
            chain = _sis(size, beta, 8)[1]
            return scipy.optimize.brentq(lambda t: chain.law(t) @ (chain.counts[0] == 0) - level, 0.01, 150, xtol=1e-5)

        truths, options = _varied(rng, "beta", beta, time_at)
        text, error = f"quantile(first_time(I == 0), {level})", time_at(beta) * _between(rng, 0.015, 0.04)
        return Question(_sis(size, beta, 8)[0], text, math.inf, truths, error, options)
    size, beta = round(_between(rng, 80, 200)), rng.uniform(1.5, 2.5)

    def size_at(beta: float) -> float:
        chain = _sir(size, beta, 1)[1]
        law = np.bincount(size - chain.counts[0], chain.final_law()) * (np.arange(size + 1) > 20)
        return float(np.searchsorted(law.cumsum(), level * law.sum()))

    truths, options = _varied(rng, "beta", beta, size_at)
    return Question(_sir(size, beta, 1)[0], f"quantile(R | R > 20, {level})", math.inf, truths, 3, options)


def _rare(rng: Rng, chance_at: Callable[[int], float], first: int) -> tuple[int, float]:
    """The first level whose chance is below one that is drawn between 10⁻⁵ and 10⁻¹²."""
    wanted, level = 10 ** -rng.uniform(5, 12), first
    while (chance := chance_at(level)) > wanted:
        level += 1
    return level, chance


def _asked(model: gpusim.Model, text: str, time: float, chance: float, level: int) -> Question:
    return Question(model, text.format(level), time, chance, 0.2, is_relative=True)


def rare_level(rng: Rng) -> Question:
    """An outbreak that should have died out reaches a high peak."""
    size, beta, first = round(_between(rng, 100, 300)), rng.uniform(0.5, 1), int(rng.integers(1, 4))
    build = _sir if rng.random() < 0.5 else _sis

    def chance_at(level: int) -> float:
        chain = build(size, beta, first, lambda *counts: counts[-1] >= level)[1]
        return float(chain.final_law() @ (chain.counts[-1] >= level))

    level, chance = _rare(rng, chance_at, 10)
    return _asked(build(size, beta, first)[0], "peak(I) >= {}", math.inf, chance, level)


def rare_at_a_time(rng: Rng) -> Question:
    """A count is far above its mean at one moment, or far below."""
    rate, time, is_high = _between(rng, 40, 150), rng.uniform(1.5, 6), rng.random() < 0.6
    law = scipy.stats.poisson(-rate * math.expm1(-time))
    level, chance = _rare(rng, law.sf if is_high else lambda k: law.cdf(-k), -round(rate))
    model = gpusim.Model(["-> X; rate", "X -> ; X"], {"X": 0}, {"rate": rate})
    return _asked(model, "X > {}" if is_high else "X <= {}", time, chance, abs(level))


def rare_by_two_routes(rng: Rng) -> Question:
    """Either of two pools overflows, a slow one or a quick one, with about the same chance."""
    rates, pace, time = (_between(rng, 3, 20), _between(rng, 3, 20)), _between(rng, 1, 4), rng.uniform(2, 5)
    is_ever = rng.random() < 0.5

    def chance_of(rate: float, pace: float, level: int) -> float:
        if not is_ever:
            return float(scipy.stats.poisson.sf(level - 1, -rate * math.expm1(-pace * time)))
        chain = Chain((0,), [((1,), lambda x: pace * rate), ((-1,), lambda x: pace * x)], lambda x: x >= level)
        return float(chain.law(time)[-1])

    level, chance = _rare(rng, lambda k: chance_of(rates[0], 1, k), 5)
    other = next(k for k in range(5, 200) if chance_of(rates[1], pace, k) < 2 * chance)
    second = chance_of(rates[1], pace, other)
    reactions = ["-> X; a", "X -> ; X", "-> Y; pace * b", "Y -> ; pace * Y"]
    model = gpusim.Model(reactions, {"X": 0, "Y": 0}, {"a": rates[0], "b": rates[1], "pace": pace})
    text = f"peak(X) >= {{}} or peak(Y) >= {other}" if is_ever else f"X >= {{}} or Y >= {other}"
    return _asked(model, text, time, chance + second - chance * second, level)


def rare_by_another_species(rng: Rng) -> Question:
    """A protein gets far above its mean, which takes an excess of its messenger first."""
    make, burst, decay, time = _between(rng, 1, 5), _between(rng, 1, 3), _between(rng, 0.3, 1), rng.uniform(2, 5)
    jumps = [((1, 0), lambda m, p: make * (m < 50)), ((-1, 0), lambda m, p: m)]
    jumps += [((0, 1), lambda m, p: burst * m * (p < 260)), ((0, -1), lambda m, p: decay * p)]
    chain = Chain((0, 0), jumps)
    law = chain.law(time)
    level, chance = _rare(rng, lambda k: float(law @ (chain.counts[1] >= k)), 5)
    reactions = ["-> M; make", "M -> ; M", "-> P; burst * M", "P -> ; decay * P"]
    model = gpusim.Model(reactions, {"M": 0, "P": 0}, {"make": make, "burst": burst, "decay": decay})
    return _asked(model, "P >= {}", time, chance, level)


_RARE = rare_level, rare_at_a_time, rare_by_two_routes, rare_by_another_species
FAMILIES: dict[str, Callable[[Rng], Question]] = {
    family.__name__.replace("_", " "): family for family in (first_passage, long_run, survival, ratio, quantile, *_RARE)
}


def draw(family: str, seed: int, index: int) -> Question:
    return FAMILIES[family](np.random.default_rng([seed, list(FAMILIES).index(family), index]))
