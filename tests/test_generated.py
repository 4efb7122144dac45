"""Generated models agree in law with the independent simulator, and keep identities that need no second simulator."""

import copy
import functools
import json
import re

import generated
import individuals
import numpy as np
import pytest
from support import Z, assert_mean, slow_if

import gpusim
from gpusim._expressions import ZERO, Op, combine, node
from gpusim._program.time.restaging import Restaging

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
METHODS = list(generated.STEPS)


@functools.cache
def cases():
    return generated.draw_cases(24, seed=1)


def options_for(index):
    method = METHODS[index % 3]
    return {"method": method, "dt": generated.STEPS[method]}


@pytest.mark.parametrize("index", [slow_if(index >= 3, index) for index in range(21)])
def test_a_model_agrees_with_the_independent_simulator(index):
    assert not generated.disagreements(cases()[index], METHODS[index % 3], seed=index)


@pytest.mark.parametrize("index", [slow_if(index > 21, index) for index in range(21, 24)])
@pytest.mark.slow
def test_so_do_the_kernels(cuda, index):
    assert not generated.disagreements(cases()[index], METHODS[index % 3], cuda, seed=index)


@functools.cache
def cases_with_waits():
    return generated.draw_cases(15, seed=1, strategy=generated.cases_with_waits)


@pytest.mark.parametrize("index", [slow_if(index >= 1, index) for index in range(12)])
def test_a_model_with_waits_agrees_too(index):
    assert not generated.disagreements(cases_with_waits()[index], METHODS[index % 3], seed=index)


@pytest.mark.slow
@pytest.mark.parametrize("index", [12, 14])
def test_so_do_the_kernels_with_waits(cuda, index):
    assert not generated.disagreements(cases_with_waits()[index], METHODS[index % 3], cuda, seed=index)


@functools.cache
def late_cases():
    return generated.draw_cases(12, seed=1, strategy=generated.cases_from_late_starts)


@pytest.mark.parametrize("index", [slow_if(index >= 3, index) for index in range(12)])
def test_a_model_that_goes_on_from_a_late_start_agrees_too(index):
    assert not generated.disagreements(late_cases()[index], METHODS[index % 3], seed=index)


@pytest.mark.slow
@pytest.mark.parametrize("index", [2, 9])
def test_so_do_the_kernels_from_a_late_start(cuda, index):
    assert not generated.disagreements(late_cases()[index], METHODS[index % 3], cuda, seed=index)


def a_start_forgets_its_parameters(monkeypatch):
    monkeypatch.setattr("gpusim._model.start.carried_parameters", lambda written, start: {})


def a_start_forgets_its_open_windows(monkeypatch):
    monkeypatch.setattr("gpusim._model.windows.carried_openings", lambda start, counter, window: {})


def since_start_means_the_whole_path(monkeypatch):
    monkeypatch.setattr("gpusim._model.scope._since_start", lambda part, args: part.with_args(args))


@pytest.mark.slow
@pytest.mark.parametrize(
    "fault", [a_start_forgets_its_parameters, a_start_forgets_its_open_windows, since_start_means_the_whole_path]
)
def test_the_late_starts_catch_a_planted_fault(monkeypatch, fault):
    fault(monkeypatch)
    assert generated.disagreements(late_cases()[2], METHODS[2], seed=2)


def times_differ_by_rounding(monkeypatch):
    for module in ("_model.inputs.dates", "_program.time.timeline", "_program.time.switches"):
        monkeypatch.setattr(f"gpusim.{module}.TIME_ROUNDING", 0.0)


def stages_lose_their_rounded_share(monkeypatch):
    def statements(self, stages, total, has_fired):
        share = node(Op.MIN, node(Op.RATIO, total, combine(Op.ADD, stages)), 1)
        later = [node(Op.FLOOR, stage * share + 0.5) for stage in stages[1:]]
        later = [node(Op.MIN, x, node(Op.MAX, total - combine(Op.ADD, later[:k]), 0)) for k, x in enumerate(later)]
        return [], [self.lowering.lower(x, wide=True) for x in (total - combine(Op.ADD, later), *later)]

    monkeypatch.setattr(Restaging, "statements", statements)


def those_moved_start_again(monkeypatch):
    choose = Restaging._choose

    def nobody_arrives(self, wanted, pools, seed, by_cell):
        return choose(self, wanted if by_cell or not self.by_cell else ZERO, pools, seed, by_cell)

    monkeypatch.setattr(Restaging, "_choose", nobody_arrives)


def a_state_forgets_its_firings(monkeypatch):
    monkeypatch.setattr("gpusim._ensemble.job.Job.can_keep_firings", False)
    monkeypatch.setattr("gpusim._ensemble.meanings._check_the_past", lambda job: None)  # which would refuse it


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "concerns"),
    [
        (times_differ_by_rounding, r'"every": "gap"|"t >= due"'),
        (stages_lose_their_rounded_share, r'"onset": [234].*"B": "(B - Binomial|floor)'),
        (those_moved_start_again, r'"onset": [234].*"B\[east\]"'),
        (a_state_forgets_its_firings, r'"filter"'),
    ],
)
def test_the_slice_catches_a_fault_that_is_put_back(monkeypatch, fault, concerns):
    """To save time, only the models that have the feature are run again."""
    fault(monkeypatch)
    numbered = [(index, case) for index, case in enumerate(cases()[:21]) if re.search(concerns, json.dumps(case))]
    assert any(generated.disagreements(case, METHODS[index % 3], seed=index) for index, case in numbered)


def assert_same_law(ours, theirs):
    assert max(generated.distances(ours, theirs).values()) < generated.CERTAIN


SOME = [slow_if(index > 0, index) for index in range(4)]


@pytest.mark.parametrize("index", SOME)
@pytest.mark.slow
def test_stopping_or_an_empty_filter_changes_nothing(index):
    whole, stopped, filtered = (
        generated.product_paths(cases()[index]._replace(route=route), 4000, seed, **options_for(index + 1))
        for seed, route in enumerate(["whole", "state", "filter"])
    )
    kept = [name for name in whole.keys() & stopped.keys() if "stage" in name or not name.startswith("state.")]
    assert {"A", "infected", "seen"} <= set(kept)
    assert_same_law(stopped, {name: whole[name] for name in kept})
    assert_same_law(filtered, {name: whole[name] for name in kept})


@pytest.mark.parametrize("index", SOME)
def test_a_sweeps_point_is_its_own_run(index):
    spec, times, observe, *_ = cases()[index]
    run = functools.partial(
        gpusim.simulate, gpusim.Model(**spec), times, 4000, observe=observe, **options_for(index + 1)
    )
    point, alone = run(parameters={"w": [3, 0.5]}, seed=1).sel(w=0.5), run(parameters={"w": 0.5}, seed=2)
    names = [name for name in alone.data_vars if name != "w"]
    assert_same_law(
        *({name: paths[name].values.reshape(4000, len(times), -1) for name in names} for paths in (point, alone))
    )


@pytest.mark.parametrize("index", SOME)
def test_relabelling_cells_changes_nothing(index):
    case = [case._replace(route="whole") for case in cases() if "patches" in case.spec][index]
    spec = copy.deepcopy(case.spec)
    spec["patches"].reverse()
    for matrix in [*spec["matrices"].values(), *spec["mobility"]]:
        if matrix["over"] == "patch":
            matrix["matrix"] = np.flip(matrix["matrix"]).tolist()
    found = []
    for seed, given in enumerate([case.spec, spec]):
        paths = gpusim.simulate(gpusim.Model(**given), case.times, 4000, seed=seed, **options_for(index + 1))
        found.append({x: paths[x].sel(patch=["west", "east"]).values.reshape(4000, len(case.times), -1) for x in "ABC"})
    assert_same_law(*found)


def in_another_unit(spec, factor):
    """Each time becomes `factor` times as large a number."""
    spec = json.loads(re.sub(r"\bt\b", f"(t / {factor})", json.dumps(spec)))
    spec["reactions"] = [f"{text.split(';')[0]}; ({text.split(';')[1]}) / {factor}" for text in spec["reactions"]]
    spec["parameters"]["season"]["times"] = [time * factor for time in spec["parameters"]["season"]["times"]]
    for flows in spec.get("mobility", []):
        flows["rate"] += f" / {factor}"
    for event in spec["events"]:
        for key in event.keys() & {"time", "every", "until"}:
            event[key] = f"gap * {factor}" if event[key] == "gap" else (np.array(event[key]) * factor).tolist()
    return spec


@pytest.mark.parametrize("index", SOME)
def test_the_unit_of_time_changes_nothing(index):
    case, factor, options = cases()[index + 4]._replace(route="whole", observe={}), 86_400, options_for(index + 1)
    other = case._replace(spec=in_another_unit(case.spec, factor), times=[time * factor for time in case.times])
    usual = generated.product_paths(case, 4000, 1, **options)
    found = generated.product_paths(other, 4000, 2, **options | {"dt": options["dt"] and options["dt"] * factor})
    assert_same_law(found, {name: usual[name] for name in ("A", "B", "C", "seen")})


@pytest.mark.parametrize("index", SOME)
@pytest.mark.slow
def test_a_likelihood_is_the_mean_density_over_paths_of_individuals(index):
    case = [case for case in cases() if "matrices" not in case.spec][index]
    if "incidence" in (law := case.spec["observations"]["seen"]):  # its times are uneven
        case = case._replace(spec=case.spec | {"observations": {"seen": {"law": law, "window": "previous"}}})
    one_path = individuals.simulate(case.spec, case.times, 1, index)["seen"][0, :, 0]
    paths = individuals.simulate(case.spec, case.times, 600, index + 1, reports=[{"seen": x} for x in one_path])
    densities = paths["density"].prod(axis=1)
    model, reports = gpusim.Model(**case.spec), {"time": case.times, "seen": one_path}
    fits = [gpusim.likelihood(model, reports, 2000, seed=seed, **options_for(index + 1)) for seed in range(8)]
    found = np.exp([fit.log_likelihood for fit in fits])
    assert_mean(densities, found.mean(), found.std() / np.sqrt(7))
    assert densities.mean() > Z * densities.std() / np.sqrt(600)  # so the comparison can fail
