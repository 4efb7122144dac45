"""A stand-in for CuPy that runs the kernels on the host: their source by g++, or the PTX that NVRTC makes of it."""

import collections
import contextlib
import ctypes
import functools
import hashlib
import subprocess
import sys
import threading
import time
import weakref
from pathlib import Path
from types import ModuleType, SimpleNamespace

import numpy as np
from filelock import FileLock

from gpusim._files import cache_folder

from .ptx import Translation, compile_to_ptx, load_nvrtc

HEADER, PTX_HEADER = (Path(__file__).with_name(name) for name in ("cuda.h", "ptx.h"))
WITHOUT_RUNTIME = ["-fno-exceptions", "-fno-threadsafe-statics", "-nostdlib", "-Wl,-u,__popcountdi2", "-lgcc"]
SANITIZERS = ["-Og", "-g1", "-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]
ARRAY_METHODS = ("astype", "clip", "cumsum", "max", "min", "ravel", "reshape", "sum", "take", "transpose", "view")
DRAWS = ("binomial", "random", "standard_exponential")
_one_launch = threading.Lock()


class DeviceArray(np.lib.mixins.NDArrayOperatorsMixin):
    """Device memory: it has an address, and NumPy cannot read it without `get`. Arithmetic stays on the device."""

    def __init__(self, cupy, host):
        self._cupy, self._host = cupy, host
        self.dtype, self.size, self.shape, self.flags = host.dtype, host.size, host.shape, host.flags
        self.data = SimpleNamespace(ptr=host.ctypes.data)

    def __array__(self, *args, **options):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Use `.get()`.")

    def __array_ufunc__(self, ufunc, method, *args, out=(), **options):
        assert method == "__call__"
        return self._cupy.on_device(ufunc, *args, *out, **options)

    def __getattr__(self, name):
        if name not in ARRAY_METHODS:
            raise AttributeError(name)
        return functools.partial(self._cupy.on_device, getattr(np.ndarray, name), self)

    def __setitem__(self, index, values):
        self._cupy.on_device(np.ndarray.__setitem__, self, index, values)

    def __getitem__(self, index):
        return self._cupy.on_device(np.ndarray.__getitem__, self, index)

    def get(self):
        self._cupy.bytes_to_host += self._host.nbytes
        self._cupy.calls["downloads"] += 1  # each is a wait too
        self._cupy.note("download", self._host.nbytes)
        return self._host.copy()

    def set(self, values):
        assert values.dtype == self.dtype and values.shape == self._host.shape
        self._host[...] = values


def marshal(argument):
    """Turn an argument into bytes as CuPy does, with no look at the kernel's signature."""
    if isinstance(argument, DeviceArray):
        return np.uint64(argument.data.ptr).tobytes()
    if isinstance(argument, np.ndarray) and argument.size != 1:
        raise TypeError("Only a NumPy array of size one can be passed by value.")
    return np.asarray(argument).tobytes()  # so a Python int goes as int64, and a float as float64


class Stream:
    def __init__(self, cupy, non_blocking=False):
        self.cupy, self.is_non_blocking = cupy, non_blocking
        self.waits = 0

    def __enter__(self):
        self.before = self.cupy.stream
        self.cupy.current.stream = self

    def __exit__(self, *_):
        self.cupy.current.stream = self.before


class Event:
    def __init__(self, cupy):
        self.cupy = cupy

    def record(self):
        self.time, self.stream = self.cupy.clock(), self.cupy.stream
        self.waits = self.stream.waits


def get_elapsed_time(start, end):
    """In milliseconds. As on a device, the host must have waited for both."""
    if any(event.stream.waits == event.waits for event in (start, end)):
        raise RuntimeError("cudaErrorNotReady")
    return 1000 * (end.time - start.time)


class Function:
    num_regs, shared_size_bytes = 64, 0

    @property
    def max_dynamic_shared_size_bytes(self):
        return self.shared_limits[-1]

    @max_dynamic_shared_size_bytes.setter
    def max_dynamic_shared_size_bytes(self, size):
        if size + self.shared_size_bytes > self.cupy.shared:
            raise RuntimeError("CUDA_ERROR_INVALID_VALUE: more shared memory than a block has")
        self.shared_limits.append(size)

    def __init__(self, cupy, source, name, options):
        self.cupy, self.name, self.shared_limits = cupy, name, [48 * 1024]
        self.shared_size_bytes = 8200 * ("tiles_before" in source)
        source = cupy.tamper(source)
        if cupy.ptx:
            self.translation = Translation(compile_to_ptx(source, options), cupy.counting)
            source = PTX_HEADER.read_text() + self.translation.text
        flags = ["-std=c++17", "-ffp-contract=off", "-fno-strict-aliasing", "-fPIC", "-shared", "-fno-gnu-unique"]
        if cupy.sanitize:
            flags += SANITIZERS
        else:
            # Optimising takes longer than most tests run, and linking the C++ runtime a third of the rest.
            flags += ["-O0" if cupy.ptx or len(source) > 100_000 else "-Og", "-pipe"]
            flags += ["-fwrapv"] * bool(cupy.ptx) + WITHOUT_RUNTIME * (sys.platform == "linux")
        text = f"{HEADER.read_text().replace('#pragma once', '')}\n{source}\nEXPORT({name})\n"
        path = cache_folder("emulator") / f"{hashlib.sha256(repr((text, flags)).encode()).hexdigest()[:24]}.so"
        with FileLock(path.with_suffix(".lock")):
            if not path.exists():
                command = ["env", "-u", "LD_PRELOAD", "g++", *flags, "-x", "c++", "-", "-o", path.with_suffix(".part")]
                done = subprocess.run(command, input=text, text=True, capture_output=True)
                if done.returncode:
                    raise Exception(done.stderr[:4000])
                path.with_suffix(".part").rename(path)
        self.library = ctypes.CDLL(str(path))
        self.library.launch.restype = ctypes.c_char_p
        cupy.functions.append(self)

    def issued(self):
        """How often warps have issued each opcode in this process, if the PTX was run with counting."""
        self.library.issued.restype = ctypes.c_uint64
        counts = collections.Counter()
        for number, opcodes in enumerate(self.translation.blocks):
            times = self.library.issued(number)
            for opcode in opcodes:
                counts[opcode] += times
        return counts

    def __call__(self, grid, block, args, shared_mem=0):
        if shared_mem > self.max_dynamic_shared_size_bytes:
            raise RuntimeError("CUDA_ERROR_INVALID_VALUE: too much dynamic shared memory")
        data, device = b"".join(map(marshal, args)), self.cupy.current.index
        with _one_launch:
            self.cupy.launches.append(
                SimpleNamespace(name=self.name, device=device, threads=grid[0] * block[0], shared=shared_mem)
            )
            self.cupy.note("launch", 0)
            problem = self.library.launch(max(grid[0], 1), block[0], shared_mem, data, len(data), self.cupy.falling)
        time.sleep(self.cupy.delays.get(device, 0))
        if problem:
            raise RuntimeError(problem.decode())


class Cupy(ModuleType):
    """The names of CuPy that gpusim uses. `tamper` edits the source, to plant a bug.

    `log` has each launch and copy with its stream. A test may replace `clock`, which events read.
    """

    __version__, ndarray = "14.0.0+emulated", DeviceArray  # xarray looks at both

    def __init__(
        self,
        devices=1,
        *,
        ptx=False,
        counting=False,
        falling=False,
        sanitize=False,
        memory=2**30,
        shared=64 * 1024,
        double_slowdown=64,
        tamper=str,
        **facts,
    ):
        super().__init__("cupy")
        self.ptx, self.counting, self.busy = (ptx or counting) and load_nvrtc(), counting, set()
        self.falling, self.sanitize, self.tamper, self.memory = falling, sanitize, tamper, memory
        self.claimed_memory, self.used, self.bytes_to_host = memory, 0, 0
        self.calls, self.log, self.shared = collections.Counter(), collections.deque(maxlen=10_000), shared
        self.clock, self.null_stream = time.perf_counter, Stream(self)
        self.launches, self.functions, self.delays, self.current = [], [], {}, threading.local()
        facts = {
            **{"name": b"Emulated GPU", "major": 8, "minor": 6, "totalGlobalMem": memory, "multiProcessorCount": 1},
            **{"maxThreadsPerMultiProcessor": 256, "regsPerMultiprocessor": 65536},
            **{"sharedMemPerMultiprocessor": shared + 1024, "sharedMemPerBlockOptin": shared},
            **facts,
        }
        runtime = SimpleNamespace(
            cudaDevAttrSingleToDoublePrecisionPerfRatio=87,
            cudaDevAttrKernelExecTimeout=17,
            getDeviceCount=lambda: devices,
            getDeviceProperties=lambda index: facts,
            deviceGetAttribute=lambda attribute, index: {87: double_slowdown, 17: 1}[attribute],
            deviceGetPCIBusId=lambda index: f"0000:0{index}:00.0",
            driverGetVersion=lambda: 13000,
            runtimeGetVersion=lambda: 13000,
            memGetInfo=self._memory_info,
            getDevice=lambda: getattr(self.current, "index", None) or 0,
            setDevice=self._set_device,
        )
        self.cuda = SimpleNamespace(
            runtime=runtime,
            Device=self._device,
            Stream=functools.partial(Stream, self),
            Event=functools.partial(Event, self),
            set_allocator=lambda allocator: None,
            get_elapsed_time=get_elapsed_time,
        )

    @property
    def stream(self):
        return getattr(self.current, "stream", self.null_stream)

    def note(self, action, size):
        self.stream.waits += action in ("download", "blocking upload")
        self.log.append(SimpleNamespace(action=action, size=size, stream=self.stream))

    def _set_device(self, index):
        if index in self.busy:
            raise RuntimeError("cudaErrorDevicesUnavailable: CUDA-capable device(s) is/are busy or unavailable")
        self.current.index = index

    def _memory_info(self):
        return self.claimed_memory - self.used, self.claimed_memory

    def on_device(self, function, *args, **options):
        """Apply one of NumPy's functions. As in CuPy, arrays of the host cannot take part."""

        def unwrapped(value):
            if isinstance(value, np.ndarray):
                raise TypeError("Unsupported type numpy.ndarray")
            if isinstance(value, list | tuple):
                return type(value)(map(unwrapped, value))
            return value._host if isinstance(value, DeviceArray) else value

        assert self.current.index is not None, "no device is current"
        self.calls["array operations"] += function.__name__ not in ("view", "reshape", "transpose", "__getitem__")
        with np.errstate(all="ignore"):
            result = function(*unwrapped(args), **options)
        return None if result is None else DeviceArray(self, np.asarray(result))

    @contextlib.contextmanager
    def _device(self, index):
        before, self.current.index = getattr(self.current, "index", None), index
        try:
            yield
        finally:
            self.current.index = before

    def RawModule(self, *, code, options):
        return SimpleNamespace(get_function=lambda name: Function(self, code, name, options))

    def get_default_memory_pool(self):
        return SimpleNamespace(free_bytes=lambda: 0, free_all_blocks=lambda: None)

    def _release(self, size):
        self.used -= size

    def _allocated(self, array):
        assert self.current.index is not None, "no device is current"
        if self.used + array.nbytes > self.memory:
            raise MemoryError("out of memory")
        self.used += array.nbytes
        weakref.finalize(array, self._release, array.nbytes)  # views keep it
        return DeviceArray(self, array)

    def asarray(self, array, blocking=False):
        self.calls["uploads"] += 1
        self.note("blocking upload" if blocking else "upload", array.nbytes)
        return self._allocated(array.copy())

    def asnumpy(self, array):
        return array.get()

    # For `benchmarks/plain_cupy.py`.

    def full(self, size, value):
        return self._allocated(np.full(size, value))

    def expm1(self, values):
        return self.on_device(np.expm1, values)

    def where(self, condition, then, otherwise):
        return self.on_device(np.where, condition, then, otherwise)

    @property
    def random(self):
        def default_rng(seed):
            generator = np.random.default_rng(seed)
            return SimpleNamespace(**{x: functools.partial(self.on_device, getattr(generator, x)) for x in DRAWS})

        return SimpleNamespace(default_rng=default_rng)

    def zeros(self, size, dtype):
        self.calls["fills"] += 1
        return self._allocated(np.zeros(size, dtype))

    def empty(self, size, dtype):
        return self._allocated(np.full(size, -1, np.int64).view(dtype).copy())  # NaN, as a double


@contextlib.contextmanager
def installed(cupy):
    """Make `import cupy` give the stand-in."""
    before = sys.modules.get("cupy")
    sys.modules["cupy"] = cupy
    try:
        yield cupy
    finally:
        sys.modules.pop("cupy")
        if before is not None:
            sys.modules["cupy"] = before
