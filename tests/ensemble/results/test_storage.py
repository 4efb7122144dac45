"""Results on disk."""

import threading

import xarray as xr
from support import example

import gpusim
from gpusim import Model
from gpusim._ensemble.results import storage


def test_threads_each_write_their_own_file(tmp_path):
    model = Model(["-> X; 100"])

    def write(k):
        for turn in range(5):
            gpusim.simulate(model, [1, 2], 500, seed=k, threads=1, out=tmp_path / f"{k}-{turn}.nc")

    threads = [threading.Thread(target=write, args=(k,)) for k in range(6)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    for k in range(6):
        assert xr.load_dataset(tmp_path / f"{k}-4.nc")["X"].equals(gpusim.simulate(model, [1, 2], 500, seed=k)["X"])


def test_small_batches_go_into_a_zarr_store_together(tmp_path, monkeypatch):
    writes, write = [], storage.PathCollector._put
    monkeypatch.setattr(storage.PathCollector, "_put", lambda self, piece: (writes.append(piece), write(self, piece)))
    monkeypatch.setattr("gpusim._cpu.backend.CpuBackend.lane_range", lambda *_: (16, 16))
    model = Model(["-> X; 10"])
    gpusim.simulate(model, [1, 2], 2000, seed=1, out=tmp_path / "p.zarr")
    assert len(writes) == 1
    stored = xr.load_dataset(tmp_path / "p.zarr", engine="zarr", consolidated=False)
    assert stored["X"].equals(gpusim.simulate(model, [1, 2], 2000, seed=1)["X"])


def test_a_checkpoint_does_not_return_another_run_s_store(tmp_path):
    def sweep(betas, **options):
        options |= {"parameters": {"beta": betas}, "seed": 1}
        return gpusim.simulate(example("sis"), [1], 20, **options).load()

    files = {"out": tmp_path / "p.zarr", "checkpoint": tmp_path / "run.ckpt"}
    sweep([2, 3], **files)
    sweep([4, 5], out=files["out"])
    assert sweep([2, 3], **files).equals(sweep([2, 3]))
