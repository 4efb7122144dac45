"""Chooses a layout and a kernel, and sizes the batches. Each GPU is one worker."""

import collections
import contextlib
import dataclasses
import threading
from collections.abc import Hashable, Iterator
from types import ModuleType

import numpy as np

from .. import _notices
from .._backend import Outcome
from .._errors import BackendError
from .._filtering import Filters, Resampling
from .._moments import reduce_paths
from .._program.exact.algorithm import ExactAlgorithm
from .._program.program import Program
from .._state import Batch, State
from .devices import Device, current, telemetry
from .exact import EXACT_KERNELS
from .filtering import CudaFilters
from .kernel import Kernel
from .layout import LONG_STEP, WARP, Layout, a_thread_a_cell, a_thread_a_path, fitted, serial_work, should_split
from .memory import Tables, Turns
from .moments import Moments
from .source import kernel_source, moments_source
from .state import CudaState
from .streams import streams_of

_MOST_KERNELS = 128  # that stay loaded when no run holds them: a few variants of a few models on each of 8 devices
_WAVES = 4  # a batch fills the device at most this many times over
_TELLING_SECONDS = 0.005  # of launches, against about 10 microseconds that any launch takes


class CudaBackend:
    """`team`, `in_shared` and `split` override the layout that would be chosen."""

    name, batches_at_once = "cuda", 2

    def __init__(
        self,
        cupy: ModuleType,
        devices: list[Device],
        team: int | None = None,
        in_shared: bool | None = None,
        split: bool | None = None,
    ) -> None:
        self.cupy, self.devices, self.team, self.in_shared, self.split = cupy, devices, team, in_shared, split
        self.workers, self._turns = len(devices), [Turns(self.batches_at_once) for _ in devices]
        self.exact_algorithms = tuple(
            algorithm
            for algorithm, layout in EXACT_KERNELS.items()
            if (team or 1) == 1 or layout is not a_thread_a_path
        )

    def describe(self) -> str:
        return " + ".join(device.name for device in self.devices) + (f", teams of {self.team}" if self.team else "")

    def telemetry(self) -> dict[str, object]:
        return dict(telemetry(self.devices[0]))

    def laid_out(self, program: Program, paths: int, points: int) -> Program:
        lanes = -(-paths // self.workers) * points
        split = (
            should_split(program, lanes, self.devices[0])
            if self.split is None
            else self.split and program.code.can_split
        )
        return dataclasses.replace(program, code=program.code.as_split) if split else program

    def layout(self, program: Program, device: Device) -> Layout:
        algorithm = program.code.algorithm
        if isinstance(algorithm, ExactAlgorithm):
            return fitted(EXACT_KERNELS[algorithm](program, self.team), device, self.in_shared, program.code.is_weighed)
        return a_thread_a_cell(program) if program.code.split else a_thread_a_path(program)

    @contextlib.contextmanager
    def _using(self, device: Device) -> Iterator[None]:
        try:
            with current(self.cupy, device):
                yield
        except RuntimeError as error:
            raise BackendError(
                f"{device.name} failed: {error}. Run `gpusim selftest`, or use backend='cpu'."
            ) from error

    @contextlib.contextmanager
    def _on_own_stream(self, device: Device) -> Iterator[None]:
        with self._using(device), streams_of(self.cupy, device).own_stream():
            yield

    def busy_seconds(self) -> float:
        """The time that kernels have run in this process, as a mean over the devices."""
        return sum(streams_of(self.cupy, device).busy_seconds for device in self.devices) / len(self.devices)

    def _kernel(self, program: Program | None, device: Device) -> Kernel:
        """With no program, the one that reduces to moments."""
        layout = program and self.layout(program, device)
        variant = layout and (layout.has_teams and layout.team, layout.shared > 0)
        key = self.cupy, device, program and program.code.key, variant
        with _lock, self._using(device):
            if key not in _kernels:
                source = kernel_source(program.code, layout) if program and layout else moments_source()
                with _notices.compiling():
                    _kernels[key] = Kernel(
                        self.cupy,
                        device,
                        _tables.setdefault((self.cupy, device), Tables(self.cupy)),
                        source,
                        layout.kernel if layout else "moments",
                    )
            _kernels.move_to_end(key)
            if len(_kernels) > _MOST_KERNELS:
                _kernels.popitem(last=False)
            return _kernels[key]

    def prepare(self, program: Program) -> None:
        for device in self.devices:
            self._kernel(program, device)
            if not program.code.is_weighed:
                self._kernel(None, device)

    def lane_range(self, program: Program, worker: int) -> tuple[int, int]:
        device = self.devices[worker]
        layout, kernel = self.layout(program, device), self._kernel(program, device)
        with self._using(device):
            free = self.cupy.cuda.runtime.memGetInfo()[0] + self.cupy.get_default_memory_pool().free_bytes()
        busy = kernel.resident_paths(layout)
        waves = max(1, min(_WAVES, LONG_STEP // max(serial_work(program), 1)))  # no budget can cut a step short
        rows = layout.pitch * (layout.real_rows + layout.wide_rows + 12 + 2 * program.code.exchanged_rows)
        # A sweep of few paths a point has 12 moments for each value, with any differences.
        size = 8 * (rows + program.varied_a_path + 13 * program.values_a_path) * self.batches_at_once
        return busy, max(1, min(waves * busy, int(0.7 * free / size)))

    def slowdown_when_full(self, program: Program, full: Batch, worker: int) -> float:
        """Take a full batch some way, and then its first warp as far."""
        device = self.devices[worker]
        lanes = min(max(1, WARP // self.layout(program, device).team), full.lanes)
        varied = full.varied.reshape(len(full.varied), 1, full.lanes)[:, :, :lanes]
        lone = dataclasses.replace(full, count=lanes, varied=varied)
        with self._turns[worker].taking(self.batches_at_once), self._on_own_stream(device):
            crowded = self._state(program, full, device)
            alone = self._state(program, lone, device)
            for state in (crowded, alone):
                state.head_for(len(program.stops) - 1)
            is_unfinished = True
            while is_unfinished and crowded.seconds < _TELLING_SECONDS:
                alone.budget.steps = crowded.budget.steps
                is_unfinished = alone.run_one_budget(lanes)[1]
                crowded.run_one_budget(full.lanes)
        # Time grows with the paths, and at most in proportion to them.
        return float(np.clip(crowded.seconds / max(alone.seconds, 1e-9), 1, full.lanes / lanes))

    def _state(self, program: Program, batch: Batch, device: Device) -> CudaState:
        return CudaState(self._kernel(program, device), self.layout(program, device), program, batch)

    def run(self, program: Program, batch: Batch, worker: int) -> Outcome:
        device = self.devices[worker]
        # The other batch may have the memory that this one lacks, so there is a second try, alone on the device.
        for places in (1, self.batches_at_once):
            with self._turns[worker].taking(places), self._on_own_stream(device):
                try:
                    return self._run(program, batch, device)
                except MemoryError:
                    pass  # the batch's arrays are free only once the traceback has gone
                self.cupy.get_default_memory_pool().free_all_blocks()
        raise MemoryError(f"{device.name} has no room for {batch.lanes:,} paths")

    def reduce(self, values: np.ndarray, start: int) -> np.ndarray:
        return reduce_paths(values, start)

    @contextlib.contextmanager
    def state(self, program: Program, batch: Batch, worker: int, threads: int) -> Iterator[State]:
        # One device has all of these paths, so the layout is chosen as if each had that many.
        program, device = self.laid_out(program, batch.lanes * self.workers, 1), self.devices[worker]
        self.prepare(program)
        with self._on_own_stream(device):
            yield self._state(program, batch, device)

    @contextlib.contextmanager
    def filters(
        self, program: Program, batch: Batch, resampling: Resampling, most_reports: int, worker: int, threads: int
    ) -> Iterator[Filters]:
        device = self.devices[worker]
        kernel, layout = self._kernel(program, device), self.layout(program, device)
        with self._on_own_stream(device):
            yield CudaFilters(kernel, layout, program, batch, resampling, most_reports)

    def _run(self, program: Program, batch: Batch, device: Device) -> Outcome:
        state = self._state(program, batch, device)
        moments = batch.reduction and Moments(self._kernel(None, device), state, batch.reduction)
        fault = state.advance(program.settings["stops"] - 1, moments)
        if batch.cancel.is_set():
            return Outcome(None, None)
        if fault:
            return Outcome(None, fault)
        shape = (*state.outputs.shape[:2], *batch.varied.shape[1:])
        values = moments.nodes if moments else state.to_host(state.outputs).reshape(shape)
        return Outcome(values, None, state.events, state.seconds, queued_seconds=state.queued_seconds)


_kernels = collections.OrderedDict[Hashable, Kernel]()  # the one that was used last comes last
_tables: dict[Hashable, Tables] = {}
_lock = threading.Lock()
