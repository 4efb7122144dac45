"""Models as people write them, drawn at random, each with an answer that does not come from gpusim.

A truth is a closed form, a master equation, or an ODE at counts so large that noise shifts the mean by far less than
the error that is asked for. Numbers are parameters, so that the models of a family share their machine code.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.integrate
import scipy.linalg
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg
import scipy.stats

import gpusim

Rng = np.random.Generator
Derivative = Callable[[float, np.ndarray], Sequence[float]]
_SIR = ["infection: S -> I; beta * S * I / N", "I -> R; gamma * I"]
_SEEDED = {"S": "N - I0", "I": "I0"}


class Case(NamedTuple):
    model: gpusim.Model
    observable: str
    time: float
    truth: float | np.ndarray
    error: float
    sweep: dict[str, list[float]] | None = None


def _between(rng: Rng, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def _solve(derivative: Derivative, start: Sequence[float], times: Sequence[float]) -> np.ndarray:
    """Solve from each of `times` to the next, so that the solver steps over no switch."""
    state = np.array(start, float)
    for span in itertools.pairwise(times):
        state = scipy.integrate.solve_ivp(derivative, span, state, "LSODA", rtol=1e-10, atol=1e-15).y[:, -1]
    return state


def _sir(beta: float, gamma: float) -> Derivative:
    return lambda _, y: [-beta * y[0] * y[1], beta * y[0] * y[1] - gamma * y[1], gamma * y[1]]


def _affine(matrix: np.ndarray, inflow: Sequence[float], start: Sequence[float], time: float) -> np.ndarray:
    """The means of a network of first-order reactions, which close exactly."""
    whole = np.block([[matrix, np.array(inflow)[:, None]], [np.zeros((1, len(start) + 1))]])
    return (scipy.linalg.expm(whole * time) @ [*start, 1])[:-1]


def _birth_death_law(births: np.ndarray, deaths: np.ndarray, start: int, time: float) -> np.ndarray:
    generator = scipy.sparse.diags([births[:-1], -births - deaths, deaths[1:]], [-1, 0, 1], format="csc")
    return scipy.sparse.linalg.expm_multiply(generator * time, np.eye(1, len(births), start)[0])


def sweep(rng: Rng) -> Case:
    """The infectious period, or the rate, across a factor of 100."""
    r0, low, time = rng.uniform(1.5, 3), _between(rng, 0.3, 1), rng.uniform(60, 150)
    periods = [low, low * _between(rng, 3, 30), 100 * low]
    truth = np.array([_solve(_sir(r0 / d, 1 / d), [0.999, 0.001, 0], [0, time])[2] for d in periods])
    numbers = {"r0": r0, "D": 1, "N": 1e10, "I0": 1e7}
    if rng.random() < 0.5:
        model = gpusim.Model(["S -> I; r0 / D * S * I / N", "I -> R; I / D"], _SEEDED, numbers)
        return Case(model, "R / N", time, truth, _between(rng, 1e-3, 1e-2), {"D": periods})
    model = gpusim.Model(["S -> I; r0 * D * S * I / N", "I -> R; D * I"], _SEEDED, numbers)
    return Case(model, "R / N", time, truth, _between(rng, 1e-3, 1e-2), {"D": [1 / d for d in periods]})


def pulse(rng: Rng) -> Case:
    """A short burst of contacts: in a schedule, as a condition on t, or between two events."""
    start, length, time = rng.uniform(10, 100), _between(rng, 0.05, 2), rng.uniform(150, 365)
    high, low = rng.uniform(1, 3) / length, rng.uniform(0.07, 0.11)
    state = [1 - 1e-4, 1e-4, 0]
    for beta, span in ((low, [0, start]), (high, [0, length]), (low, [start + length, time])):
        state = list(_solve(_sir(beta, 0.1), state, span))
    numbers = {"gamma": 0.1, "N": 1e11, "I0": 1e7, "low": low, "high": high, "start": start, "length": length}
    form = rng.integers(3)
    if form == 0:
        schedule = {"times": [0, start, start + length], "values": [low, high, low]}
        model = gpusim.Model(_SIR, _SEEDED, numbers | {"beta": schedule})
    elif form == 1:
        model = gpusim.Model(_SIR, _SEEDED, numbers, derived={"beta": "if(start <= t < start + length, high, low)"})
    else:
        events = [
            {"time": "start", "set": {"beta": "high", "until": "t + length"}},
            {"when": "t >= until", "set": {"beta": "low"}},
        ]
        model = gpusim.Model(_SIR, _SEEDED, numbers | {"beta": low, "until": 1e9}, events=events)
    return Case(model, "R", time, 1e11 * state[2], 1e11 * state[2] * _between(rng, 4e-3, 3e-2))


def doses(rng: Rng) -> Case:
    """A dose at intervals, absorbed and then cleared."""
    gap, dose = _between(rng, 0.3, 7), round(_between(rng, 20, 1e6))
    absorb, clear, time = _between(rng, 0.3, 5) / gap, _between(rng, 0.01, 1) / gap, gap * rng.uniform(10, 200)
    ages = time - gap * np.arange(1, math.floor(time / gap) + 1)
    truth = dose * (absorb / (absorb - clear) * (np.exp(-clear * ages) - np.exp(-absorb * ages))).sum()
    numbers = {"gap": gap, "dose": dose, "absorb": absorb, "clear": clear, "due": gap}
    if rng.random() < 0.5:
        event = {"when": "t >= due", "set": {"Gut": "Gut + dose", "due": "due + gap"}}
    else:
        event = {"when": "t % gap < gap / 2", "set": {"Gut": "Gut + dose"}, "at_start": False}
    model = gpusim.Model(["Gut -> X; absorb * Gut", "X -> ; clear * X"], {}, numbers, events=[event])
    return Case(model, "X", time, truth, max(truth * _between(rng, 2e-3, 2e-2), math.sqrt(truth) / 10))


def threshold(rng: Rng) -> Case:
    """A lockdown that the cases set off, and that may be lifted after a time."""
    beta, after, time = rng.uniform(0.25, 0.4), rng.uniform(0.04, 0.1), rng.uniform(100, 200)
    level, length = _between(rng, 0.01, 0.15), rng.uniform(20, 60) if rng.random() < 0.5 else 1e6

    def crossing(_: float, y: np.ndarray) -> float:
        return y[1] - level

    crossing.terminal = True  # type: ignore[attr-defined]
    first = scipy.integrate.solve_ivp(
        _sir(beta, 0.1), [0, time], [0.999, 0.001, 0], events=crossing, rtol=1e-11, atol=1e-14
    )
    lifted = min(first.t[-1] + length, time)
    state = _solve(_sir(after, 0.1), first.y[:, -1], [first.t[-1], lifted])
    state = _solve(_sir(beta, 0.1), state, [lifted, time]) if lifted < time else state
    events = [
        {"when": "I > level * N and until < 0", "set": {"beta": "after", "until": "t + length"}},
        {"when": "t >= until and until > 0", "set": {"beta": "usual"}},
    ]
    numbers = {"beta": beta, "usual": beta, "after": after, "gamma": 0.1, "N": 1e10, "I0": 1e7, "until": -1}
    model = gpusim.Model(_SIR, _SEEDED, numbers | {"level": level, "length": length}, events=events)
    return Case(model, "R / N", time, state[2], _between(rng, 1e-3, 1e-2))


def oscillator(rng: Rng) -> Case:
    """A predator and its prey, or an epidemic with seasons and waning immunity."""
    if rng.random() < 0.6:
        birth, death, prey, time = (
            rng.uniform(0.7, 1.5),
            rng.uniform(0.5, 1.2),
            rng.uniform(1.4, 2.5),
            rng.uniform(20, 80),
        )
        truth = _solve(lambda _, y: [y[0] * (birth - y[1]), y[1] * (y[0] - death)], [prey, 1], [0, time])[0]
        reactions = ["X -> 2 X; birth * X", "X + Y -> 2 Y; X * Y / K", "Y -> ; death * Y"]
        model = gpusim.Model(reactions, {"X": round(prey * 1e9), "Y": "K"}, {"birth": birth, "death": death, "K": 1e9})
        return Case(model, "X / K", time, truth, _between(rng, 5e-3, 5e-2))
    beta, swing, period, time = (
        rng.uniform(0.3, 0.5),
        rng.uniform(0.1, 0.4),
        _between(rng, 7, 365),
        rng.uniform(200, 700),
    )

    def seasonal(t: float, y: np.ndarray) -> list[float]:
        new = beta * (1 + swing * math.cos(2 * math.pi * t / period)) * y[0] * y[1]
        return [y[2] / 60 - new, new - y[1] / 7, y[1] / 7 - y[2] / 60]

    truth = _solve(seasonal, [0.99, 0.01, 0], np.linspace(0, time, 50))[1]
    reactions = ["S -> I; beta * (1 + swing * cos(2 * pi * t / period)) * S * I / N", "I -> R; I / 7", "R -> S; R / 60"]
    model = gpusim.Model(reactions, _SEEDED, {"beta": beta, "swing": swing, "period": period, "N": 1e9, "I0": 1e7})
    return Case(model, "I / N", time, truth, truth * _between(rng, 3e-3, 3e-2))


def stiff(rng: Rng) -> Case:
    """A fast equilibrium that feeds a slow step, from tens of molecules to millions."""
    fast, slow, size, time = (
        _between(rng, 20, 300),
        rng.uniform(0.2, 1),
        round(_between(rng, 30, 1e7)),
        rng.uniform(1, 4),
    )
    back = fast * _between(rng, 0.3, 3)
    truth = _affine(np.array([[-fast, back, 0], [fast, -back - slow, 0], [0, slow, 0]]), [0] * 3, [size, 0, 0], time)[2]
    numbers = {"fast": fast, "back": back, "slow": slow}
    model = gpusim.Model(["A -> B; fast * A", "B -> A; back * B", "B -> C; slow * B"], {"A": size}, numbers)
    return Case(model, "C", time, truth, max(truth * _between(rng, 3e-3, 2e-2), math.sqrt(truth) / 15))


def rare_switch(rng: Rng) -> Case:
    """A gene that seldom comes on and then makes a great deal, with or without a steady trickle beside it."""
    on, off, burst, time = (
        _between(rng, 1e-4, 5e-3),
        _between(rng, 0.05, 1),
        _between(rng, 300, 1e4),
        rng.uniform(4, 12),
    )
    trickle = rng.choice([0, 5])
    truth = _affine(np.array([[-on - off, 0], [burst, -1]]), [on, trickle], [0, 0], time)[1]
    reactions = ["Off -> On; on * Off", "On -> Off; off * On", "-> P; burst * On + trickle", "P -> ; P"]
    model = gpusim.Model(reactions, {"Off": 1}, {"on": on, "off": off, "burst": burst, "trickle": trickle})
    return Case(model, "P", time, truth, (truth - trickle * -math.expm1(-time)) * _between(rng, 0.2, 0.8))


def outbreak(rng: Rng) -> Case:
    """SIS from a few cases that may die out, or from none, with a rare import."""
    size, r0, time = int(rng.integers(200, 1000)), rng.uniform(1.5, 4), rng.uniform(8, 15)
    cases, imports = (int(rng.integers(1, 9)), 0.0) if rng.random() < 0.65 else (0, _between(rng, 3e-4, 1e-2))
    infected = np.arange(size + 1.0)
    law = _birth_death_law((r0 * infected + imports) * (size - infected) / size, infected, cases, time)
    numbers = {"r0": r0, "imports": imports, "N": size, "I0": cases}
    model = gpusim.Model(["S -> I; (r0 * I + imports) * S / N", "I -> S; I"], _SEEDED, numbers)
    mean = law @ infected / size
    if rng.random() < 0.3:
        return Case(
            model, "I == 0", time, law[0], max(math.sqrt(law[0] * (1 - law[0])) * _between(rng, 0.03, 0.1), 1e-3)
        )
    sigma = math.sqrt(law @ (infected / size - mean) ** 2)
    return Case(model, "I / N", time, mean, sigma * _between(rng, 0.04, 0.3))


def patches(rng: Rng) -> Case:
    """An epidemic that travels among a few towns, at hops from rare to frequent."""
    count, beta, time = int(rng.integers(3, 7)), rng.uniform(0.25, 0.5), rng.uniform(20, 70)
    rates = _between(rng, 1e-3, 0.5) * rng.uniform(0.1, 1, (count, count)) * (1 - np.eye(count))
    people, moves = np.round(rng.uniform(1e10, 1e11, count)), rates - np.diag(rates.sum(1))
    cases = 1e8 * np.eye(count)[0]

    def spreading(_: float, y: np.ndarray) -> Sequence[float]:
        s, i, r = y = y.reshape(3, count)
        new = beta * s * i / (s + i + r)
        return list(np.ravel(y @ moves + [-new, new - 0.1 * i, 0.1 * i]))

    truth = 1e11 * _solve(spreading, np.ravel([people - cases, cases, 0 * cases]) / 1e11, [0, time])[count + 1]
    options = {"derived": {"N": "S + I + R"}, "patches": count, "mobility": rates}
    model = gpusim.Model(_SIR, {"S": people - cases, "I": cases}, {"beta": beta, "gamma": 0.1}, **options)
    return Case(model, "I[1]", time, truth, truth * _between(rng, 3e-3, 3e-2))


def path_quantity(rng: Rng) -> Case:
    """Peaks, their times, first passages and integrals, at large counts and at small."""
    kind = rng.integers(6)
    if kind == 4:  # the k-th arrival of a Poisson process
        rate, count = _between(rng, 1, 30), int(rng.integers(2, 12))
        model, truth = gpusim.Model(["-> X; rate"], parameters={"rate": rate, "k": count}), count / rate
        return Case(model, "min(first_time(X >= k), t)", 15 * truth, truth, truth * _between(rng, 0.02, 0.06))
    if kind == 5:  # the gambler's ruin
        ratio, top = rng.uniform(1.5, 2.5), int(rng.integers(3, 7))
        model = gpusim.Model(["X -> 2 X; X", "X -> ; ratio * X"], {"X": 1}, {"ratio": ratio, "top": top})
        truth = (ratio - 1) / (ratio**top - 1)
        return Case(model, "peak(X) >= top", 25, truth, truth * _between(rng, 0.2, 0.4))
    beta, time = rng.uniform(0.2, 0.5), rng.uniform(100, 160)
    course = scipy.integrate.solve_ivp(
        _sir(beta, 0.1), [0, time], [0.999, 0.001, 0], dense_output=True, rtol=1e-11, atol=1e-14
    )
    times = np.linspace(0, time, 400_001)
    infected = course.sol(times)[1]
    level = infected.max() * rng.uniform(0.2, 0.9)
    observable, truth = [
        ("peak(I) / N", infected.max()),
        ("time_of_peak(I)", scipy.optimize.brentq(lambda t: beta * course.sol(t)[0] - 0.1, 0, time)),
        (
            "min(first_time(I > level * N), t)",
            scipy.optimize.brentq(lambda t: course.sol(t)[1] - level, 0, times[infected.argmax()]),
        ),
        ("integral(I) / N", course.y[2, -1] / 0.1),
    ][kind]
    model = gpusim.Model(_SIR, _SEEDED, {"beta": beta, "gamma": 0.1, "N": 1e11, "I0": 1e8, "level": level})
    return Case(model, observable, time, truth, truth * _between(rng, 2e-3, 2e-2))


def probability(rng: Rng) -> Case:
    """The chance that a large count passes a level near its mean. A coarse step puts every path on one side."""
    inflow, first, second, time = _between(rng, 1e3, 1e6), rng.uniform(0.5, 2), rng.uniform(0.2, 1), rng.uniform(1, 5)
    mean = _affine(np.array([[-first, 0], [first, -second]]), [inflow, 0], [0, 0], time)[1]
    level = round(mean + rng.uniform(-1.8, 1.8) * math.sqrt(mean))
    numbers = {"inflow": inflow, "first": first, "second": second, "level": level}
    model = gpusim.Model(["-> A; inflow", "A -> B; first * A", "B -> ; second * B"], {}, numbers)
    return Case(model, "B > level", time, scipy.stats.poisson(mean).sf(level), _between(rng, 0.04, 0.1))


def _escape(size: int, time: float) -> np.ndarray:
    """The law of a gene product that drives its own making, from the lower of its two steady states."""
    x = np.arange(5.0 * size)
    return _birth_death_law(size * (0.25 + 3 * x**4 / (size**4 + x**4)) * (x < x[-1]), x, round(size / 4), time)


def second_outcome(rng: Rng) -> Case:
    """A smooth answer, but for a chance from 10⁻² to 10⁻⁶ of another: an early extinction, an escape, or a burst."""
    chance, kind, time = _between(rng, 1e-6, 1e-2), rng.integers(3), rng.uniform(8, 12)
    if kind == 0:
        size, r0 = int(rng.integers(200, 400)), rng.uniform(2, 4)
        cases, infected = round(-math.log(chance, r0)), np.arange(size + 1.0)
        law = _birth_death_law(r0 * infected * (size - infected) / size, infected, cases, time)
        model = gpusim.Model(["S -> I; r0 * S * I / N", "I -> S; I"], _SEEDED, {"r0": r0, "N": size, "I0": cases})
        observable, truth, jump = "I", law @ infected, size * (1 - 1 / r0)
    elif kind == 1:
        size = next(size for size in range(20, 400, 4) if _escape(size, time)[size:].sum() < chance)
        law = _escape(size, time)
        reactions = ["-> X; K * (0.25 + 3 * X^4 / (K^4 + X^4))", "X -> ; X"]
        model = gpusim.Model(reactions, {"X": round(size / 4)}, {"K": size})
        observable, truth, jump = "X", law @ np.arange(len(law)), 3 * size
    else:
        on, jump = chance / time, _between(rng, 300, 3e3)
        truth = _affine(np.array([[-on, 0], [jump, -1]]), [on, 50], [0, 0], time)[1]
        reactions = ["Off -> On; on * Off", "-> P; burst * On + 50", "P -> ; P"]
        model, observable = gpusim.Model(reactions, {"Off": 1}, {"on": on, "burst": jump}), "P"
    paths = _between(rng, 1e4, 5e4)  # that the second outcome alone calls for
    return Case(model, observable, time, truth, jump * (2 * math.sqrt(chance / paths) + 10 / paths))


def _wait(rng: Rng) -> tuple[str, dict[str, float], Callable[[float], float]]:
    """Its text, its parameters, and its distribution function. The mean is about 1."""
    kind, a = rng.integers(5), _between(rng, 0.7, 1.4)
    if kind == 0:
        return "a", {"a": a}, lambda x: float(x >= a)
    if kind == 1:
        return "a * Table(0, 0.6, 0.4)", {"a": a}, lambda x: 0.6 * (x >= a) + 0.4 * (x >= 2 * a)
    b = _between(rng, 1.2, 6)
    text, law = [
        ("LogNormal(log(a), 1 / b)", scipy.stats.lognorm(1 / b, scale=a)),
        ("Gamma(b, a / b)", scipy.stats.gamma(b, scale=a / b)),
        ("Weibull(b, a)", scipy.stats.weibull_min(b, scale=a)),
    ][kind - 2]
    return text, {"a": a, "b": b}, law.cdf


def _final_sizes(size: int) -> np.ndarray:
    """The law of those ever infected among `size`, from 3 cases with R0 = 2."""
    reached = np.zeros((size + 2, size + 5))  # the chance, by those infected so far and those infectious
    reached[0, 3] = 1
    for infected in range(size + 1):
        infecting = 2 * (size - infected) / (2 * (size - infected) + size)
        for infectious in range(infected + 3, 0, -1):
            reached[infected + 1, infectious + 1] += reached[infected, infectious] * infecting
            reached[infected, infectious - 1] += reached[infected, infectious] * (1 - infecting)
    return reached[:-1, 0]


def waits(rng: Rng) -> Case:
    """Independent individuals, whose means are integrals; or an outbreak, whose end no latent period changes."""
    kind, (text, values, cdf), time = rng.integers(4), _wait(rng), _between(rng, 2.2, 5)
    size, k, p = round(_between(rng, 30, 1e5)), _between(rng, 0.2, 2), rng.uniform(0.05, 0.9)

    def integral(function: Callable[[float], float]) -> float:
        kinks = [x for x in (values["a"], 2 * values["a"]) if x < time]
        return scipy.integrate.quad(function, 0, time, points=kinks, epsabs=1e-12)[0]

    if kind == 0:  # bursts after the wait, which decay
        reactions, initial = ["-> M; size", f"M -> Geometric(3) P; after {text}", "P -> ; k * P"], {}
        observable, truth = "P", 3 * size * integral(lambda x: cdf(x) * math.exp(-k * (time - x)))
    elif kind == 1:  # a cohort, a competing exit and a branch
        reactions, initial = [f"onset: E -> H (p) | R; after {text}", "E -> ; k * E"], {"E": "size"}
        through = cdf(time) * math.exp(-k * time) + k * integral(lambda x: cdf(x) * math.exp(-k * x))
        observable, truth = "firings(onset, H)", size * p * through
    elif kind == 2:  # the chance that too many wait
        size = min(size, 2000)
        law = scipy.stats.poisson(size * integral(lambda x: 1 - cdf(x)))
        reactions, initial = ["-> X; size", f"X -> ; after {text}"], {}
        values |= {"most": law.isf(_between(rng, 0.01, 0.3))}
        observable, truth = "X > most", law.sf(values["most"])
    else:  # the second moment of the final size, from the plain SIR model's jump chain
        size, time = min(size, 300), 80.0
        truth = _final_sizes(size) @ np.arange(size + 1) ** 2
        reactions = ["S -> E; 2 * S * I / size", f"E -> I; after {text}", "I -> ; I"]
        initial, observable = {"S": "size", "I": 3}, "(size - S)^2"
    model = gpusim.Model(reactions, initial, values | {"size": size, "k": k, "p": p})
    share = _between(rng, 0.02, 0.06) if kind > 1 else max(_between(rng, 1e-3, 1e-2), 0.05 / math.sqrt(truth))
    return Case(model, observable, time, truth, share * truth)


FAMILIES: dict[str, Callable[[Rng], Case]] = {
    family.__name__.replace("_", " "): family
    for family in (
        sweep,
        pulse,
        doses,
        threshold,
        oscillator,
        stiff,
        rare_switch,
        outbreak,
        patches,
        path_quantity,
        probability,
        second_outcome,
        waits,
    )
}


def draw(family: str, seed: int, count: int) -> Iterator[Case]:
    for index in range(count):
        yield FAMILIES[family](np.random.default_rng([seed, list(FAMILIES).index(family), index]))
