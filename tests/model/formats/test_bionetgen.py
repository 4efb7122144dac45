"""BioNetGen's networks."""

import math

import pytest
from support import assert_mean

import gpusim

NET = """begin parameters
    1 k 3
    2 K 10
    3 Total asinh(0.75)
end parameters
begin species
    1 S() 10
    2 E() 2
    3 P() 0
end species
begin reactions
    1 1,2 1,2,3 {law}
end reactions
begin groups
    1 Total 1,3
end groups
"""
FREE = (10 - 10 - 2 + math.sqrt(2**2 + 4 * 10 * 10)) / 2  # the substrate that is not bound


@pytest.mark.parametrize(
    ("law", "rate"),
    [("2*Sat k K", 2 * 3 * 10 * 2 / 20), ("0.5*MM k K", 0.5 * 3 * 2 * FREE / (10 + FREE)), ("Total", 20 * math.log(2))],
)
def test_bionetgen_laws_with_a_factor_and_a_group_named_like_a_parameter(tmp_path, law, rate):
    (tmp_path / "model.net").write_text(NET.format(law=law))
    model = gpusim.load(tmp_path / "model.net")
    assert_mean(gpusim.simulate(model, [10], 2000, seed=1)[model.species[2]], 10 * rate)


def test_concentrations_need_a_scale(tmp_path):
    (tmp_path / "model.net").write_text('substanceUnits("Concentration");\n' + NET.format(law="k"))
    with pytest.raises(gpusim.ModelError, match="concentrations.*scale=1000 "):
        gpusim.load(tmp_path / "model.net")


def test_a_catalyst_that_rounds_to_nothing_is_refused(tmp_path):
    (tmp_path / "model.net").write_text(NET.format(law="k"))
    with pytest.warns(UserWarning, match="Rounding"):
        model = gpusim.load(tmp_path / "model.net", scale=0.1)
    with pytest.raises(gpusim.ModelError, match="'S2' starts with 0.2 molecules"):
        gpusim.simulate(model, [1])
