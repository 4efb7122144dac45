"""With this folder on PYTHONPATH, each Python process has an emulated GPU, and lacks what GPU images lack."""

import importlib.abc
import importlib.machinery
import importlib.util
import sys
from pathlib import Path
from unittest import mock

HIDDEN = ("antimony", "dask", "distributed", "epiweeks", "libsbml", "netCDF4", "openpyxl", "zarr")


class BarePathFinder(importlib.machinery.PathFinder):
    @classmethod
    def find_spec(cls, name, path=None, target=None):
        return None if name in HIDDEN else super().find_spec(name, path, target)


class EmulatedCupy(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """It is made when it is first imported, since that takes NumPy and gpusim."""

    def find_spec(self, name, path, target=None):
        return importlib.util.spec_from_loader(name, self) if name == "cupy" else None

    def create_module(self, spec):
        sys.path.append(str(Path(__file__).parents[2]))
        import emulator

        return emulator.Cupy()

    def exec_module(self, module):
        module.cuda.runtime.setDevice(0)  # as in CuPy, where the first device is current from the start


sys.meta_path.insert(0, EmulatedCupy())
sys.meta_path[sys.meta_path.index(importlib.machinery.PathFinder)] = BarePathFinder
sys.modules["pynvml"] = nvml = mock.Mock(NVMLError=OSError)
nvml.nvmlDeviceGetCount.return_value = 1
nvml.nvmlDeviceGetHandleByPciBusId.side_effect = OSError("an emulated GPU has no clocks")
