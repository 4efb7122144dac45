"""SBML as it is published: units, reversible laws, small faults, and damaged files."""

import gzip
import json
import pickle
import time

import numpy as np
import pytest
import scipy.stats
from support import assert_distribution, assert_mean, command, how, job_of, pool, shared, spec_of

import gpusim
from gpusim import ModelError, SimulationError
from gpusim._ensemble.job import Job
from gpusim._errors import GpusimWarning

MATH = '<math xmlns="http://www.w3.org/1998/Math/MathML">{}</math>'
TEXTBOOK = f"""<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level3/version1/core" level="3" version="1">
<model id="X" substanceUnits="item">
<listOfCompartments><compartment id="cell"/></listOfCompartments>
<listOfSpecies>
<species id="X" compartment="cell" initialAmount="100" hasOnlySubstanceUnits="true"/>
<species id="E" compartment="cell" initialAmount="2" hasOnlySubstanceUnits="true"/>
</listOfSpecies>
<listOfParameters><parameter id="k" value="0.5"/></listOfParameters>
<listOfReactions><reaction id="decay" reversible="false">
<listOfReactants><speciesReference species="X" stoichiometry="1"/></listOfReactants>
<kineticLaw>{MATH.format("<apply><times/><ci>k</ci><ci>X</ci><ci>E</ci></apply>")}</kineticLaw>
</reaction></listOfReactions>
</model>
</sbml>
"""


@pytest.fixture
def load(tmp_path):
    def from_text(text, name="m.ant", **options):
        (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        return gpusim.load(tmp_path / name, **options)

    return from_text


def final(model, name, when, n=4000):
    return gpusim.simulate(model, [when], n, seed=1)[name].values.ravel()


def test_nanomolar_in_a_femtolitre_becomes_molecules(load):
    text = """
        unit substance = 1e-9 mole
        compartment cell = 1e-15; species X in cell = 0
        => X; cell * 10
    """
    model = load(text)
    assert "1e-09 mol" in model.units
    assert_distribution(final(model, "X", 10), scipy.stats.poisson(60.2214))


def test_a_scale_multiplies_amounts_and_rates(load):
    model = load("X => ; 0.5 * X; => X; 0.2; X = 1.2345", scale=1000)
    assert "1000 molecules" in model.units and (final(model, "X", 0, 1) == 1235).all()
    assert_mean(final(model, "X", 2), 400 + 835 / np.e)


def test_moles_too_many_to_count_are_refused_with_a_scale_that_works(load):
    text = "unit substance = 1e-3 mole; A + B => C; A * B; A = 1; B = 1; C = 0"
    with pytest.raises(ModelError, match=r"0\.001 mol.*scale=10000 .*scale=1\."):
        load(text)
    assert final(load(text, scale=10000), "C", 5, 100).mean() / 10000 == pytest.approx(5 / 6, abs=0.002)


def with_unit(kind, power=0):
    unit = f'<unit kind="{kind}" exponent="1" scale="{power}" multiplier="1"/>'
    definition = f'<unitDefinition id="u"><listOfUnits>{unit}</listOfUnits></unitDefinition>'
    return TEXTBOOK.replace('"item">', f'"u"><listOfUnitDefinitions>{definition}</listOfUnitDefinitions>')


def test_thousands_of_items(load):
    assert final(load(with_unit("item", 3), "m.xml"), "X", 0, 1) == 100_000


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (with_unit("gram"), "no number of molecules"),
        (with_unit("mole", -21).replace('id="E"', 'id="E" substanceUnits="item"'), "different units"),
    ],
)
def test_a_unit_that_gives_no_counts_needs_a_scale(load, text, cause):
    with pytest.raises(ModelError, match=f"{cause}.*scale="):
        load(text, "m.xml")


def limit(model, name, when):
    return gpusim.simulate(model, [when], method="deterministic")[name].item()


def test_rounding_that_nobody_asked_for_is_refused(load):
    model = load(with_unit("mole", -24), "m.xml")
    with pytest.raises(ModelError, match=r"'E' \(1\.2\).*scale=0\.602"):
        final(model, "X", 1)
    assert limit(model, "X", 1) == pytest.approx(60.2214 / np.e, rel=1e-4)


def test_a_seed_that_rounds_to_nothing_is_refused_and_the_limit_rounds_nothing(load):
    with pytest.warns(GpusimWarning, match="Rounding.*'I'"):
        model = load("S => I; S * I; S = 0.999; I = 0.001; at time >= 7: S = S / 1000", scale=100)
    with pytest.raises(ModelError, match="'I' starts with 0.1 molecules.*larger `scale`"):
        final(model, "I", 7)
    assert limit(model, "S", 7) == pytest.approx(0.1 / (1 + np.exp(7) / 999), rel=1e-4)


def test_fractions_are_refused_with_a_scale_that_works(load):
    with pytest.raises(ModelError, match=r"0\.25.*scale=100000"):
        load("X => ; X; X = 0.25")
    assert final(load("X => ; X; X = 0.25", scale=100000), "X", 0, 1) == 25000


@pytest.mark.parametrize(
    "law",
    [
        "kf * A - kr * B",
        "-kr * B + kf * A",
        "c * (kf * A - kr * B)",
        "net(kf, A, kr, B)",
        "(2 * A - 2 * B) / (kf + kr)",
    ],
)
def test_each_spelling_of_a_reversible_law_has_the_noise_of_two_reactions(load, law):
    text = f"function net(p, x, q, y) p * x - q * y end\nA -> B; {law}\nA = 100; B = 0; kf = 1; kr = 1; c = 1"
    assert_distribution(final(load(text), "B", 10), scipy.stats.binom(100, 0.5))


NET_RATE = "A -> B; 50 * tanh((A - B) / 50); A = 60; B = 40"


def test_paths_refuse_a_law_that_does_not_split(load, method):
    with pytest.raises(ModelError, match="'_J0' does not split.*net_rates=True"):
        gpusim.simulate(load(NET_RATE), [1], **how(method, 0.01))


def test_the_limit_runs_a_law_that_does_not_split_and_so_do_paths_on_request(load):
    exact = 50 + 25 * np.arcsinh(np.sinh(0.4) * np.exp(-2))
    assert limit(load(NET_RATE), "A", 1) == pytest.approx(exact, rel=1e-4)
    assert (final(load(NET_RATE, net_rates=True), "A", 20, 10) == 50).all()
    with pytest.raises(ModelError, match="net_rates"):
        gpusim.estimate(load(NET_RATE), "A", 1, 0.1)


@pytest.mark.parametrize("law", ["ln(1 + E)", "tanh(E)", "2 + sin(time)"])
def test_a_law_that_is_never_negative_needs_no_split(load, law):
    assert spec_of(load(f"-> A; {law}; species E = 2"))["imported"] == {"why_no_paths": ""}


def test_where_a_model_came_from_survives_a_copy_and_a_stored_job(load):
    model = load(NET_RATE)
    stored = json.loads(gpusim.simulate(model, [1], method="deterministic").attrs["model"])
    job = Job.from_spec(json.loads(json.dumps(job_of(model, {}, [1], "deterministic").to_spec())))
    assert job.network.written.is_imported and not job_of(pool(), {}, [1]).network.written.is_imported
    for copy in (gpusim.Model(**stored), pickle.loads(pickle.dumps(model))):
        with pytest.raises(ModelError, match="net_rates"):
            final(copy, "A", 1)


def test_a_checkpoint_from_before_models_noted_their_origin_goes_on(load, tmp_path):
    model, options = load("X => ; X; X = 10"), {"seed": 1, "checkpoint": tmp_path / "run.ckpt"}
    unmarked = gpusim.Model(**spec_of(model) | {"imported": None})
    assert gpusim.simulate(unmarked, [1], 8, **options)["X"].equals(gpusim.simulate(model, [1], 8, **options)["X"])


def test_the_clock_of_biomodel_465_does_not_freeze(method):
    model = gpusim.load(shared("biomodels/BIOMD0000000465.xml.gz"), scale=1000)
    with pytest.raises(SimulationError, match="'re68' goes on when 's21' is used up.*boundary species"):
        gpusim.simulate(model, [100], **how(method, 0.01))


DRAINED = "=> X; inflow; drain: X => Y; 1; X = 0.5; Y = 0; inflow = 0.9; dose = 0; at time >= 4: X = X + dose"


def test_a_law_that_drains_more_than_there_is_stops_the_run(load, run):
    with pytest.raises(SimulationError, match=r"'drain' goes on when 'X' is used up at t = [3-6]"):
        run(load(DRAINED, scale=4000), [8], 2, dt=0.05)


@pytest.mark.parametrize("parameters", [{"dose": 0.8}, {"inflow": 1.1, "X.initial": 0}])
def test_such_a_law_runs_while_the_ode_stays_above_zero(load, run_on_cpu, parameters):
    paths = run_on_cpu(load(DRAINED, scale=20_000), [8], 8, dt=0.002, parameters=parameters)
    assert paths["Y"].mean() / 20_000 == pytest.approx(8, rel=0.02)


def test_a_reaction_does_not_wait_for_a_catalyst_that_its_law_ignores(load):
    model = load("S + E => P + E; S; S = 100; E = 0; P = 0")
    assert_distribution(final(model, "S", 1), scipy.stats.binom(100, np.exp(-1)))


def test_initial_assignments_follow_overrides(load):
    model = load("X => ; k * X; X = 10 * ModelValue_1; ModelValue_1 = size; size = 7; k = size / 7")
    found = gpusim.simulate(model, [0, 1], 4000, parameters={"size": 14}, seed=1)["X"]
    assert (found[:, 0] == 140).all()
    assert_mean(found[:, 1], 140 * np.exp(-2))


def test_a_textbook_file_with_missing_attributes_an_unlisted_modifier_and_a_shared_id(load):
    assert_distribution(final(load(TEXTBOOK, "m.xml"), "X", 1), scipy.stats.binom(100, np.exp(-1)))


def test_a_broken_annotation_or_layout_does_not_stop_a_load(load):
    package = 'xmlns:layout="http://www.sbml.org/sbml/level3/version1/layout/version1" layout:required="false" level'
    broken = '<layout:listOfLayouts><layout:layout layout:nonsense="1"/></layout:listOfLayouts></model>'
    text = TEXTBOOK.replace("level", package, 2).replace(f"/sbml/{package}", "/sbml/level").replace("</model>", broken)
    text = text.replace("<listOfCompartments>", "<annotation><a/><a/></annotation><listOfCompartments>")
    assert load(text, "m.xml").species == ("X", "E")


def test_a_level_2_file_may_declare_a_layout_under_any_prefix(load):
    declared = (
        'xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4" layout_L2:required="false" '
        'xmlns:layout_L2="http://projects.eml.org/bcb/sbml/level2"'
    )
    text = TEXTBOOK.replace('xmlns="http://www.sbml.org/sbml/level3/version1/core" level="3" version="1"', declared)
    assert load(text.replace(' substanceUnits="item"', ""), "m.xml", scale=1).species == ("X", "E")


def test_a_sum_of_five_thousand_terms(load):
    total = MATH.format(f"<apply><plus/>{'<ci>X</ci>' * 5000}</apply>")
    rules = f'<listOfRules><assignmentRule variable="all">{total}</assignmentRule></listOfRules><listOfReactions>'
    text = TEXTBOOK.replace("<listOfReactions>", rules)
    text = text.replace("</listOfParameters>", '<parameter id="all" constant="false"/></listOfParameters>')
    assert final(load(text, "m.xml"), "all", 0, 1) == 500_000


def test_a_compartment_that_an_event_changes(load):
    model = load("compartment c = 1; species X in c = 100; X => ; X; at (time >= 1): c = 2")
    assert_mean(final(model, "X", 2), 100 * np.exp(-1.5))


def test_a_constraint_is_checked(load, run_on_cpu):
    text = "=> X; 100; X = 0; constraint: X < 200"
    assert_distribution(run_on_cpu(load(text), [1])["X"], scipy.stats.poisson(100))
    with pytest.raises(SimulationError, match="X < 200 fails.*ignore_constraints"):
        run_on_cpu(load(text), [3])
    assert_mean(run_on_cpu(load(text, ignore_constraints=True), [3])["X"], 300)


def test_all_reasons_come_in_one_message(load):
    with pytest.raises(ModelError) as caught:
        load("X => 0.5 Y; X; X = 10; Y = 0; z' = 1; z = 0; => X; delay(X, 1)")
    assert all(reason in str(caught.value) for reason in ("rate rule", "stoichiometry", "delay"))


@pytest.mark.parametrize(
    ("old", "new", "line"),
    [
        ("</listOfSpecies>", "", 14),
        ('species="X"', 'species="Y"', 10),
        ("<ci>E</ci>", "<ci>F</ci>", 10),
        ('initialAmount="100"', 'initialAmount="many"', 6),
        ('initialAmount="100"', 'initialAmount="-1"', 6),
        ('id="E"', 'id="X"', 7),
    ],
)
def test_a_damaged_file_names_its_line(load, old, new, line):
    with pytest.raises(ModelError, match=rf"line {line}\b"):
        load(TEXTBOOK.replace(old, new), "m.xml")


def test_gzip_and_bombs(load):
    assert load(gzip.compress(TEXTBOOK.encode()), "m.xml.gz").species == ("X", "E")
    with pytest.raises(ModelError, match="damaged|cut short"):
        load(gzip.compress(TEXTBOOK.encode())[:-30], "m.xml.gz")
    entities = "".join(f'<!ENTITY e{k + 1} "{f"&e{k};" * 10}">' for k in range(9))
    laughs = f'<!DOCTYPE sbml [<!ENTITY e0 "ha">{entities}]><sbml>&e9;</sbml>'
    zeros = gzip.compress(b" " * 2**24) * 600  # 10 GB
    for text, name, problem in (
        (laughs, "m.xml", "entity"),
        (zeros, "m.xml.gz", "limit"),
        (zeros, "m.net.gz", "limit"),
    ):
        began = time.process_time()
        with pytest.raises(ModelError, match=problem):
            load(text, name)
        assert time.process_time() - began < 5  # unpacking it all would take minutes


def test_the_command_takes_a_scale_and_shows_the_reading(tmp_path):
    (tmp_path / "m.ant").write_text("X => ; X; X = 0.25")
    done = command("run", tmp_path / "m.ant", "--scale", 400, "--time", 1e-9)
    assert done.returncode == 0 and "400 molecules" in done.stdout + done.stderr and "100" in done.stdout, done.stderr
