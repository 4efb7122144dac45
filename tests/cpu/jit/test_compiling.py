"""What is compiled, when, and where it is cached."""

import collections
import gc
import sys
import threading

import numpy as np
import pytest
from support import example, how, job_of, script

import gpusim
from gpusim import Model, _notices
from gpusim._cpu import calling
from gpusim._cpu.backend import CpuBackend
from gpusim._cpu.driver import DRIVER
from gpusim._cpu.exact.direct import DirectLoop
from gpusim._cpu.jit import compiling, parts
from gpusim._cpu.steps.loop import StepLoop
from gpusim._program.code import Assign
from gpusim._program.cutting import cut


def compile_afresh(monkeypatch):
    """For the model's routines alone, and with no trace in the caches."""
    monkeypatch.setattr(compiling, "_loaded", {key: x for key, x in compiling._loaded.items() if not key[1]})
    usual = compiling.sources_of
    monkeypatch.setattr(compiling, "sources_of", lambda part: [np.random.random()] if part.prints else usual(part))
    calling._addresses.clear()


def test_a_long_chain_is_printed_in_short_pieces_that_mean_the_same(monkeypatch):
    chain = [f"X{k} -> X{k + 1}; (1 + X{k + 1} / total) * X{k}" for k in range(40)]
    model = Model(chain, {"X0": 1000}, derived={"total": " + ".join(f"X{k}" for k in range(41))})
    step = job_of(model, {"X3": "X3"}, [1], "binomial", 0.1).program(CpuBackend(1)).code.routines["step"]
    assert max(len(cut(statement)) for statement in step if isinstance(statement, Assign)) > 1
    in_pieces = gpusim.simulate(model, [3], 20, method="binomial", dt=0.1, seed=1)
    monkeypatch.setattr("gpusim._cpu.jit.printer.cut", lambda statement: [statement])
    compile_afresh(monkeypatch)
    assert gpusim.simulate(model, [3], 20, method="binomial", dt=0.1, seed=1).equals(in_pieces)


def test_a_long_compile_says_so(monkeypatch, capsys):
    said, build = threading.Event(), compiling._printed
    monkeypatch.setattr(_notices, "PATIENCE", 0)
    monkeypatch.setattr(_notices, "print", lambda text, file: (file.write(text), said.set()), raising=False)
    monkeypatch.setattr(compiling, "_printed", lambda *args: said.wait(60) and build(*args))
    compile_afresh(monkeypatch)
    gpusim.simulate(Model(["-> X; 1"]), [1], method="binomial", dt=1)
    assert "is compiling the model" in capsys.readouterr().err


@pytest.mark.slow
def test_models_compile_in_a_crowded_address_space(tmp_path):
    text = """
        import numpy as np
        held = []
        for k in range(6):
            held.append(np.empty(300_000_000))  # 2.4 GB of addresses; untouched, they take no memory
            held += [np.empty(20_000 + 3000 * j) for j in range(40)]
            model = gpusim.Model(["X -> ; X"] + [f"-> Y{j}; 1" for j in range(k)], {"X": 9})
            gpusim.simulate(model, [1], 4, method="binomial", dt=0.5)
        """
    assert script(text, tmp_path).returncode == 0


@pytest.mark.parametrize(
    ("name", "value"), [("llvmlite.binding.get_process_triple", "aarch64"), ("importlib.metadata.version", "0.1")]
)
def test_the_cache_tells_architectures_and_compilers_apart(monkeypatch, name, value):
    before = compiling._compiler.__wrapped__(True)
    monkeypatch.setattr(name, lambda *_: value)
    assert compiling._compiler.__wrapped__(True) != before


@pytest.mark.slow
def test_it_compiles_where_numba_is_switched_off(tmp_path):
    text = "print(gpusim.simulate(sis, [1], seed=1)['I'].item())"
    ended = script(text, tmp_path, NUMBA_DISABLE_JIT="1", GPUSIM_CACHE_DIR=str(tmp_path))
    assert int(ended.stdout) == gpusim.simulate(example("sis"), [1], seed=1, backend="cpu")["I"].item()


def test_new_values_and_sizes_compile_nothing(method):
    from gpusim._cpu.jit import compiling

    def lattice(side, **parameters):
        model = Model(
            ["S -> I; beta * S * I"],
            {"S": side, "I": {0: 1}},
            {"beta": 1, "m": 1},
            patches={"lattice": [side, side]},
            mobility={"rate": "m"},
        )
        gpusim.simulate(model, [0.01], 1, parameters=parameters, backend="cpu", **how(method, 0.01))
        return len(compiling._loaded)

    assert lattice(20) == lattice(100, beta=0.3, m=2)  # both are large enough to be split
    assert lattice(3, beta=[1, 2]) == lattice(4, beta=[1, 2, 3, 4])


@pytest.mark.slow
def test_a_new_model_is_compiled_without_numba(tmp_path):
    """The first run fills the cache with the parts that serve every model."""
    text = """
        import random, sys
        k = random.randrange(2, 10**6)
        network = [f"X{j} -> X{j + 1}; X{j}" for j in range(70)]
        for more in ({}, {"patches": 2, "mobility": [[0, 1], [1, 0]]}, {"patches": 2, "events": [event]}, None):
            reactions = [f"-> {k} Y; 1 / (1 + Y)", *(network if more is None else [])]
            for method, dt in (("gillespie", None), ("binomial", 0.1)):
                gpusim.summarize(gpusim.Model(reactions, **more or {}), [1], 2, method=method, dt=dt)
        print("numba" in sys.modules)
    """.replace("[event]", '[{"when": "Y > 1", "set": {"Y": 0}}]')
    _, second = (script(text, tmp_path) for _ in range(2))
    assert second.stdout.split() == ["False"], second.stderr


def test_a_key_covers_only_what_its_code_depends_on():
    model = Model(["-> X; 9", "X -> ; X"])
    one, other = (
        job_of(model, asked, [1]).program(CpuBackend(1)).code for asked in ({"a": "X"}, {"a": "X", "b": "X^2"})
    )
    assert one.key != other.key and one.key_of(DirectLoop.advance.prints) == other.key_of(DirectLoop.advance.prints)

    def covers(part, module):
        return parts._read_module(f"gpusim.{module}")[0] in parts.sources_of(part)

    assert covers(StepLoop.draw, "_cpu.random.rejection") and covers(StepLoop.draw, "_program.sampling")
    assert not covers(StepLoop.draw, "_cpu.exact.direct") and not covers(DRIVER, "_program.time.triggers")


@pytest.mark.slow
def test_the_machine_code_of_models_that_are_gone_is_unloaded(monkeypatch):
    monkeypatch.setattr(compiling, "_recent", collections.deque(maxlen=2))
    kept = gpusim.Model(["X -> ; X * 0.5 / (1 + cos(X))"], {"X": 9})
    expected, loaded = gpusim.simulate(kept, [1], 4, seed=1), []
    for power in range(2, 7):
        gpusim.simulate(gpusim.Model([f"X -> ; X / (7 + sin(X)^{power})"], {"X": 9}), [1])
        gc.collect()
        loaded.append(len(compiling._loaded))
    assert loaded[-1] <= loaded[1]
    assert gpusim.simulate(kept, [1], 4, seed=1).equals(expected)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_compiling_many_models_keeps_no_memory(tmp_path):
    """Each once kept 260 kB."""
    text = """
        import gc
        for k in range(91):
            gpusim.simulate(gpusim.Model([f"-> {k + 1} Y; 1 / ({k + 2} + Y)"]), [1], 2, threads=1)
            if k in (60, 90):
                gc.collect()
                print(int(open("/proc/self/statm").read().split()[1]) * os.sysconf("SC_PAGE_SIZE"))
    """
    before, after = map(int, script(text, tmp_path, GPUSIM_CACHE_DIR=str(tmp_path)).stdout.split())
    assert (after - before) / 30 < 80_000
