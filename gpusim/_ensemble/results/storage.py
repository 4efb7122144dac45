"""Results on disk, as NetCDF, CSV or Zarr. A file that exists is replaced only by a whole one."""

import contextlib
import json
import re
import shutil
import threading
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._errors import ModelError, SimulationError, brief, import_extra
from ..._files import check_writable, move_into_place, note_inputs, remedy_for, replacing
from ..._model.start import GIVEN_VALUES
from ..._model.stored_clocks import is_of_clocks
from ..._model.sweep import DRAWS, STATE
from ..._program.program import Program
from ..engine import Piece
from ..job import Job
from .checkpoint import Saved
from .collectors import PathCollector
from .labels import Results, draw_coordinates

if TYPE_CHECKING:
    import xarray

_ZARR_CHUNK_BYTES = 2**23  # over all variables
_netcdf_lock = threading.Lock()  # the C library crashes if two threads are in it, even for different files


def check_output(out: object) -> Path:
    if not isinstance(out, str | Path) or Path(out).suffix.lower() not in (".nc", ".csv", ".zarr"):
        raise ModelError(f"Cannot tell the format of the output {brief(str(out))}. End its name in .nc, .csv or .zarr.")
    path = Path(out)
    check_writable(path)
    if is_zarr(path):
        import_extra("zarr", "zarr", "Zarr output")
        if path.exists() and not any((path / mark).exists() for mark in ("zarr.json", ".zgroup")):
            raise ModelError(f"{path} exists and is not a Zarr store. It was kept: choose another name.")
    return path


def is_zarr(path: Path) -> bool:
    return path.suffix.lower() == ".zarr"


def open_last_time(path: Path) -> "xarray.Dataset":
    """Read the end of stored paths."""
    with _netcdf_lock:
        return _last_time(path)


def _last_time(path: Path) -> "xarray.Dataset":
    import xarray

    if path.suffix.lower() not in (".nc", ".zarr"):
        raise ModelError(f"Cannot go on from {path}. Only .nc and .zarr results hold a whole state.")
    if is_zarr(path):
        import_extra("zarr", "zarr", "Reading Zarr")
    note_inputs(path)
    try:
        stored = (
            xarray.open_dataset(path, engine="zarr", consolidated=False) if is_zarr(path) else xarray.open_dataset(path)
        )
    except (OSError, ValueError) as error:
        raise ModelError(
            f"Cannot read {path} as paths of gpusim: {str(error).splitlines()[0].rstrip('.')}. "
            "Give a file that `run --out` or `likelihood --save-state` wrote."
        ) from None
    with stored:
        return (stored.isel(time=-1) if "time" in stored.dims else stored).load()


def stored_names(names: Iterable[str]) -> dict[str, str]:
    """NetCDF and Zarr take a name as a path, so it cannot hold a slash, nor start with a sign."""
    stored: dict[str, str] = {}
    for name in names:
        safe = re.sub(r"^(?=\W|__|$)", "v", re.sub(r"[/\\]", " over ", " ".join(name.split())).replace("  ", " "))[
            :120
        ].strip()
        while safe in stored.values():
            safe += "_"
        stored[name] = safe
    return stored


def _as_text(cell: object) -> object:
    """Keep a spreadsheet from running a name as a formula."""
    return "'" + cell if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def _write_csv(dataset: "xarray.Dataset", path: Path) -> None:
    dataset = dataset.drop_vars([name for name in dataset.coords if str(name).startswith(STATE)])
    used = {name for variable in dataset.data_vars.values() for name in variable.dims}
    dataset = dataset.drop_dims(set(dataset.dims) - used)
    dataset = dataset.assign_coords(
        {name: (c.dims, list(map(_as_text, c.values))) for name, c in dataset.coords.items() if c.dtype.kind in "OU"}
    )
    widest = max((variable.dims for variable in dataset.data_vars.values()), key=len)
    order = [*widest, *(name for name in dataset.dims if name not in widest)]
    dataset = dataset.assign_coords(
        {name: np.arange(dataset.sizes[name]) for name in order if name not in dataset.coords}
    )
    rows = max(1, 2**18 * dataset.sizes[order[0]] // int(np.prod([dataset.sizes[name] for name in order])))
    with open(path, "w", encoding="utf-8", newline="") as file:
        for start in range(0, dataset.sizes[order[0]], rows):
            frame = dataset.isel({order[0]: slice(start, start + rows)}).to_dataframe(dim_order=order).reset_index()
            frame.rename(columns=_as_text).to_csv(file, index=False, header=start == 0)


@contextlib.contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise SimulationError(
            f"Cannot write {path}: {error}. Any earlier store is unchanged. {remedy_for(error)}"
        ) from None


def _partial(path: Path) -> Path:
    return path.with_name(path.name + ".partial")


def _publish(path: Path) -> None:
    earlier = path.with_name(path.name + ".earlier")
    if path.exists():
        shutil.rmtree(earlier, ignore_errors=True)
        move_into_place(path, earlier)
    move_into_place(_partial(path), path)
    shutil.rmtree(earlier, ignore_errors=True)


def save(results: Results, path: Path) -> None:
    dataset = results.to_xarray()
    if path.suffix.lower() == ".csv":
        with replacing(path) as scratch:
            _write_csv(dataset, scratch)
        return
    dataset = dataset.rename(stored_names(results.variables))
    if is_zarr(path):
        with _writing(path):
            dataset.to_zarr(_partial(path), mode="w", consolidated=False)
            _publish(path)
    else:
        with _netcdf_lock, replacing(path) as scratch:
            dataset.to_netcdf(scratch, engine="netcdf4")


class ZarrCollector(PathCollector):
    """Streams paths into `<name>.zarr.partial`, which takes the store's name when the run ends."""

    def __init__(self, job: Job, program: Program, n: int, path: Path, resumable: bool) -> None:
        super().__init__(job, program, n)
        self.path, self.resumable, self.names = path, resumable, stored_names(self.layout)
        self.draws = draw_coordinates(job, n)
        self._rows = int(np.clip(_ZARR_CHUNK_BYTES * n / self.size, 1, n))  # of a chunk
        self._waiting: list[Piece] = []  # a write rewrites its whole chunk, so small pieces wait for each other

    def begin(self, state: Saved, results: Results) -> None:
        import zarr

        self.done = int(state.get("done", 0))
        self.store = _partial(self.path)
        if self.done == self.n and not self.store.exists():
            self.store = self.path
        with _writing(self.path):
            if not (self.done and self._is_mine(results)):
                self.done, self.store = 0, _partial(self.path)
                self._create(results)
            self.clocks.begin(state if self.done else {})
            self.group = zarr.open_group(self.store, mode="r+")
            self.arrays = {name: self.group[stored] for name, stored in self.names.items()}

    def _is_mine(self, results: Results) -> bool:
        """Another run may have written to the same name since the checkpoint was saved."""
        import zarr

        if not (self.store / "zarr.json").exists():
            return False
        group = zarr.open_group(self.store, mode="r")
        arrays = {name: array for name, array in group.arrays() if not is_of_clocks(name)}
        settings = ("model", "observables", "method", "dt", "seed", "precision", "start")
        expected = dict(results.attributes)
        if group.attrs.get("format_version") == 1:
            expected["model"] = json.dumps(self.job.network.format_1_spec())
        if any(group.attrs.get(key) != expected.get(key) for key in settings):
            return False
        # `n` is how many paths are in the store. Version 0.2.0 left it at 0 until the end.
        written = int(str(group.attrs["n"]))
        if 0 < written < self.done:
            return False
        labels = {name: values for name, (_, values) in (results.coordinates | self.draws).items()}
        if GIVEN_VALUES not in arrays:  # 0.4.0 did not write it
            labels.pop(GIVEN_VALUES, None)
        shapes = {self.names[name]: shape for name, (_, shape, _) in self.layout.items()}
        if arrays.keys() != labels.keys() | shapes.keys():
            return False
        return all(arrays[name].shape == shape for name, shape in shapes.items()) and all(
            np.asarray(arrays[name][...]).tolist() == values.tolist()
            for name, values in labels.items()
            if name != "date"
        )

    def _create(self, results: Results) -> None:
        import zarr

        check_writable(self.path, self.size / 20)  # counts compress well, so only a hopeless case is refused
        Results({}, results.coordinates, results.attributes).to_xarray().to_zarr(
            self.store, mode="w", consolidated=False
        )
        group = zarr.open_group(self.store, mode="r+")
        for name, (dimensions, shape, dtype) in self.layout.items():
            chunks = (*shape[: self.axis], self._rows, *shape[self.axis + 1 :])
            group.create_array(self.names[name], shape=shape, chunks=chunks, dtype=dtype, dimension_names=dimensions)
        for name, (dimensions, values) in self.draws.items():
            group.create_array(name, data=values, dimension_names=dimensions)
        # This is how xarray knows them for coordinates.
        others = [name for name, (dimensions, _) in results.coordinates.items() if dimensions != (name,)]
        if names := [*others, *self.draws, *(name for name in self.layout if name.startswith(STATE))]:
            group.attrs["coordinates"] = " ".join(names)

    def take(self, piece: Piece) -> None:
        self.clocks.add(piece.clocks)
        self._waiting.append(piece)
        self.done += piece.paths
        if sum(waiting.paths for waiting in self._waiting) >= self._rows:
            self._write()

    def _write(self) -> None:
        if not self._waiting:
            return
        values = np.concatenate([piece.values for piece in self._waiting], axis=-1)
        joined, self._waiting = self._waiting[0]._replace(paths=values.shape[-1], values=values), []
        self.done -= joined.paths
        with _writing(self.path):
            self._put(joined)
            self.group.attrs["n"] = self.done

    def _write_clocks(self) -> None:
        for name, (dimensions, values) in self.clocks.coordinates().items():
            self.group.create_array(name, data=values, dimension_names=dimensions, overwrite=True)
            self.group.attrs["coordinates"] = f"{self.group.attrs.get('coordinates', '')} {name}".strip()

    def state(self) -> Saved:
        self._write()
        return {"done": np.array(self.done), **self.clocks.state()}

    def open(self, results: Results) -> "xarray.Dataset":
        """Close the store, and return it as a lazy Dataset. An unfinished one stays partial if it can be resumed."""
        import xarray

        self._write()
        with _writing(self.path):
            self.group.attrs.update(results.attributes)
            if self.store != self.path and (self.done == self.n or not self.resumable):
                for _, array in self.group.arrays():
                    dimensions: Any = array.metadata.dimension_names or ()  # type: ignore[union-attr]
                    array.resize(
                        [
                            self.done if name == DRAWS else size
                            for name, size in zip(dimensions, array.shape, strict=True)
                        ]
                    )
                self._write_clocks()
                _publish(self.path)
                self.store = self.path
        dataset = xarray.open_dataset(self.store, engine="zarr", consolidated=False, cache=False).isel(
            {DRAWS: slice(self.done)}
        )
        return dataset.set_coords(list(self.draws)).rename({stored: name for name, stored in self.names.items()})
