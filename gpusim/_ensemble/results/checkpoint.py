"""Saves a run's progress, whole or not at all, and gives it back to the same call."""

import dataclasses
import json
import time
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..._errors import ModelError, brief
from ..._files import PathLike, check_writable, replacing
from ..._version import __version__
from ..job import Job
from ..options import Setup

FORMAT = 6
Saved = dict[str, np.ndarray]


class Checkpoint:
    """A NumPy .npz file: a JSON `header` with the run's settings, and the arrays of its state. `None` saves nothing."""

    def __init__(self, path: PathLike | None) -> None:
        if path is not None and not isinstance(path, str | Path):
            raise ModelError(f"`checkpoint` must be a path, not {brief(path)}.")
        self.path = None if path is None else Path(path)
        self.header: dict[str, Any] = {}
        self.state: Saved = {}
        self._began = self._due = time.perf_counter()
        if self.path is not None:
            check_writable(self.path)
            if self.path.exists():
                self._read(self.path)

    def _read(self, path: Path) -> None:
        try:
            with open(path, "rb") as file, np.load(file, allow_pickle=False) as archive:
                self.state = {name: archive[name] for name in archive.files}
            self.header = json.loads(self.state.pop("header").tobytes())
            version = self.header["format"]
        except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
            raise ModelError(
                f"{path} is not a gpusim checkpoint, or is damaged. It was kept: choose another path."
            ) from None
        if version not in range(1, FORMAT + 1):
            raise ModelError(
                f"{path} has format {version}, and this gpusim reads up to {FORMAT}. It was kept: upgrade gpusim."
            )

    def seeded(self, setup: Setup) -> Setup:
        """A call with no seed takes up the one that its first attempt drew."""
        if setup.seed is not None:
            return setup
        return dataclasses.replace(setup, seed=self.header.get("settings", {}).get("seed"))

    @property
    def is_resumed(self) -> bool:
        """Whether an earlier call began this run. `claim` refuses any call but that one."""
        return "settings" in self.header

    def allows(self, flag: str) -> bool:
        """The finished paths of an older format lack the columns that this flag of a job adds, so the rest must too."""
        return not self.is_resumed or flag in self.header["settings"]

    def claim(self, job: Job, call: Mapping[str, object]) -> None:
        """Make the checkpoint this run's, or refuse if it is another's."""
        if self.path is None:
            return
        settings = json.loads(json.dumps({**job.to_spec(whole=False), **call}))
        expected, saved = dict(settings), self.header.get("settings", settings)
        if self.header.get("format") == 1:
            expected["model"] = json.loads(json.dumps(job.network.format_1_spec()))
        if "imported" not in saved["model"]:  # 0.4.0 did not note where a model came from
            expected["model"] = {key: value for key, value in expected["model"].items() if key != "imported"}
        if job.is_limit and self.header.get("format", FORMAT) < 6:  # it holds the step that its release chose
            saved = {name: value for name, value in saved.items() if name != "refinement"}
            saved |= {name: expected[name] for name in ("dt", "refinement") if name in expected}
        if differing := [name for name in expected | saved if saved.get(name) != expected.get(name)]:
            raise ModelError(
                f"The checkpoint {self.path} belongs to a run that differs in: {', '.join(differing)}. It was kept. "
                "Repeat that run's call to resume it, or choose another path."
            )
        self.header |= {"format": FORMAT, "gpusim": __version__, "settings": settings}

    def begin_anew(self) -> None:
        """For the next stage of the same call. The file keeps the last one until that saves."""
        self.state = {}
        self.header = {name: value for name, value in self.header.items() if name not in ("plan", "round")}

    def save(self, state: Callable[[], Saved], *, if_due: bool = False) -> None:
        started = time.perf_counter()
        if self.path is None or (if_due and started < self._due):
            return
        with replacing(self.path) as scratch, open(scratch, "wb") as file:
            np.savez(file, header=np.frombuffer(json.dumps(self.header).encode(), np.uint8), **state())  # type: ignore[arg-type]
        # A kill loses a twentieth of the work or a minute, whichever is less, unless saving is slow.
        now = time.perf_counter()
        self._due = now + max(min((now - self._began) / 20, 60), 20 * (now - started))
