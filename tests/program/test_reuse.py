"""A program that is used again gives what a fresh one would."""

import pytest
from support import how

import gpusim
from gpusim._program import reuse


def test_a_program_that_is_used_again_gives_what_a_fresh_one_would(monkeypatch):
    def fresh():
        parameters = {"k": 1, "first": 50, "due": 0.5, "dose": 5}
        return gpusim.Model(
            ["X -> ; k * X"], {"X": "first"}, parameters, events=[{"time": "due", "set": {"X": "X + dose"}}]
        )

    builds, build = [], reuse.build_program
    monkeypatch.setattr(reuse, "build_program", lambda *args: builds.append(1) or build(*args))
    model, options = fresh(), {"seed": 1, **how("binomial", 0.1)}
    gpusim.simulate(model, [1], 20, **options)
    for changes, is_rebuilt in [
        ({"k": 2}, 0),
        ({"k": 3, "dose": 9}, 0),
        ({}, 0),
        ({"due": 0.33}, 1),
        ({"first": 7}, 1),
    ]:
        builds.clear()
        again = gpusim.simulate(model, [1], 20, parameters=changes, **options)
        assert len(builds) == is_rebuilt, changes
        assert again.identical(gpusim.simulate(fresh(), [1], 20, parameters=changes, **options))
    with pytest.raises(gpusim.SimulationError, match="not negative"):
        gpusim.simulate(model, [1], 20, parameters={"k": -1}, **options)
