"""Memory, start-up, and how quickly gpusim stops or refuses. Each command runs in a process of its own. For Linux.

python benchmarks/footprint.py
"""

import contextlib
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from problems import EXAMPLES
from timing import print_header, print_machine, print_row, timed

import gpusim

SIS = EXAMPLES / "sis.toml"


def start(*args: object) -> subprocess.Popen:
    return subprocess.Popen([sys.executable, *map(str, args)], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)


def cost(*args: object) -> tuple[float, float]:
    """Return a Python command's seconds and its peak memory in MB."""
    seconds, (_, status, usage) = timed(lambda: os.wait4(start(*args).pid, 0))
    assert status == 0, args
    return seconds, usage.ru_maxrss * 1024 / 1e6


def start_up() -> None:
    small = "-m", "gpusim", "estimate", SIS, "--observe", "I / N", "--time", 20, "--error", 1e-3
    print_row("a small `gpusim estimate`, warm", f"{sorted(cost(*small)[0] for _ in range(5))[2]:.2f} s")


def memory(folder: Path) -> None:
    call = f"import gpusim, numpy; model = gpusim.load({str(SIS)!r}); gpusim."
    summary = call + "summarize(model, numpy.linspace(0, 0.2, 21), {})"
    cost("-c", summary.format(1))
    small, large = (cost("-c", summary.format(n))[1] for n in (10**6, 10**7))
    print_row("`summarize`, 10⁶ and 10⁷ paths", f"{small:.0f} and {large:.0f} MB")
    stream = f"simulate(model, numpy.linspace(0, 1, 1000), 250_000, out={str(folder / 'paths.zarr')!r})"
    seconds, peak = cost("-c", call + stream)
    print_row("4 GB of paths to Zarr", f"{peak:.0f} MB, in {seconds:.0f} s")


def stopping(folder: Path) -> None:
    waits = []
    for model, horizon in ((SIS, 20), (EXAMPLES / "seir_lattice.toml", 1000)):
        cost("-m", "gpusim", "run", model, "--time", 0.1, "-n", 1)
        for number in (signal.SIGINT, signal.SIGTERM):
            saved = folder / f"{model.stem}{number}.ckpt"
            process = start("-m", "gpusim", "run", model, "--time", horizon, "-n", 1e9, "--checkpoint", saved)
            time.sleep(4)
            process.send_signal(number)
            waits.append(timed(process.wait)[0])
    print_row("from Ctrl-C or SIGTERM to exit, at worst", f"{max(waits):.2f} s")


def refusing(folder: Path) -> None:
    def refuse(text: str) -> float:
        (folder / "model.toml").write_text(text)
        began = time.perf_counter()
        with contextlib.suppress(gpusim.ModelError):
            gpusim.simulate(gpusim.load(folder / "model.toml"), [1])
            raise AssertionError("the model was accepted")
        return time.perf_counter() - began

    decay = '"X -> ; X", '
    texts = [f'reactions = ["X -> ; {rate}"]' for rate in ("(" * 10**4 + "X" + ")" * 10**4, "X + " * 10**6 + "X")]
    texts += [f"reactions = [{decay * 20_001}]\npatches = 2", f"reactions = [{decay * 10**6}]"]
    texts += [f"reactions = [{decay * 100}]\npatches = {count}" for count in (10**6, 10**9)]
    print_row("refusing input past a limit, at worst", f"{max(map(refuse, texts)):.2f} s")


if __name__ == "__main__":
    print_machine()
    print_header("what", "measured")
    start_up()
    with tempfile.TemporaryDirectory() as scratch:
        for part in (memory, stopping, refusing):
            part(Path(scratch))
