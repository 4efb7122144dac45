import collections
import contextlib
import os
import shutil
import signal
import zlib

import emulator
import hypothesis
import pytest
from machines import StatedMachine, scale_measured_costs
from support import ROOT, how, need

import gpusim

os.environ.setdefault("GPUSIM_CACHE_DIR", str(ROOT / ".pytest_cache" / "gpusim"))
# For the processes that tests start.
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(ROOT), str(ROOT / "tests"), os.environ.get("PYTHONPATH")]))
signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell starts a background job with Ctrl-C ignored
hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")
scale_measured_costs()


@pytest.fixture(autouse=True)
def machine(request, monkeypatch):
    """The planner's costs and clock are stated, unless the test is about measuring them."""
    return None if request.node.get_closest_marker("measured") else StatedMachine().install(monkeypatch)


@pytest.fixture
def emulate(monkeypatch):
    """Call this to put a stand-in for CuPy in place until the test ends."""
    need(shutil.which("g++"), "the emulator needs g++")
    with contextlib.ExitStack() as stack:
        monkeypatch.setattr("gpusim._planner.cost.work.LEAST_WORK", 2.0**23)  # the emulator is slow
        yield lambda *args, **options: stack.enter_context(emulator.installed(emulator.Cupy(*args, **options)))


def _select(request):
    if request.param == "emulated":
        request.getfixturevalue("emulate")()
    elif request.param == "gpu":
        from gpusim._cuda.devices import gpu_is_present

        if not gpu_is_present():
            pytest.skip("no NVIDIA GPU")
    return "cpu" if request.param == "cpu" else "cuda"


_CUDA = ["emulated", pytest.param("gpu", marks=pytest.mark.gpu)]


@pytest.fixture(params=["cpu", *_CUDA])
def backend(request):
    return _select(request)


@pytest.fixture(params=_CUDA)
def cuda(request):
    return _select(request)


@pytest.fixture(params=["gillespie", "binomial", "binomial2"])
def method(request):
    return request.param


@pytest.fixture(params=["double", "single"])
def precision(request):
    return request.param


@pytest.fixture
def run(backend, method):
    """`simulate`, by each method on each back end."""

    def simulate(model, times, n=4000, dt=0.07, **options):
        return gpusim.simulate(model, times, n, **{"seed": 1, "backend": backend, **how(method, dt), **options})

    return simulate


@pytest.fixture
def run_on_cpu(method):
    """With steps too short for the emulator."""

    def simulate(model, times, n=4000, dt=0.01, **options):
        return gpusim.simulate(model, times, n, **{"seed": 1, **how(method, dt), **options})

    return simulate


@pytest.fixture
def tabled(monkeypatch):
    """Send every well-mixed model, however small, through the algorithms for large networks."""
    monkeypatch.setattr("gpusim._program.mass_action.TABLES_ABOVE", 0)


OPTIONAL = {"antimony", "dask", "distributed", "libsbml", "netCDF4", "openpyxl", "pyarrow", "zarr", "epiweeks"}


@pytest.hookimpl(wrapper=True)
def pytest_runtest_setup():
    with skipping_what_lacks_a_package():
        return (yield)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    with skipping_what_lacks_a_package():
        return (yield)


@contextlib.contextmanager
def skipping_what_lacks_a_package():
    """A GPU machine seldom has them all."""
    try:
        yield
    except Exception as error:
        cause = error
        while cause and not (isinstance(cause, ModuleNotFoundError) and cause.name in OPTIONAL):
            cause = cause.__context__
        need(cause is None, str(cause))
        raise


TAKE_TURNS = ("method", "precision", "steps")


def usual_ones(family):
    """Choose few of a test's variants that have each case and each back end, with the other parameters taking turns."""
    values = {item: [(name, repr(value)) for name, value in item.callspec.params.items()] for item in family}
    missing = {value for found in values.values() for value in found if value[0] not in TAKE_TURNS}
    uses, chosen = collections.Counter(), []
    shuffled = sorted(family, key=lambda item: zlib.crc32(item.name.encode()))
    while missing or not chosen:
        best = min(
            shuffled, key=lambda item: (-len(missing & set(values[item])), sum(map(uses.__getitem__, values[item])))
        )
        chosen.append(best)
        uses.update(values[best])
        missing -= set(values[best])
    return chosen


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Most of the time goes into compiling each model for each back end, method and precision. So the usual run takes
    some of those combinations, and the others are marked slow."""
    families = collections.defaultdict(list)
    for item in items:
        is_set_apart = item.get_closest_marker("gpu") or item.get_closest_marker("slow")
        if hasattr(item, "callspec") and not is_set_apart and item.callspec.params.keys() & {"backend", *TAKE_TURNS}:
            families[item.path, item.originalname].append(item)
    for family in families.values():
        for item in set(family) - set(usual_ones(family)):
            item.add_marker(pytest.mark.slow)
