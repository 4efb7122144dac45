"""Small models that mix the features of the language, and their comparison in law with `individuals.py`."""

import json
import re
import warnings
from typing import NamedTuple

import hypothesis
import individuals
import numpy as np
from hypothesis import strategies as st

import gpusim

STEPS = {"gillespie": None, "binomial": 0.002, "binomial2": 0.01}  # whose bias is far below the noise of a comparison
SUSPECT, CERTAIN = 3.6, 4.5  # standard errors, in a first comparison and in a fresh one with ten times the paths


class Case(NamedTuple):
    spec: dict
    times: list
    observe: dict
    route: str  # "whole", or how the run is stopped and goes on: by a "state" or a "filter"
    stop_after: int = 1  # outputs
    start: dict | None = None  # written by hand
    overridden: tuple = ()  # the model has other values for these parameters, and only the first run is given the right


def some(draw, options, least=0, most=3):
    return draw(st.lists(st.sampled_from(options), min_size=least, max_size=most, unique_by=str))


@st.composite
def events(draw, has_patches, gap):
    at = draw(st.sampled_from([0.3, 0.5, gap * 2, 0.75]))
    everywhere = [
        {"time": "gap", "every": "gap", "set": {"C": "C + 1"}},
        {"time": at, "set": {"B": "B - Binomial(B, 0.5)"}},
        {"time": at, "set": {"B": "floor(B / 2)"}},
        {"time": [0, at], "let": {"m": "Binomial(A, 0.4)"}, "set": {"A": "A - m", "B": "B + m"}},
        {"time": 0, "every": 0.35, "until": 0.7, "set": {"w": "Gamma(2, 0.5)"}},
        {"time": at, "set": {"w": "w * LogNormal(0, 0.5)", "A": "A + Poisson(1)"}},
        {"time": at, "snapshot": True, "set": {"C": "B"}},
        {"when": "C >= 2", "set": {"w": "w / 2"}},
        {"when": "sum(B) <= 1", "at_start": False, "set": {"A": "A + 1"}},
        {"when": "t >= due", "set": {"A": "A + 1", "due": "due + gap"}},
        {"when": "sum(firings(onset)) >= 2 and t >= 0.4", "snapshot": True, "set": {"C": "C + A"}},
        {"when": "peak(sum(C)) > 3", "set": {"k": "k * 2"}},
    ]
    between_patches = [
        {"time": at, "set": {"B[west]": "0", "B[east]": "B + B[west]"}},
        {"time": at, "let": {"m": "Binomial(B[east], 0.7)"}, "set": {"B[east]": "B - m", "B[west]": "B + m + 1"}},
        {"time": at, "set": {"w[east]": "3"}},
    ]
    chosen = some(draw, everywhere, 1) + (some(draw, between_patches, 0, 1) if has_patches else [])
    family = draw(st.sampled_from(["none"] * 5 + ["timed", "timed", "conditional"]))
    if family == "timed":
        places = ["A[west]", "A[east]"] if has_patches else ["A"]
        chosen += [
            {"time": gap * (k // 2 + 1), "set": {places[k % len(places)]: f"A + Binomial({k}, 0.2)"}} for k in range(5)
        ]
    elif family == "conditional":
        snapshot = draw(st.booleans())
        chosen += [
            {"when": f"sum(C) > {k}", "snapshot": snapshot, "set": {"z": f"z / 2 + {k} + sum(B)"}} for k in range(32)
        ]
    return draw(st.permutations(chosen)) if len(chosen) < 10 else chosen


@st.composite
def cases(draw):
    rate = st.sampled_from([0.5, 1, 1.5, 2])
    layout = draw(st.sampled_from(["patches", "mixed", "mixed", "strata", "patches", "both"]))
    has_patches, gap = layout in ("patches", "both"), draw(st.sampled_from([1 / 12, 0.1, 1 / 7]))
    count = st.integers(1, 2) if layout == "both" else st.integers(2, 4)
    forcing = draw(st.sampled_from(["season", "1", "(1 + sin(3 * t) / 2)", "(1 + (t >= 0.6))"]))
    season = {"times": [0, 0.4, 0.9], "values": [1, 2, 0.5], "interpolation": draw(st.sampled_from(["step", "linear"]))}
    spec = {
        "initial": {"A": draw(count), "B": draw(st.one_of(count, st.just("1 + Binomial(3, 0.5)")))},
        "parameters": {"k": draw(rate), "w": 1, "z": 0, "gap": gap, "due": gap * 3, "season": season},
        "derived": {"N": "A + B + C"},
        "stages": {"onset": draw(st.sampled_from([2, 3, 1, 4]))},
        "species": ["A", "B", "C"],
    }
    force = "B / N"
    if has_patches:
        spec["patches"] = ["west", "east"]
        spec["initial"]["A"] = {"west": draw(count), "east": draw(count)}
    if layout in ("strata", "both"):
        spec["strata"] = {"age": ["young", "old"]}
        spec["parameters"]["k"] = {"young": draw(rate), "old": draw(rate)}
    if layout != "mixed":
        over = draw(st.sampled_from([*["patch"] * has_patches, *spec.get("strata", [])]))
        spec["matrices"] = {"M": {"matrix": [[1, draw(rate)], [0, 0.5]], "over": over}}
        force = draw(st.sampled_from(["(M @ (B / N))", "(B @ M) / 4", force, f"mean(B, {over}) / 2"]))
        flows = {"matrix": [[0, draw(rate)], [0.5, 0]], "over": over, "rate": draw(st.sampled_from(["1", "season"]))}
        spec["mobility"] = some(draw, [flows | {"species": ["B"]}, flows | {"species": ["A", "C"]}], 0, 2)
    others = [
        "C -> A; C",
        "B -> ; 0.5 * B",
        "-> A; 1",
        "2 C -> B; C * (C - 1) / 4",
        "A + C -> C; A * C / 8",
        "C -> ; 1",
    ]
    spec["reactions"] = [f"infection: A -> B; k * w * {forcing} * A * {force}", f"onset: B -> C; {draw(rate)} * B"]
    spec["reactions"] += some(draw, others, 0, 2)
    spec["events"] = draw(events(has_patches, gap))
    laws = ["Poisson(0.5 * incidence(onset) + 0.1)", "NegativeBinomial(1 + sum(B), 2)", "Binomial(N, 0.3)"]
    spec["observations"] = {"seen": draw(st.sampled_from(laws))}
    quantities = ["peak(sum(B))", "integral(B)", "min(first_time(sum(C) >= 2), t)", "time_of_peak(sum(A))", "max(C)"]
    quantities = [text for text in some(draw, quantities, 0, 2) if layout != "mixed" or text != "max(C)"]
    observe = {f"q{k}": text for k, text in enumerate([*quantities, "z", "w"])} | {"infected": "firings(infection)"}
    steps = sorted(draw(st.sets(st.integers(2, round(1.1 / gap)), min_size=2, max_size=3)))
    if "incidence" in spec["observations"]["seen"]:  # with no window, a long first interval is refused
        steps = np.sort(np.diff(steps, prepend=0)).cumsum().tolist()
    route = draw(st.sampled_from(["whole", "filter", "whole", "state", "whole"]))
    return Case(spec, [k / round(1 / gap) for k in steps], observe, route)


@st.composite
def cases_with_waits(draw):
    """The onset is a wait or has a branch, and other waits and bursts may join it."""
    spec, times, observe, route, *_ = draw(cases())
    waits = ["0.45", "LogNormal(-1, 0.5)", "Gamma(2.5, 0.2 * w)", "Weibull(2, 0.5 / k)", "0.1 + Exponential(0.3)"]
    waits += [
        "0.25 * Table(0.1, 0.5, 0.4)",
        "0.2 * (Table(0.5, 0.5) + Uniform(0, 1))",
        "Beta(2, 3)",
        "0.1 * Poisson(3)",
    ]
    waits += ["0.2 + 0.1 * season"]
    arms = ["C (0.6) | A", "C (1 / (1 + w)) | Geometric(1) C + A", "C (0.5) | B (0.2) | (0.3)", "2 C (0.1) | C"]
    timing = draw(st.sampled_from([*(f"after {wait}" for wait in waits), "2 * B"]))
    spec["reactions"][1] = f"onset: B -> {draw(st.sampled_from(arms))}; {timing}"
    if "after" in timing or "| B" in spec["reactions"][1]:
        del spec["stages"]
    others = [
        "C -> A; after 0.35",
        "C -> ; after Uniform(0.1, 0.8)",
        "-> Poisson(2) B; 0.7",
        "-> Table(0.5, 0, 0.5) A; 1",
    ]
    others += ["B -> A; after LogNormal(-0.5, 0.3)", "A + B -> A; A * B / 4"] * ("stages" not in spec)
    spec["reactions"] += some(draw, others, 0, 2)
    return Case(spec, times, observe | {"arm": "firings(onset, C)"}, route)


def later_by(spec, delay):
    """The same model, with all that it does at set times put off."""
    spec = json.loads(re.sub(r"\bt >= ([\d.]+)", lambda found: f"t >= {delay + float(found[1])}", json.dumps(spec)))
    parameters = spec["parameters"]
    parameters["due"] += delay
    parameters["season"]["times"] = [0, *(delay + time for time in parameters["season"]["times"])]
    parameters["season"]["values"].insert(0, 7)  # which no run may use
    for event in spec["events"]:
        for key in event.keys() & {"time", "until"}:
            event[key] = f"{delay} + gap" if event[key] == "gap" else (delay + np.array(event[key])).tolist()
    return spec


@st.composite
def cases_from_late_starts(draw):
    """These have windows, path quantities since each start, overrides that a start carries, and ranked events."""
    spec, _, observe, *_ = draw(st.one_of(cases(), cases(), cases_with_waits()))
    begin = draw(st.sampled_from([100, 7.3, 2020]))
    spec = later_by(spec, begin)
    start = {"time": begin, "A": spec["initial"]["A"], "B": draw(st.integers(2, 3)), "C": draw(st.integers(0, 1))}

    # A state carries the windows that a run at the same pace needs, so only a whole run may skip an output.
    route = draw(st.sampled_from(["state", "filter", "whole", "state", "filter"]))
    pace = draw(st.sampled_from([0.2, 0.25, 1 / 7]))
    steps = [1, 4, 5] if route == "whole" else [1, 2, 3, 4]
    windows = some(draw, [2.5 * pace, "previous", 0.5 * pace, 3 * pace, pace], 2, 2)
    laws = ["Binomial(incidence(onset), 0.9)", "Poisson(3 * sum(incidence(onset) + incidence(infection)))"]
    spec["observations"] = {
        name: {"law": law, "window": window} for name, law, window in zip(["seen", "all"], laws, windows, strict=True)
    }

    followed = ["peak(sum(B))", "integral(B)", "min(first_time(sum(C) >= 2), t)", "time_of_peak(sum(B))"]
    for number, text in enumerate(some(draw, followed, 1, 2)):
        observe |= {f"whole{number}": text, f"recent{number}": f"since_start({text})"}
    observe["recent_firings"] = "since_start(firings(onset))"

    for event in spec["events"]:
        if "when" in event and draw(st.booleans()):
            event["persistent"] = False
        if "matrices" not in spec and len(spec["events"]) < 10 and draw(st.booleans()):
            event["priority"] = draw(st.sampled_from([1, 2, "B"]))
    overridden = some(draw, ["k", "season", "w"], 1)
    return Case(spec, [begin + pace * step for step in steps], observe, route, 2, start, tuple(overridden))


def draw_cases(count, seed, strategy=cases):
    """All different. Hypothesis begins with its simplest, and varies each a little, so most are passed over."""
    found = {}

    @hypothesis.seed(seed)
    @hypothesis.settings(max_examples=8 * count, database=None, deadline=None, phases=["generate"])
    @hypothesis.given(strategy())
    def keep(case):
        found[json.dumps(case)] = case

    keep()
    everything = list(found.values())
    return [everything[index] for index in np.random.default_rng(seed).permutation(len(everything))[:count]]


def product_paths(case, n, seed, **options):
    """Each quantity as (path, time, cell), at the times after any stop."""
    parameters = case.spec["parameters"]
    model = gpusim.Model(**case.spec | {"parameters": parameters | dict.fromkeys(case.overridden, 5)})
    times, observe = case.times, case.observe
    options |= {"seed": seed, "threads": 1, "progress": False}
    beginning = {"start": case.start, "parameters": {name: parameters[name] for name in case.overridden}}
    if case.route != "whole":
        earlier, times = times[: case.stop_after], times[case.stop_after :]
        if case.route == "state":
            state = gpusim.simulate(model, earlier, n, observe=observe, **beginning, **options).isel(time=-1)
        else:  # a report that is a gap tells the filter nothing, and nobody has asked for the firings so far
            followed = {name: text for name, text in observe.items() if "firings" not in text}
            axes = individuals.Definition(case.spec).axes
            blank = {"time": earlier, "seen": np.nan} | {axis: labels[0] for axis, labels in axes.items()}
            state = gpusim.likelihood(model, blank, n, observe=followed, **beginning, **options).state
        beginning = {"start": state}
    paths = gpusim.simulate(model, times, n, observe=observe, **beginning, **options)
    return {
        name: paths[name].values.reshape(n, len(times), -1)
        for name in paths.variables
        if paths[name].ndim > 1 and "time" in paths[name].dims
    }


def independent_paths(case, n, seed):
    stop = 0 if case.route == "whole" else case.stop_after
    gaps = stop if case.route == "filter" else 0
    return individuals.simulate(case.spec, case.times, n, seed, case.observe, case.start, restart_after=stop, gaps=gaps)


def distances(ours, theirs):
    """In standard errors, for each quantity: the largest gap in a mean, a variance or a share below the mean."""
    found = {}
    for name, reference in theirs.items():
        samples = [np.asarray(ours[name], float), reference[:, -ours[name].shape[1] :]]
        assert samples[0].shape[1:] == samples[1].shape[1:], name
        is_unknown = np.isnan(samples[0]).all(axis=0) & np.isnan(samples[1]).all(axis=0)  # to both alike
        samples = [np.where(is_unknown, 0, x) for x in samples]
        centre = np.concatenate(samples).mean(axis=0)
        sides = [np.stack([x, np.abs(x - centre), x < centre * 0.97], axis=1) for x in samples]
        error = np.concatenate(sides).std(axis=0) * np.sqrt(sum(1 / len(x) for x in samples))
        gaps = np.abs(sides[0].mean(axis=0) - sides[1].mean(axis=0)) / (error + 1e-7)
        found[name] = np.nan_to_num(gaps, nan=np.inf).max()  # a window that could not be counted gives NaN
    return found


def disagreements(case, method, backend="cpu", seed=0, paths=150):
    """The quantities whose laws differ. A suspicion is tested again, with more paths and new seeds."""
    suspects = None
    for round_, (n, limit) in enumerate([(paths, SUSPECT), (10 * paths, CERTAIN)]):
        with warnings.catch_warnings(action="ignore"):
            dt = STEPS[method] and STEPS[method] / (1 + 3 * round_)
            ours = product_paths(
                case, (1000 if backend == "cpu" else 100) + n, 2 * seed + round_, method=method, dt=dt, backend=backend
            )
        found = distances(ours, independent_paths(case, n, 2 * seed + round_))
        suspects = {name: round(float(z), 1) for name, z in found.items() if z > limit and name in (suspects or found)}
        if not suspects:
            break
    return suspects
