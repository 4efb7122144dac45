"""The cores, memory and folders that a process may use."""

import pytest

from gpusim import _files, _resources


@pytest.mark.parametrize(
    ("own", "files"),
    [
        ("0::/jobs/mine", {"jobs/cpu.max": "50000 100000", "jobs/mine/cpu.max": "max 100000", "jobs/memory.max": 4096}),
        (
            "3:cpu,cpuacct:/mine\n2:memory:/jobs/mine",
            {
                "cpu/mine/cpu.cfs_quota_us": 100000,
                "cpu/mine/cpu.cfs_period_us": 100000,
                "memory/jobs/memory.limit_in_bytes": 4096,
            },
        ),
    ],
)
def test_a_container_has_its_own_cores_and_memory(tmp_path, monkeypatch, own, files):
    for name, text in (files | {"own": own}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(str(text))
    monkeypatch.setattr(_resources, "CGROUPS", tmp_path)
    monkeypatch.setattr(_resources, "OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(_resources, "_cpu_quota", _resources._cpu_quota.__wrapped__)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: set(range(64)), raising=False)
    assert (_resources.usable_cores(), _resources.free_memory()) == (1, 4096)


def test_a_user_with_no_home_gets_a_temporary_cache(monkeypatch, tmp_path):
    def unknown(_):
        raise KeyError

    for name in ("HOME", "XDG_CACHE_HOME", "GPUSIM_CACHE_DIR"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr("pwd.getpwuid", unknown)
    monkeypatch.chdir(tmp_path)
    with pytest.warns(UserWarning, match="GPUSIM_CACHE_DIR"):
        assert _files.cache_folder("homeless").is_dir() and not list(tmp_path.iterdir())
