"""Runs one case of the self-test for each kind of kernel, with each array in an allocation of its own.

In a shared allocation, as from an `Arena` or CuPy's pool, an overrun from one array into the next would pass unseen.
"""

import sys

from gpusim._cuda.backend import CudaBackend
from gpusim._cuda.devices import find_devices
from gpusim._cuda.memory import Arena
from gpusim._ensemble.selftest import FULL, run_cases


def one_of_each_kind():
    doubles = [case for case in FULL if case.precision == "double"]
    kinds = {(case.kernel, case.memory, case.team, case.is_a_filter, case.paths > 1000): case for case in doubles}
    return sorted(kinds.values(), key=lambda case: not case.is_a_filter and "shared" not in case.memory)


def keep_arrays_apart():
    def allocate(self, cupy, shapes):
        self.arrays = {name: cupy.zeros(max(size, 1), kind) for name, (size, kind) in shapes.items()}

    Arena.__init__ = allocate
    Arena.to_host = lambda self, *names: [self.arrays[name].get() for name in names]


if __name__ == "__main__":
    keep_arrays_apart()
    cupy, devices = find_devices()
    cupy.cuda.set_allocator(None)
    cases = one_of_each_kind()[: 2 if "--brief" in sys.argv else None]
    for name, problem in run_cases(CudaBackend(cupy, devices), cases):
        print(name, problem or "ok")
        assert not problem
