"""A compiled kernel whose argument is checked against its source. CuPy itself checks neither count nor types."""

import re
from collections.abc import Hashable, Mapping
from types import ModuleType
from typing import Any

import numpy as np

from .._errors import BackendError
from .budget import Learned
from .devices import Device, resident_threads
from .layout import BLOCK, Layout
from .memory import Tables
from .source import OPTIONS
from .streams import streams_of

_TYPES = {"double": np.float64, "float": np.float32, "int": np.int32, "long long": np.int64, "word": np.uint64}


def _declarations(source: str, struct: str) -> list[str]:
    """With those of its base first."""
    found = re.search(rf"struct {struct} (?:: (\w+) )?\{{(.*?)\}};", source, re.DOTALL)
    assert found, struct
    return (_declarations(source, found[1]) if found[1] else []) + found[2].split(";")[:-1]


class Signature:
    """The fields of the one struct that a kernel takes by value."""

    def __init__(self, source: str, name: str) -> None:
        source = re.sub("//.*", "", source)
        head = re.search(
            rf"__global__ void (?:__launch_bounds__\(.*?\) )?{name}\(const __grid_constant__ (\w+) \w+\)", source
        )
        if not head:
            raise TypeError(f"The kernel {name} does not take one struct.")
        real = re.search(r"typedef (\w+) real;", source)
        types = _TYPES | ({"real": _TYPES[real[1]]} if real else {})
        self.fields: dict[str, tuple[np.dtype, bool]] = {}
        for declaration in _declarations(source, head[1]):
            field = re.fullmatch(r"\s*(?:const )?([a-z ]+?)(\*?) (\w+)", declaration)
            if not field:
                raise TypeError(f"Cannot read the field {declaration.strip()!r} of the kernel {name}.")
            self.fields[field[3]] = np.dtype(types[field[1]]), bool(field[2])
        self.dtype = np.dtype(
            [(key, np.uint64 if pointer else kind) for key, (kind, pointer) in self.fields.items()], align=True
        )

    def pack(self, values: Mapping[str, Any]) -> np.ndarray:
        if values.keys() != self.fields.keys():
            raise TypeError(
                f"The kernel's arguments and those given differ in {sorted(values.keys() ^ self.fields.keys())}."
            )
        record = np.zeros(1, self.dtype)
        for name, (kind, pointer) in self.fields.items():
            value = values[name]
            if pointer:
                if (
                    not hasattr(getattr(value, "data", None), "ptr")
                    or value.dtype != kind
                    or not value.flags.c_contiguous
                ):
                    raise TypeError(f"The kernel's argument {name} must be a contiguous device array of {kind}.")
                value = value.data.ptr
            elif not isinstance(value, int | float | np.number) or (
                kind.kind != "f" and not (value == int(value) and np.iinfo(kind).min <= value <= np.iinfo(kind).max)
            ):
                raise TypeError(f"The kernel's argument {name} must fit a {kind}, and {value!r} does not.")
            record[name] = value
        return record


class Kernel:
    """Build and call this with its device current."""

    def __init__(self, cupy: ModuleType, device: Device, tables: Tables, source: str, name: str) -> None:
        self.cupy = cupy
        self.device = device
        self.tables = tables
        self.streams = streams_of(cupy, device)
        self.signature = Signature(source, name)
        self.learned: dict[Hashable, Learned] = {}  # by the work of a step and the size of a batch
        try:
            self.function = cupy.RawModule(code=source, options=OPTIONS).get_function(name)
        except MemoryError:
            raise
        except Exception as error:  # CuPy's CompileException derives from nothing narrower
            raise BackendError(
                f"The CUDA kernel did not compile: {error}\n"
                "Install the extra that fits your driver (cuda12 or cuda13), or use backend='cpu'."
            ) from error
        self._registers = self.function.num_regs
        # Once, and to the most: threads share the function, and their launches need different amounts.
        self.function.max_dynamic_shared_size_bytes = device.shared_per_block - self.function.shared_size_bytes

    def resident_paths(self, layout: Layout) -> int:
        """The paths that the device runs at once."""
        threads = self.device.multiprocessors * resident_threads(self.device, self._registers, BLOCK, layout.shared)
        return -(-threads // layout.team)

    def launch(self, blocks: int, argument: np.ndarray, shared: int = 0) -> None:
        """`argument` comes from `Signature.pack`. It is copied at once, so it may be changed for the next launch."""
        if blocks < 1:
            raise ValueError("CuPy would launch a block for an empty grid.")
        self.function((blocks,), (BLOCK,), (argument,), shared_mem=shared)
