"""SBML as it is published: units, reversible laws, small faults, and damaged files."""

import gzip
import time

import numpy as np
import pytest
import scipy.stats
from support import assert_distribution, assert_mean, command

import gpusim
from gpusim import ModelError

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


def test_whole_numbers_of_moles_are_counts_with_a_warning(load):
    with pytest.warns(UserWarning, match="scale"):
        model = load(TEXTBOOK.replace('"item"', '"mole"'), "m.xml")
    assert model.units.startswith("counts") and (final(model, "X", 0, 1) == 100).all()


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


def test_a_law_that_does_not_split_keeps_its_drift_and_warns(load):
    with pytest.warns(UserWarning, match="too little noise"):
        model = load("A -> B; ln(A / B); A = 20; B = 180")
    assert (final(model, "A", 500, 10) == 100).all()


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


def test_a_constraint_warns(load):
    with pytest.warns(UserWarning, match="constraints"):
        load("X => ; X; X = 10; constraint: X < 100")


def test_all_reasons_come_in_one_message(load):
    with pytest.raises(ModelError) as caught:
        load("X => 0.5 Y; X; X = 10; Y = 0; z' = 1; z = 0; at 2 after (time > 1), persistent = false: X = 0")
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
